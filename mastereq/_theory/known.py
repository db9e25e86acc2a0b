"""What is known exactly of an ODE's solution, although the solver's round-off blurs it.

A condition such as `N < 1000` or `I == 0` would otherwise follow the round-off.
"""

import numpy as np

from mastereq._model import expression as ex
from mastereq._model.model import Event, Move, SetCount
from mastereq._theory.system import System, Vector

_TRACE = 1e-300


class Known:
    """`population` is N, if no rule changes it. A count that decays only in proportion to itself never reaches 0."""

    def __init__(self, system: System, state: Vector) -> None:
        self._index, self._size = system.index, len(system.model.compartments)
        closed = not any(sum(rule.changes.values()) for rule in system.model.rules)
        self.population = float(state[: self._size].sum()) if closed else None
        self._never_empties = np.ones(self._size, bool)
        for rule in system.model.rules:
            for name in (name for name, change in rule.changes.items() if change < 0):
                self._never_empties[self._index[name]] &= not rule.total and ex.Count(name) not in ex.nodes(rule.rate)
        self._least = np.zeros(self._size)
        self.note(state)

    def note(self, state: Vector) -> None:
        self._least[self._never_empties & (state[: self._size] > 0)] = _TRACE

    def note_event(self, event: Event, state: Vector) -> None:
        for action in event.actions:
            if isinstance(action, Move | SetCount):
                self._least[self._index[action.source if isinstance(action, Move) else action.name]] = 0
            if isinstance(action, SetCount) and self.population is not None:
                self.population = float(state[: self._size].sum())
        self.note(state)

    def counts_of(self, states: Vector) -> Vector:
        """The compartments (rows) of these states (columns)."""
        return np.maximum(states[: self._size], self._least[:, None])

    def population_of(self, counts: Vector) -> Vector:
        return counts.sum(axis=0) if self.population is None else np.full(counts.shape[1], self.population)
