"""Moving a probability vector on in time."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.integrate import DOP853, Radau
from scipy.special import gammaln

from mastereq._base.errors import LimitError, RunError
from mastereq._theory.master.generator import Generator
from mastereq._theory.signals import Stretch
from mastereq._theory.system import Vector

OPERATIONS = 3e11
# With more jumps than this at the fastest state's pace, an implicit solver wins if its matrix can be factorised.
_STIFF_JUMPS = 100_000
_FACTORISABLE, _FACTORISABLE_IF_THIN = 3_000, 300_000
_OUTPUT_VALUES = 30_000_000
_JUMPS_A_BLOCK = 500
_CALL_COST = 5_000


def propagate(generator: Generator, chances: Vector, start: float, times: Vector, stretch: Stretch) -> Iterator[Vector]:
    """The vector at each of these rising times, which lie within one stretch."""
    probes = np.linspace(start, stretch.last, 5) if generator.timed else [start]
    matrices = (generator.at(time) for time in probes)
    pace, entries = np.max([(-matrix.diagonal().min(), matrix.nnz) for matrix in matrices], axis=0)
    jumps = pace * (times[-1] - start)
    factorisable = generator.states <= (_FACTORISABLE_IF_THIN if generator.thin else _FACTORISABLE)
    if factorisable and jumps * (10 if generator.timed else 1) > _STIFF_JUMPS:
        return _by_solver(generator, chances, start, times, stretch, implicit=True)
    if (work := jumps * (entries + _CALL_COST) * (20 if generator.timed else 1)) > OPERATIONS:
        raise LimitError(
            f"following {generator.states:,} states at rates up to {pace:.3g} takes about {work:.1e} operations, "
            f"past the limit of {OPERATIONS:.0e}; take an earlier `until` or a smaller system"
        )
    if generator.timed:
        return _by_solver(generator, chances, start, times, stretch, implicit=False)
    return _by_uniformisation(generator, chances, times - start, pace)


def _by_uniformisation(generator: Generator, chances: Vector, times: Vector, pace: float) -> Iterator[Vector]:
    """A Poisson mixture of the steps of a discrete chain. Nothing is subtracted, so it is exact to round-off.

    Outputs that lie close together share their steps.
    """
    step = (sparse.eye_array(generator.size, format="csr") + generator.matrix / (pace or 1)).tocsr()
    most, done, reached = max(1, min(100, _OUTPUT_VALUES // generator.size)), 0, 0.0
    while done < len(times):
        means = pace * (times[done : done + most] - reached)
        windows = [_poisson(mean) for mean in means[: max(1, np.searchsorted(means, _JUMPS_A_BLOCK))]]
        outputs = [np.zeros(generator.size) for _ in windows]
        for count in range(windows[-1][0] + len(windows[-1][1])):
            chances = step @ chances if count else chances
            for (first, weights), output in zip(windows, outputs, strict=True):
                if first <= count < first + len(weights):
                    output += weights[count - first] * chances
        yield from outputs
        done += len(windows)
        # Numbers near the smallest float are many times slower to multiply.
        chances, reached = np.where(outputs[-1] > 1e-100, outputs[-1], 0), times[done - 1]


def _poisson(mean: float) -> tuple[int, Vector]:
    """The first count that matters, and the chances from there on."""
    if mean <= 0:
        return 0, np.ones(1)
    reach = 9 * mean**0.5 + 25
    counts = np.arange(max(0, int(mean - reach)), int(mean + reach))
    weights = np.exp(counts * np.log(mean) - mean - gammaln(counts + 1))
    kept = np.flatnonzero(weights > 1e-17)
    weights = weights[kept[0] : kept[-1] + 1]
    return int(counts[kept[0]]), weights / weights.sum()


def _by_solver(
    generator: Generator, chances: Vector, start: float, times: Vector, stretch: Stretch, implicit: bool
) -> Iterator[Vector]:
    def clock(elapsed: float) -> float:
        return min(start + elapsed, stretch.last)

    options = {"rtol": 1e-10, "atol": min(1e-13, 1e-10 / generator.size)}
    if implicit:
        jacobian = (lambda elapsed, _: generator.at(clock(elapsed)).tocsc()) if generator.timed else generator.matrix
        options = {"rtol": 1e-7, "atol": 1e-12, "jac": jacobian}
    solver = (Radau if implicit else DOP853)(
        lambda elapsed, values: generator.derivative(clock(elapsed), values),
        0.0,
        chances,
        times[-1] - start,
        max_step=stretch.longest_step,
        **options,
    )
    curve = None
    for elapsed in times - start:
        while solver.t < elapsed:
            solver.step()
            if solver.status == "failed":
                raise RunError(f"the master equation cannot be followed past t = {clock(solver.t):.6g}")
            curve = None
        curve = curve or (solver.dense_output() if solver.t > elapsed else None)
        yield curve(elapsed) if curve else solver.y.copy()
