"""A closed system of rate equations: the one form that is printed, integrated and searched for steady states."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mastereq._model.expression import Expr
from mastereq._model.model import Definitions, Model, Rule

Vector = NDArray[np.float64]

_LARGEST_DENSE = 20_000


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

    `state_of` gives the variables at time 0 for given counts. `moved` gives them after individuals, chosen at
    random, have changed compartment; it takes the variables, and the share of each (row) that goes to each (column).
    """

    model: Model
    variables: tuple[str, ...]
    flows: tuple[Flow, ...]
    observables: Definitions
    state_of: Callable[[Vector], Vector]
    moved: Callable[[Vector, Any], Vector]

    @cached_property
    def index(self) -> dict[str, int]:
        return {name: position for position, name in enumerate(self.variables)}

    @cached_property
    def stoichiometry(self) -> Any:
        """The change in each variable (row) by each flow (column). It is sparse where that is faster."""
        shape = (len(self.variables), len(self.flows))
        dense = shape[0] * shape[1] <= _LARGEST_DENSE
        matrix: Any = np.zeros(shape) if dense else sparse.dok_array(shape)
        for column, flow in enumerate(self.flows):
            for name, change in flow.changes.items():
                matrix[self.index[name], column] = change
        return matrix if dense else matrix.tocsr()
