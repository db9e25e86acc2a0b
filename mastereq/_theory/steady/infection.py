"""Telling from the rules alone whether a model is an epidemic, and which compartments are the infected ones.

A transmission turns a susceptible into something else, and only in the presence of an agent that it does not use up.
The infected are those on the way from a transmission to being an agent.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from mastereq._base.errors import InputError
from mastereq._model import expression as ex
from mastereq._theory.operations import ARRAYS
from mastereq._theory.program import Program, state_leaves
from mastereq._theory.system import Flow, System, Vector

Links = dict[str, set[str]]

_TRACE = 1e-30


class NoReproductionNumber(InputError):
    pass


@dataclass(frozen=True)
class _Step:
    taken: frozenset[str]
    made: frozenset[str]
    agents: frozenset[str]


def infer_infected(system: System, parameters: Mapping[str, float]) -> tuple[str, ...]:
    # An infection whose rate is 0 for now still makes an epidemic, with R0 = 0.
    for values in (parameters, {name: value or 0.5 for name, value in parameters.items()}):
        steps = _steps(system, values)
        if transmissions := _transmissions(steps):
            break
    else:
        raise NoReproductionNumber("the model is no epidemic: nothing spreads by turning others into its own kind")
    susceptible = {name for step in transmissions for name in step.taken}
    agents = {name for step in transmissions for name in step.agents}
    if both := [name for name in system.variables if name in susceptible and name in agents]:
        raise NoReproductionNumber(
            f"`{both[0]}` both spreads and falls to another's spread, so it is unclear who is infected; "
            "if this is an epidemic, name the infected compartments"
        )
    links = _links(steps)
    downstream = reachable((name for step in transmissions for name in step.made), links, susceptible)
    infected = downstream & reachable(agents, reversed_links(links), susceptible)
    if not infected:
        raise NoReproductionNumber(
            "it is unclear who is infected; if this is an epidemic, name the infected compartments"
        )
    breeds = any(not step.taken and step.made & susceptible and step.agents == step.made for step in steps)
    if breeds and not any(step.taken & infected and step.made - infected for step in steps):
        raise NoReproductionNumber(
            "the rules read as predators and prey as well as an infection; if it is one, name the infected compartments"
        )
    return tuple(name for name in system.variables if name in infected)


def stages_between(system: System, parameters: Mapping[str, float], named: tuple[str, ...]) -> list[str]:
    """The infected that are not named, although the infection passes through them from and to those that are."""
    try:
        infected = infer_infected(system, parameters)
    except NoReproductionNumber:
        return []
    links, others = _links(_steps(system, parameters)), set(system.variables).difference(infected)
    between = reachable(named, links, others) & reachable(named, reversed_links(links), others)
    return [name for name in infected if name in between and name not in named]


def reachable(starts: Iterable[str], links: Links, barred: Iterable[str] = ()) -> set[str]:
    barred = set(barred)
    found = set(starts) - barred
    waiting = list(found)
    while waiting:
        fresh = links.get(waiting.pop(), set()) - found - barred
        found |= fresh
        waiting += fresh
    return found


def reversed_links(links: Links) -> Links:
    backward: Links = {}
    for source, targets in links.items():
        for target in targets:
            backward.setdefault(target, set()).add(source)
    return backward


def taken_by(flow: Flow) -> frozenset[str]:
    return frozenset(name for name, change in flow.changes.items() if change < 0)


def made_by(flow: Flow) -> frozenset[str]:
    return frozenset(name for name, change in flow.changes.items() if change > 0)


def _links(steps: list[_Step]) -> Links:
    """What leads to what: an agent to that which it brings about, and otherwise each compartment to its next."""
    links: Links = {}
    for step in steps:
        for source in step.agents or step.taken:
            links.setdefault(source, set()).update(step.made)
    return links


def _transmissions(steps: list[_Step]) -> list[_Step]:
    """A step whose product never becomes one of its agents, such as tracing contacts, passes nothing on."""
    links = _links(steps)
    return [step for step in steps if step.taken and step.agents & reachable(step.made, links, step.taken)]


def _steps(system: System, parameters: Mapping[str, float]) -> list[_Step]:
    steps = []
    for flow in system.flows:
        read = dict.fromkeys(node.name for node in ex.nodes(flow.rate) if isinstance(node, ex.Count))
        others = [name for name in read | dict.fromkeys(flow.needs) if name not in taken_by(flow)]
        steps.append(_Step(taken_by(flow), made_by(flow), _agents(system, flow, others, parameters)))
    return steps


def _agents(system: System, flow: Flow, others: list[str], parameters: Mapping[str, float]) -> frozenset[str]:
    """Those of which each can drive the flow alone, if it stops without them all."""
    if not others:
        return frozenset()
    names = [*taken_by(flow), *others]
    population = sum(system.model.start.counts) or 1.0
    rate = Program([flow.rate], state_leaves(names)).bind(parameters, ARRAYS)

    def at(present: Vector) -> Vector:
        counts = np.hstack([np.ones((len(present), len(names) - len(others))), present]) * population / len(names)
        with np.errstate(all="ignore"):
            (flows,) = rate([*counts.T, counts.sum(axis=1), np.float64(0)])
        needed = counts[:, [names.index(name) for name in flow.needs]].min(axis=1, initial=np.inf)
        return np.where(needed > 1e10 * _TRACE * population, flows, 0)

    flows = at(np.vstack([np.ones(len(others)), np.maximum(np.eye(len(others)), _TRACE)]))
    driving = flows[1:] > 1e-12 * flows[0]
    if not flows[0] > 0 or not at(np.where(driving, 0.0, 1.0)[None])[0] <= 1e-12 * flows[0]:
        return frozenset()
    return frozenset(name for name, drives in zip(others, driving, strict=True) if drives)
