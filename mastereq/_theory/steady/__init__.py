"""Steady states of the mean field, their stability and formulas, and R0."""

from mastereq._theory.steady.states import steady_states

__all__ = ["steady_states"]
