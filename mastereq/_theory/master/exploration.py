"""Finding the states that can be reached within the box."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mastereq._base.errors import LimitError
from mastereq._base.limits import require_memory
from mastereq._theory.conservation import conservation
from mastereq._theory.master.box import Box
from mastereq._theory.master.chain import Chain, Rows, keys_of, kinds_of
from mastereq._theory.master.firing import Events, Outcomes
from mastereq._theory.master.jumps import Jumps, Rules
from mastereq._theory.system import Vector

_BATCH_BYTES = 20_000_000
_RAY_STATES = 2_000


@dataclass(frozen=True)
class Moves:
    """Where jumps lead once events have had their say. A jump that cannot happen has no outcome.

    `rates` are those of the jumps, unless they depend on the time.
    """

    jumps: Jumps
    rates: Vector | None
    outcomes: Outcomes


class Explorer:
    def __init__(self, chain: Chain, most_states: int, refusal: LimitError) -> None:
        self.chain, self.rules, self.events, self.box = chain, Rules(chain), Events(chain), Box(chain)
        self.most_states, self.refusal = most_states, refusal
        self.conserved = conservation(chain.names, (rule.changes for rule in chain.model.rules))
        self.dimensions = len(self.conserved.independent)
        self._thin = self.dimensions == 1 and not chain.spatial and not self.events.watching

    def moves(self, rows: Rows, time: float) -> Iterator[tuple[int, Moves]]:
        """In batches, each after the index of the row that its sources count from."""
        batch = max(1, _BATCH_BYTES // (self.rules.fan * (rows.shape[1] * rows.itemsize + 32)))
        for first in range(0, len(rows), batch):
            some = rows[first : first + batch]
            held = self.events.truths(some, time) if self.events.watching else None
            for jumps in self.rules.jumps(some):
                outcomes, rates = Outcomes.unchanged(jumps.targets), None
                if not jumps.reader.timed:
                    rates = jumps.ways * jumps.reader(jumps.inputs, time, len(jumps.ways))
                    possible = (rates > 0) & (rates < np.inf)
                    outcomes = outcomes if possible.all() else outcomes.only(possible)
                if held is not None:
                    outcomes = outcomes.then(
                        self.events.aftermath(outcomes.rows, held[jumps.sources[outcomes.origin]], time)
                    )
                yield first, Moves(jumps, rates, outcomes)

    def reachable(self, start: Rows, time: float) -> Rows:
        """A few may be out of reach after all. They are sorted, which keeps neighbours close in memory."""
        self.box.include(start)
        layers, seen = [start], set(keys_of(start).tolist())
        while len(layers[-1]):
            if len(seen) > self.most_states:
                raise self.refusal
            fresh, pending = [start[:0]], []
            for _, moves in self.moves(layers[-1], time):
                pending.append(self._with_rays(moves))
                if sum(rows.nbytes for rows in pending) > _BATCH_BYTES:
                    fresh.append(self._unseen(pending, seen))
            layers.append(np.concatenate([*fresh, self._unseen(pending, seen)] if pending else fresh))
        rows = np.concatenate(layers)
        return rows[np.lexsort(rows.T)]

    def _unseen(self, pending: list[Rows], seen: set[int]) -> Rows:
        rows = np.concatenate(pending)
        pending.clear()
        rows = rows[kinds_of(rows)[1]]
        rows = rows[self.box.crossed(rows) < 0]
        keys = keys_of(rows).tolist()
        rows = rows[np.array([key not in seen for key in keys], bool)]
        seen.update(keys)
        if len(seen) > self.most_states:
            raise self.refusal
        require_memory(2 * len(seen) * rows.shape[1] * rows.itemsize, "the master equation", "take a smaller system")
        return rows

    def _with_rays(self, moves: Moves) -> Rows:
        """States along one line would take a round each, so there the foremost jump is also repeated many times."""
        rows, chain = moves.outcomes.rows, self.chain
        if not self._thin or not len(rows):
            return rows
        change = np.array([*(moves.jumps.rule.changes.get(name, 0) for name in chain.names), 0])
        return np.vstack([rows, rows[np.argmax(rows @ change)] + np.arange(_RAY_STATES)[:, None] * change])
