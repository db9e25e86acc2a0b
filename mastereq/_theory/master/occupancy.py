"""Linear problems on a chain with rates `arrivals` (to, from): how long it stays where, and where it rests."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from mastereq._base.errors import LimitError, RunError
from mastereq._theory.system import Vector

ITERATION_WORK = 2e10
_BAND_WORK, _BAND_VALUES, _ROW_COST = 2e9, 2e7, 6_000
_NARROW = 20
_FACTORISABLE = 4_000
_CALL_COST = 20_000
_UNSOLVED = "the time scales of the model lie too far apart to compute where it settles"


def resting(arrivals: Any, guess: Vector, thin: bool) -> Vector:
    """The stationary distribution of an irreducible chain. `guess` should be large at some likely state."""
    if len(guess) == 1:
        return np.ones(1)
    for _ in range(2):
        # The time spent in each state between two visits to one of them.
        pin = int(np.argmax(guess))
        others = np.flatnonzero(np.arange(len(guess)) != pin)
        exits, source = arrivals[[pin]].toarray()[0, others], arrivals[:, [pin]].toarray()[others, 0]
        stays = _directly(arrivals[others][:, others], exits, source, thin)
        if stays is None:
            return _by_repeated_jumps(arrivals, guess)
        if np.isfinite(stays).all() and stays.min() >= -1e-9 * stays.max():
            stays = np.insert(np.maximum(stays, 0), pin, 1)
            return (stays / stays.sum()).astype(float)
        # That state is too rare to measure the others by. A long but finite time shows a likely one.
        guess = _directly(arrivals, np.full(len(guess), 1e-10 * arrivals.max()), guess + 1e-300, thin)
    raise RunError(_UNSOLVED)


def exit_chances(arrivals: Any, exits: Any, source: Vector, thin: bool) -> Vector:
    """How much of `source` leaves by each of the `exits` (exit, from). All of it must leave in the end."""
    leaving = exits.sum(axis=0)
    stays = _directly(arrivals, leaving, source, thin)
    if stays is None:
        waits, stays = 1 / (arrivals.sum(axis=0) + leaving), np.zeros(len(source))
        moving = source
        for _ in range(_most_iterations(arrivals)):
            stays += moving * waits
            if (moving := arrivals @ (moving * waits)).sum() < 1e-12:
                break
        else:
            raise _too_slow(arrivals)
    chances = (exits.astype(stays.dtype) @ stays).astype(float)
    if not abs(chances.sum() - source.sum()) < 1e-7:
        raise RunError(_UNSOLVED)
    return np.maximum(chances, 0)


def _directly(arrivals: Any, exits: Vector, source: Vector, thin: bool) -> Any:
    """The expected time in each state before the chain exits, or None if the matrix is too full to factorise."""
    order = reverse_cuthill_mckee(sparse.csr_matrix(arrivals + arrivals.T), symmetric_mode=True)
    ordered = arrivals[order][:, order].tocoo()
    size, width = len(order), int(abs(ordered.row - ordered.col).max(initial=1))
    if size * (width**2 + _ROW_COST) <= _BAND_WORK and size * width <= _BAND_VALUES:
        with np.errstate(all="ignore"):
            return _without_subtraction(ordered, width, exits[order], source[order])[np.argsort(order)]
    if not thin and size > _FACTORISABLE:
        return None
    try:
        matrix = sparse.diags_array(arrivals.sum(axis=0) + exits) - arrivals
        return splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0).solve(source)
    except RuntimeError:
        return np.full(size, np.nan)


def _without_subtraction(arrivals: Any, width: int, exits: Any, source: Any) -> Any:
    """Gaussian elimination in a band, with each pivot taken as the sum of the rates out of its state.

    As in the method of Grassmann, Taksar and Heyman nothing cancels, so two peaks get their right weights even if the
    chain crosses between them once in 10^100 steps.
    """
    size, kind = len(exits), np.dtype(np.longdouble if width <= _NARROW else float)
    band = np.zeros(size * (2 * width + 1), kind)
    rates = as_strided(band[width:], (size, size), (2 * width * kind.itemsize, kind.itemsize))
    rates[arrivals.col, arrivals.row] = arrivals.data
    exits, stays, pivots = exits.astype(kind), source.astype(kind), np.empty(size, kind)
    for last in range(size - 1, -1, -1):
        near = slice(max(0, last - width), last)
        pivots[last] = exits[last] + rates[last, near].sum()
        onward = rates[last, near] / pivots[last]
        rates[near, near] += rates[near, last, None] * onward
        exits[near] += rates[near, last] * (exits[last] / pivots[last])
        stays[near] += stays[last] * onward
    for state in range(size):
        near = slice(max(0, state - width), state)
        stays[state] = (stays[state] + stays[near] @ rates[near, state]) / pivots[state]
    return stays


def _by_repeated_jumps(arrivals: Any, guess: Vector) -> Vector:
    """Some of the flux stays put in each round, or it could swing between odd and even states for ever."""
    waits = 1 / arrivals.sum(axis=0)
    flux = (guess + 1e-300) / waits
    flux /= flux.sum()
    for _ in range(_most_iterations(arrivals)):
        change = 0.8 * (arrivals @ (flux * waits) - flux)
        flux += change
        if abs(change) @ waits < 1e-13 * (flux @ waits):
            return flux * waits / (flux @ waits)
    raise _too_slow(arrivals)


def _most_iterations(arrivals: Any) -> int:
    return int(ITERATION_WORK / (arrivals.nnz + _CALL_COST))


def _too_slow(arrivals: Any) -> LimitError:
    return LimitError(
        f"the {arrivals.shape[0]:,} states do not settle within the limit of {ITERATION_WORK:.0e} operations"
    )
