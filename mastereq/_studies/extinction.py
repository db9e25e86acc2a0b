"""Which runs lost a compartment for good, and which of them did so while the ODE still has it."""

import itertools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mastereq._model import expression as ex
from mastereq._model.arithmetic import evaluate
from mastereq._model.expression import Expr
from mastereq._model.model import Model, Rule
from mastereq._results.ensemble import Ensemble
from mastereq._results.statistics import Curve, Curves
from mastereq._studies.time_scales import VARYING, parameter_sets, typical_leaves

# No round number, so that a rate is not zero there by coincidence.
_TYPICAL_COUNT = 37.31
# The last few individuals of a finished outbreak vanish a little before or after the ODE's do. That is not early.
_PLENTY = 20


@dataclass(frozen=True)
class Extinction:
    """`died` and `early` have an entry for each run. `with_others` counts the runs that lost any compartment."""

    compartment: str
    died: NDArray[np.bool_]
    early: NDArray[np.bool_]
    with_others: int


def find_extinction(ensemble: Ensemble, ode: Curves | None) -> Extinction | None:
    """That of the compartment which died out early most often, or else most often. None if none ever did."""
    model, series = ensemble.model, ensemble.series
    names = model.compartments
    empty = np.stack([series[name][:, -1] == 0 for name in names], axis=1)
    patterns, pattern_of_run = np.unique(empty, axis=0, return_inverse=True)
    leaves = typical_leaves(model, _TYPICAL_COUNT)
    rates = _Rates(leaves, list(parameter_sets(model, leaves)))
    gone = [_gone_for_good(model, set(itertools.compress(names, row)), rates) for row in patterns]
    found = []
    for name in names:
        died = np.array([name in lost for lost in gone])[pattern_of_run.ravel()]
        if died.any() and series[name].any():
            early = died & (False if ode is None else _before_the_ode(series[name], ode[name]))
            found.append((name, died, early))
    if not found:
        return None
    name, died, early = max(reversed(found), key=lambda one: (one[2].sum(), one[1].sum()))
    return Extinction(name, died, early, int(np.any([one[1] for one in found], axis=0).sum()))


@dataclass(frozen=True)
class _Rates:
    """A typical state, and the parameter values to try in it."""

    leaves: dict[Expr, float]
    parameters: list[dict[str, float]]

    def can_fire(self, rule: Rule, empty: set[str]) -> bool:
        if any(name in empty for name, _ in rule.left):
            return False
        varying = (node for node in ex.nodes(rule.rate) if isinstance(node, VARYING))
        state: dict[Expr, float] = {node: 0.0 if _counts_only(node, empty) else self.leaves[node] for node in varying}
        return any(evaluate(rule.rate, values, state) != 0 for values in self.parameters)


def _gone_for_good(model: Model, empty: set[str], rates: _Rates) -> set[str]:
    """Those of the empty compartments that no chain of rules can fill again."""
    before = None
    while len(empty) != before:
        before = len(empty)
        for rule in model.rules:
            filled = [name for name, _ in rule.right if name in empty]
            if filled and rates.can_fire(rule, empty):
                empty.difference_update(filled)
    return empty


def _counts_only(node: Expr, empty: set[str]) -> bool:
    if isinstance(node, ex.Neighbours | ex.Share):
        return empty.issuperset(node.names)
    return isinstance(node, ex.Count) and node.name in empty


def _before_the_ode(values: NDArray[np.number], ode: Curve) -> NDArray[np.bool_]:
    """For each run, whether the ODE has plenty at some time after the run's last individual."""
    present = values > 0
    trailing_zeros = np.where(present.any(axis=1), present[:, ::-1].argmax(axis=1), len(ode))
    most_from_end = np.maximum.accumulate(ode[::-1])
    peak = most_from_end[-1]
    return most_from_end[trailing_zeros - 1] >= max(0.5, min(peak / 2, max(_PLENTY, peak / 100)))
