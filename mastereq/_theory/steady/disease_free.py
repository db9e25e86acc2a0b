"""The state in which R0 is taken: the model's own population, had the infection never been there."""

import dataclasses
from collections.abc import Collection

import numpy as np

from mastereq._base.errors import RunError
from mastereq._theory.steady.balance import Balance
from mastereq._theory.steady.infection import Links, NoReproductionNumber, made_by, reachable, reversed_links, taken_by
from mastereq._theory.steady.newton import roots_from
from mastereq._theory.steady.states import Effort, settle_with
from mastereq._theory.system import System, Vector


def before_infection(system: System, infected: Collection[str]) -> Vector:
    """The start, with the infected and the recovered back among the susceptibles that they came from."""
    turns: Links = {}
    for flow in system.flows:
        for name in taken_by(flow):
            turns.setdefault(name, set()).update(made_by(flow))
    susceptible = {name for name, targets in turns.items() if name not in infected and targets.intersection(infected)}
    origins, start = reversed_links(turns), np.array(system.model.start.counts)
    counts = start.copy()
    for name in sorted(reachable(infected, turns, susceptible)):
        level, seen = {name}, {name}
        while level and not level & susceptible:
            level = {origin for one in level for origin in origins.get(one, ())} - seen
            seen |= level
        counts[system.index[name]] -= start[system.index[name]]
        if sources := sorted(system.index[source] for source in level & susceptible):
            counts[max(sources, key=lambda index: start[index])] += start[system.index[name]]
    return counts


def disease_free(balance: Balance, infected: Collection[str], effort: Effort) -> tuple[Vector, bool]:
    """The state that `balance.counts` lead to, and whether it is steady.

    If in the end nobody would be left to infect, as under vaccination for life without births, it is they themselves.
    """
    counts = balance.counts
    _require_no_other_source(balance, infected, counts)
    if not any(balance.model.start.counts) and not balance.flows(counts).any():
        raise NoReproductionNumber("the population is empty; give it a start with `initial`")
    flows = balance.flows(counts)
    if (abs(balance.changes @ flows) <= 1e-12 * (abs(balance.changes) @ abs(flows))).all():
        return counts, True
    model = dataclasses.replace(balance.model, events=())
    try:
        settling = settle_with(dataclasses.replace(balance.system, model=model), counts, effort)
    except RunError as error:
        raise NoReproductionNumber(f"without the infection the ODE fails: {error}") from None
    if settling.kind != "steady":
        raise NoReproductionNumber("without the infection the population settles to no steady state")
    end = np.array(list(settling.values.values()))
    _require_no_other_source(balance, infected, end)
    starts = np.array([end * (end > share * balance.scale) for share in (0, 1e-9, 1e-4)])
    near = [root.state for root in roots_from(balance, starts) if abs(root.state - end).max() < 1e-3 * balance.scale]
    state = min(near, key=lambda state: abs(state - end).max(), default=end)
    sources = {name for flow in balance.system.flows if made_by(flow).intersection(infected) for name in taken_by(flow)}
    susceptible = [balance.system.index[name] for name in sources.difference(infected)]
    if susceptible and not state[susceptible].any():
        return counts, False
    return state, bool(near)


def _require_no_other_source(balance: Balance, infected: Collection[str], state: Vector) -> None:
    for flow, rate in zip(balance.system.flows, balance.flows(state), strict=True):
        if rate > 0 and made_by(flow).intersection(infected):
            raise NoReproductionNumber(
                f"`{flow.rule.title}` goes on with nobody infected, so there is no disease-free state; "
                "set the rate of such imports to 0"
            )
