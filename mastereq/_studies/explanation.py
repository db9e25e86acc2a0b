"""Why the ensemble leaves its ODE: chance in a finite population, early extinction, or spatial correlation."""

import math
from dataclasses import dataclass

from mastereq._base.errors import LimitError, MastereqError
from mastereq._results.ensemble import Ensemble
from mastereq._results.statistics import Curves, Moments, moments, moments_of
from mastereq._space import Mixed
from mastereq._studies.comparison import Comparison
from mastereq._studies.extinction import find_extinction
from mastereq._studies.simulation import Stages, unwatched
from mastereq._studies.twin import run_twin
from mastereq._studies.verdict import Gap, Verdict, largest_gap

SPATIAL_CORRELATION, EARLY_EXTINCTION, CHANCE = "spatial correlation", "early extinction", "chance"
_CLEAR_ERRORS = 2


@dataclass(frozen=True)
class Part:
    """A part of the largest gap and its standard error, as fractions of the largest N."""

    size: float
    error: float

    @property
    def clear(self) -> bool:
        return abs(self.size) > _CLEAR_ERRORS * self.error


@dataclass(frozen=True)
class Split:
    """The twin lies between the ODE and the ensemble: `chance` leads from the ODE to it, and `space` on from there."""

    twin: dict[str, Moments]
    runs: int
    chance: Part
    space: Part
    twin_extinction: float


@dataclass(frozen=True)
class Alternative:
    """Other curves than the mean and the ODE, and the largest gap that is left with them in their place."""

    curves: Curves
    gap: Gap


@dataclass(frozen=True)
class Explanation:
    """`cause` is None where there is no gap to explain, or where the runs cannot tell.

    `survivors` are the runs that did not die out early. `no_twin` and `no_pair` say why a spatial model lacks those.
    """

    cause: str | None
    split: Split | None = None
    survivors: Alternative | None = None
    pair: Alternative | None = None
    no_twin: str = ""
    no_pair: str = ""


def explain(comparison: Comparison, jobs: int | None = None, stages: Stages = unwatched) -> Explanation | None:
    ensemble, ode, verdict = comparison.ensemble, comparison.ode, comparison.verdict
    if ode is None or verdict is None:
        return None
    survivors = _survivors(comparison, ode, verdict)
    split, pair, no_twin, no_pair = None, None, "", ""
    if not isinstance(ensemble.model.space, Mixed):
        try:
            split = _split(comparison, run_twin(ensemble, jobs, stages("the well-mixed twin")), ode, verdict)
        except MastereqError as error:
            no_twin = str(error)
        try:
            pair = _pair_approximation(comparison, verdict)
        except MastereqError as error:
            no_pair = str(error)
    return Explanation(_cause(comparison, verdict, split, ode), split, survivors, pair, no_twin, no_pair)


def _cause(comparison: Comparison, verdict: Verdict, split: Split | None, ode: Curves) -> str | None:
    gap = verdict.largest
    if abs(gap.size) <= verdict.tolerance:
        return None
    extinct = _share_of_extinction(comparison.ensemble, ode, gap) >= 0.5
    if split and verdict.departs and split.space.clear and abs(split.space.size) > abs(split.chance.size):
        return SPATIAL_CORRELATION
    if extinct or (split and split.chance.clear and split.twin_extinction >= 0.5):
        return EARLY_EXTINCTION
    well_mixed = isinstance(comparison.ensemble.model.space, Mixed)
    return CHANCE if verdict.departs and (well_mixed or (split and split.chance.clear)) else None


def _share_of_extinction(ensemble: Ensemble, ode: Curves, gap: Gap) -> float:
    """How much of the ensemble's gap at that point goes away when the runs that died out early are left out."""
    extinction = find_extinction(ensemble, ode)
    values, reference = ensemble.series[gap.compartment][:, gap.index], ode[gap.compartment][gap.index]
    if extinction is None or not extinction.early.any() or values.mean() == reference:
        return 0.0
    if extinction.early.all():
        return 1.0
    return 1 - float(abs(values[~extinction.early].mean() - reference) / abs(values.mean() - reference))


def _split(comparison: Comparison, twin: Ensemble, ode: Curves, verdict: Verdict) -> Split:
    name, index = verdict.largest.compartment, verdict.largest.index
    of_twin = moments(twin)
    ours, theirs = comparison.moments[name], of_twin[name]
    chance = (theirs.mean[index] - ode[name][index], theirs.sem[index])
    space = (ours.mean[index] - theirs.mean[index], math.hypot(ours.sem[index], theirs.sem[index]))
    chance_part, space_part = (Part(*(float(value) / verdict.scale for value in part)) for part in (chance, space))
    return Split(of_twin, len(twin.runs), chance_part, space_part, _share_of_extinction(twin, ode, verdict.largest))


def _survivors(comparison: Comparison, ode: Curves, verdict: Verdict) -> Alternative | None:
    ensemble, extinction = comparison.ensemble, comparison.extinction
    if extinction is None or extinction.early.all() or not extinction.early.any():
        return None
    means = {name: moments_of(values[~extinction.early]).mean for name, values in ensemble.series.items()}
    compared = {name: means[name] for name in ensemble.model.compartments}
    return Alternative(means, largest_gap(compared, ode, verdict.scale))


def _pair_approximation(comparison: Comparison, verdict: Verdict) -> Alternative:
    from mastereq._theory.ode import solve_ode
    from mastereq._theory.pair import pair_is_cheap

    model = comparison.ensemble.model
    if not pair_is_cheap(model):
        raise LimitError("it is too large to solve unasked, or does not apply; `mastereq ode --closure pair` tells")
    curves = solve_ode(model, comparison.ensemble.times, closure="pair")
    means = {name: comparison.moments[name].mean for name in model.compartments}
    return Alternative(curves, largest_gap(means, curves, verdict.scale))
