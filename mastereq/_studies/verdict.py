"""Does the ensemble's mean leave the ODE by more than the tolerance, beyond what sampling error allows?

docs/comparison.md explains the margin, and gives its measured rate of false alarms.
"""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mastereq._base.errors import InputError
from mastereq._results.ensemble import Ensemble
from mastereq._results.statistics import Curve, Curves, Moments, population

DEFAULT_TOLERANCE = 0.01
# The chance, over all compartments and times together, of `departs` when no true gap passes the tolerance.
FALSE_ALARM = 0.01
_RUNS_FOR_CORRELATION = 200
_BURSTY_SPREAD = 0.3
_STUCK_SPREAD = 0.7


@dataclass(frozen=True)
class Gap:
    """Mean minus ODE for one compartment at one output time, as a fraction of the largest N."""

    compartment: str
    index: int
    size: float


@dataclass(frozen=True)
class Verdict:
    """`detectable` is the size from which a gap would have counted wherever it lay. `scale` is the largest N."""

    departs: bool
    largest: Gap
    detectable: float
    tolerance: float
    scale: float

    @property
    def word(self) -> str:
        return "departs" if self.departs else "agrees"

    @property
    def doubtful(self) -> bool:
        """Agreement that rests on a wide sampling error, and not on a small gap."""
        return not self.departs and abs(self.largest.size) > 2 * self.tolerance


def checked_tolerance(value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise InputError(f"tolerance is a fraction of N, such as 0.01, not {value!r}")
    return float(value)


def judge(ensemble: Ensemble, moments: dict[str, Moments], ode: Curves, tolerance: float) -> Verdict:
    names = ensemble.model.compartments
    totals = population(ensemble)
    scale = max(float(totals.max()), float(np.sum([ode[name] for name in names], axis=0).max())) or 1.0
    gaps = np.array([np.abs(moments[name].mean - ode[name]) for name in names])
    margins = _margins(ensemble, moments, ode, capacity=totals[0] if np.allclose(totals, totals[0]) else math.inf)
    return Verdict(
        departs=bool((gaps > tolerance * scale + margins).any()),
        largest=largest_gap({name: moments[name].mean for name in names}, ode, scale),
        detectable=tolerance + float(margins.max()) / scale,
        tolerance=tolerance,
        scale=scale,
    )


def largest_gap(means: Curves, reference: Curves, scale: float) -> Gap:
    def largest_of(name: str) -> Gap:
        gaps = (means[name] - reference[name]) / scale
        index = int(np.abs(gaps).argmax())
        return Gap(name, index, float(gaps[index]))

    return max(map(largest_of, means), key=lambda gap: abs(gap.size))


def _margins(ensemble: Ensemble, moments: dict[str, Moments], ode: Curves, capacity: float) -> NDArray[np.float64]:
    """How far chance alone may carry each mean, over (compartment, time)."""
    names, runs = ensemble.model.compartments, len(ensemble.runs)
    points = len(names) * len(ensemble.times)
    if runs == 1:
        return np.full((len(names), len(ensemble.times)), math.inf)
    seen = np.array([moments[name].sd for name in names])
    implied = np.array([_implied_sd(ensemble.series[name], moments[name], ode[name], capacity) for name in names])
    length = sum(_path_length(ensemble.series[name][:_RUNS_FOR_CORRELATION]) for name in names)
    pointwise = _threshold(runs - 1, points, len(names), length, FALSE_ALARM / 2)
    normal = _quantile(math.inf, FALSE_ALARM / 2 / points)
    # With two or three runs a threshold for every point is astronomical, since some spread is near zero by chance.
    # The widest spread of all is not, so it gives a second margin that holds everywhere at once.
    overall = (_quantile(runs - 1, FALSE_ALARM / 2) + normal) * seen.max()
    return np.maximum(np.minimum(pointwise * seen, overall), normal * implied) / math.sqrt(runs)


def _implied_sd(values: NDArray[Any], moments: Moments, ode: Curve, capacity: float) -> Curve:
    """The spread that the runs would have if the ODE were their true mean.

    A sample that missed the rare runs has both too low a mean and too little spread, down to none. So, as in Wilson's
    interval, the variance is taken to follow the mean like a binomial's, times the dispersion that the runs show.
    """

    def binomial_variance(mean: Curve) -> Curve:
        return np.maximum(0.0, mean * (1 - mean / (capacity or 1.0)))

    expected = binomial_variance(moments.mean)
    dispersion = np.maximum(1.0, np.divide(moments.sd**2, expected, out=np.zeros_like(expected), where=expected > 1e-9))
    # Where most runs are empty or full, the few others say little; earlier times saw more of them.
    stuck = np.maximum((values == 0).mean(axis=0), (values == np.round(capacity)).mean(axis=0)) > 0.5
    dispersion = np.where(stuck, np.maximum.accumulate(dispersion), dispersion)
    # Counts that spread as far as their distance from empty or full come in bursts, which a sample can miss at one
    # time. All times together miss less.
    pooled = float((moments.sd**2).sum() / max(expected.sum(), 1e-9))
    room = np.maximum(0.0, np.minimum(ode, capacity - ode))
    bursty = pooled * binomial_variance(ode) > (_BURSTY_SPREAD * room) ** 2
    implied = np.sqrt(np.maximum(dispersion, pooled * bursty) * binomial_variance(ode))
    # A handful of runs can all die out where the lucky rest would have carried the mean.
    return np.maximum(implied, _STUCK_SPREAD * room * stuck)


def _path_length(values: NDArray[Any]) -> float:
    """The angle through which the runs' pattern of deviations turns over time. Times that move together add none."""
    deviations = values - values.mean(axis=0)
    norms = np.linalg.norm(deviations, axis=0)
    directions = deviations[:, norms > 0] / norms[norms > 0]
    return float(np.arccos(np.clip((directions[:, 1:] * directions[:, :-1]).sum(axis=0), -1, 1)).sum())


def _threshold(freedom: int, points: int, curves: int, length: float, chance: float) -> float:
    """The |t| that is passed anywhere with at most this chance: by Bonferroni, or by counting crossings if lower.

    A curve passes u at its start, or crosses it later, which a path of this length is expected to do
    length / pi * (1 + u^2 / freedom)^((1 - freedom) / 2) times.
    """
    bonferroni = _quantile(freedom, chance / points)
    if freedom == 1:
        return bonferroni
    excess = max(1.0, length / math.pi / (0.8 * chance))
    crossing = math.sqrt(freedom * math.expm1(2 * math.log(excess) / (freedom - 1)))
    return min(bonferroni, max(crossing, _quantile(freedom, 0.2 * chance / curves)))


def _quantile(freedom: float, chance: float) -> float:
    """The value that Student's |t| passes with this chance."""
    from scipy.special import ndtri, stdtrit

    return -float(ndtri(chance / 2) if freedom == math.inf else stdtrit(freedom, chance / 2))
