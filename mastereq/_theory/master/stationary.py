"""The distribution as time goes to infinity."""

import contextlib
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from mastereq._base.errors import MastereqError, RunError
from mastereq._results.theory import Distribution
from mastereq._theory.master.chain import Indices, Rows
from mastereq._theory.master.exploration import Explorer
from mastereq._theory.master.generator import Generator
from mastereq._theory.master.occupancy import exit_chances, resting
from mastereq._theory.master.tally import marginal, stacked
from mastereq._theory.steady import steady_states
from mastereq._theory.system import Vector

_TOLERANCE = 1e-10
# How often the box may grow without the loss halving.
_PATIENCE = 6
_FEW_STATES = 20_000


def stationary(explorer: Explorer, rows: Rows, chances: Vector, time: float) -> dict[str, Distribution]:
    """Where the probability that is in these states at this time ends up. The rates must not depend on the time."""
    chain = explorer.chain
    if not chain.spatial:
        _include_steady_states(explorer)
        # However rarely a population dies out, that is how it ends.
        explorer.box.include(rows)
        explorer.box.reach_extinction(explorer.conserved.matrix)
    losses = []
    while True:
        generator = Generator(explorer, rows, time)
        start = generator.spread(rows, chances)
        final, leaks = _limit(generator, start / start.sum())
        generator.check_rates(np.inf, final)
        losses.append(leaks.sum())
        if losses[-1] <= _TOLERANCE:
            break
        if generator.states > _FEW_STATES and len(losses) > _PATIENCE and losses[-1] > losses[-1 - _PATIENCE] / 2:
            raise RunError("probability escapes to ever larger counts, so the model does not settle")
        explorer.box.grow(leaks)
    whole = (stacked([marginal(counts, final / final.sum())]) for counts in generator.counts.T)
    return {name: Distribution(one.first, one.chances[0]) for name, one in zip(chain.names, whole, strict=True)}


def _include_steady_states(explorer: Explorer) -> None:
    """Beyond a deep valley there may be another peak, of which no leak would tell."""
    with contextlib.suppress(MastereqError):
        if peaks := [[*state.values.values(), 0] for state in steady_states(explorer.chain.model) if state.stable]:
            explorer.box.include(np.minimum(peaks, 2.0**60).round().astype(np.int64))


def _limit(generator: Generator, start: Vector) -> tuple[Vector, Vector]:
    """The final distribution; and for each face of the box, what leaves by it or rests next to it."""
    size = generator.states
    rates = (generator.matrix - sparse.diags_array(generator.matrix.diagonal())).tocsr()
    rates.eliminate_zeros()
    arrivals, leaving = rates[:size, :size], rates[size:, :size]
    reached = _reached(arrivals, start)
    classes = connected_components(arrivals, connection="strong")[1]
    links = arrivals.tocoo()
    passing = np.isin(classes, classes[links.col[classes[links.col] != classes[links.row]]])
    transient, closed = np.flatnonzero(reached & passing), np.flatnonzero(reached & ~passing)
    final, leaks = np.where(passing, 0, start), np.zeros(leaving.shape[0])
    groups = np.split(
        closed[np.argsort(classes[closed], kind="stable")], np.flatnonzero(np.diff(np.sort(classes[closed]))) + 1
    )
    if len(groups) == 1 and not leaving[:, transient].nnz:
        final[closed[0]] += start[transient].sum()
    elif len(transient):
        exits = sparse.vstack([arrivals[closed], leaving], format="csr")[:, transient]
        ends = exit_chances(arrivals[transient][:, transient], exits, start[transient], generator.thin)
        final[closed] += ends[: len(closed)]
        leaks = ends[len(closed) :]
    for group in groups:
        if len(group) > 1 and (weight := final[group].sum()) > 0:
            guess = start[group] if start[group].any() else final[group]
            final[group] = weight * resting(arrivals[group][:, group], guess, generator.thin)
    return final, leaks + (leaving > 0) @ final


def _reached(arrivals: Any, start: Vector) -> Indices:
    """An extra state leads to all that the chain starts in."""
    size = len(start)
    onward = sparse.vstack([arrivals.T, sparse.csr_array(start[None])], format="csr")
    onward.resize((size + 1, size + 1))
    reached = np.zeros(size + 1, bool)
    reached[breadth_first_order(onward, size, return_predecessors=False)] = True
    return reached[:size]
