"""A closed system of rate equations: the one form that is printed, integrated and searched for steady states."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from mastereq._model.expression import Expr
from mastereq._model.model import Definitions, Model, Rule

Vector = NDArray[np.float64]


@dataclass(frozen=True)
class Flow:
    """How often something happens in the whole system, and what it changes. It stops if one of `needs` is empty."""

    rule: Rule
    rate: Expr
    changes: dict[str, int]
    needs: tuple[str, ...]


@dataclass(frozen=True)
class System:
    """`variables` are the compartments, then any that the closure adds. Expressions name them all with `Count`.

    `state_of` gives the variables at time 0 for given counts. `moved` gives them after a share of one compartment,
    chosen at random, has gone to another; it takes the variables, the two indices and the share.
    """

    model: Model
    variables: tuple[str, ...]
    flows: tuple[Flow, ...]
    observables: Definitions
    state_of: Callable[[Vector], Vector]
    moved: Callable[[Vector, int, int, float], Vector]

    @cached_property
    def index(self) -> dict[str, int]:
        return {name: position for position, name in enumerate(self.variables)}

    @cached_property
    def stoichiometry(self) -> Vector:
        """The change in each variable (row) by each flow (column)."""
        matrix = np.zeros((len(self.variables), len(self.flows)))
        for column, flow in enumerate(self.flows):
            for name, change in flow.changes.items():
                matrix[self.index[name], column] = change
        return matrix
