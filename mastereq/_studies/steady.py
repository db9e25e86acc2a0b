"""`until = steady`: the ensemble is run over longer and longer times until its means stop drifting."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mastereq._base import limits
from mastereq._model.model import Model
from mastereq._results.ensemble import Ensemble, Interrupted, Settings
from mastereq._results.statistics import population
from mastereq._studies.request import Request
from mastereq._studies.time_scales import last_appointment, round_up, time_scales

# The two caps: so many of the slowest rule's waits, and so many trials in a run for each individual.
CAP_IN_WAITS = 1_000
CAP_IN_TRIALS = 2_000
_LEAST_INDIVIDUALS = 1_000
# The trough between two waves looks flat for as long as the slowest rule takes to act.
LEAST_WAITS = 5
# With fewer runs, drift cannot be told from noise.
LEAST_RUNS = 10
_LEAST_STEPS = 16
_BLOCKS = 4
_FALSE_DRIFT = 0.05
_NEGLIGIBLE = 1e-6


def run_until_steady(model: Model, request: Request, run: Callable[[Settings], Ensemble]) -> Ensemble:
    """The last ensemble, which equals that of a request for its `until` and `step`."""
    padded = dataclasses.replace(request, runs=max(request.runs, LEAST_RUNS))
    appointment = last_appointment(model)
    fastest, _ = time_scales(model, sum(model.start.counts))
    until = round_up(max(10 * fastest, 2 * appointment, _LEAST_STEPS * (request.step or 0), *request.snapshots))
    frozen_before = 0
    while True:
        try:
            ensemble = run(padded.settings(until))
        except Interrupted as stop:
            raise Interrupted(_as_asked(stop.finished, request, "interrupted before it was steady")) from None
        if ending := _reason_to_end(ensemble, request, appointment, frozen_before):
            return _as_asked(ensemble, request, ending)
        until, frozen_before = round_up(2 * until), int(ensemble.frozen.sum())


def _reason_to_end(ensemble: Ensemble, request: Request, appointment: float, frozen_before: int) -> str:
    if ensemble.frozen[: request.runs].all():
        return "frozen: nothing can happen any more"
    until, individuals = ensemble.settings.until, float(population(ensemble).max())
    waits = (until - appointment) / time_scales(ensemble.model, individuals)[1]
    late = (ensemble.series[name][:, ensemble.times >= until / 2] for name in ensemble.model.compartments)
    if waits >= LEAST_WAITS and ensemble.frozen.sum() <= frozen_before and not any(map(drifts, late)):
        return "steady: the ensemble stopped drifting"
    if waits >= CAP_IN_WAITS:
        cap = f"{CAP_IN_WAITS:,} times the slowest rule's wait"
    elif ensemble.trials.mean() >= CAP_IN_TRIALS * max(individuals, _LEAST_INDIVIDUALS):
        cap = f"{CAP_IN_TRIALS:,} trials an individual"
    elif request.step and round_up(2 * until) / request.step >= limits.OUTPUT_TIMES:
        cap = f"{limits.OUTPUT_TIMES:,} output times"
    else:
        return ""
    return f"not shown to be steady at the cap of {cap}; give `until` to go further"


def drifts(values: NDArray[Any]) -> bool:
    """Whether the mean of these (run, time) values moves by more than chance allows.

    Each run is measured from its own average. Long blocks show a slow trend, and single times an oscillation.
    """
    excess = values - values.mean(axis=1, keepdims=True)
    blocks = np.stack([block.mean(axis=1) for block in np.array_split(excess, _BLOCKS, axis=1)], axis=1)
    negligible = _NEGLIGIBLE * max(1.0, float(values.mean()))
    return _leaves_zero(blocks, negligible) or _leaves_zero(excess, negligible)


def _leaves_zero(samples: NDArray[np.float64], negligible: float) -> bool:
    from scipy.special import stdtrit

    runs, points = samples.shape
    variance = samples.var(axis=0, ddof=1)
    # Runs of small counts can all be equal at one time by chance; the other times show their true spread.
    spread = np.sqrt(np.maximum(variance, variance.mean()))
    margin = -stdtrit(runs - 1, _FALSE_DRIFT / (2 * points)) * spread / math.sqrt(runs)
    return bool((np.abs(samples.mean(axis=0)) > margin + negligible).any())


def _as_asked(ensemble: Ensemble, request: Request, ending: str) -> Ensemble:
    """Without the runs that were only added to judge the drift. `methods` still counts their trials."""
    kept = slice(int(np.count_nonzero(ensemble.runs < request.runs)))
    return dataclasses.replace(
        ensemble,
        settings=request.settings(ensemble.settings.until),
        runs=ensemble.runs[kept],
        series={name: values[kept] for name, values in ensemble.series.items()},
        events=ensemble.events[kept],
        trials=ensemble.trials[kept],
        frozen=ensemble.frozen[kept],
        snapshots=None if ensemble.snapshots is None else ensemble.snapshots[kept],
        ending=ending,
    )
