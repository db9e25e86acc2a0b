"""R0, as the spectral radius of the next-generation matrix F V^-1."""

import contextlib
import functools
import math
from collections.abc import Sequence

import numpy as np

from mastereq._base.errors import InputError, LimitError, did_you_mean
from mastereq._model.model import Model
from mastereq._results.theory import ReproductionNumber
from mastereq._theory.field import Flows
from mastereq._theory.mean_field import mean_field
from mastereq._theory.steady.balance import Balance, at_time, follows_clock
from mastereq._theory.steady.disease_free import before_infection, disease_free
from mastereq._theory.steady.infection import NoReproductionNumber, infer_infected, stages_between, taken_by
from mastereq._theory.steady.states import Effort
from mastereq._theory.system import System, Vector


def reproduction_number(
    model: Model, infected: Sequence[str] | None, effort: Effort, seconds: float
) -> ReproductionNumber:
    """With the parameters and the rates as they are at time 0, and a formula if one is found within `seconds`."""
    if len(model.compartments) > effort.compartments:
        raise LimitError(f"{len(model.compartments):,} compartments pass the limit of {effort.compartments} for R0")
    timed = mean_field(model)
    system = at_time(timed, 0.0)
    names = infer_infected(system, model.values) if infected is None else _checked(system, infected)
    balance = Balance(system, model.values, before_infection(system, names))
    state, steady = disease_free(balance, names, effort)
    new, other = _split(system, names)
    slopes = Flows(system, model.values).derivatives(state, balance.scale, [system.index[name] for name in names])
    value = _value(slopes, new, other)
    formula = None
    if seconds and math.isfinite(value):
        from mastereq._theory.budget import OutOfTime, within
        from mastereq._theory.steady.formulas import NoFormula
        from mastereq._theory.steady.generations import reproduction_formula

        work = functools.partial(reproduction_formula, balance, state, steady, names, new, other, value)
        with contextlib.suppress(OutOfTime, NoFormula):
            formula = within(seconds, work, "a formula")
    varying = follows_clock(timed, model.values) or bool(model.events)
    return ReproductionNumber(value, formula, names, infected is None, balance.labelled(state), varying)


def _checked(system: System, infected: Sequence[str]) -> tuple[str, ...]:
    model = system.model
    for name in infected:
        if name not in model.compartments:
            hint = did_you_mean(str(name), model.compartments) or f"they are {', '.join(model.compartments[:30])}"
            raise InputError(f"`{name}` is no compartment; {hint}")
    if not infected:
        raise InputError("name at least one infected compartment")
    if left_out := stages_between(system, model.values, tuple(infected)):
        raise InputError(
            f"the infection also passes through {', '.join(left_out[:30])}, and R0 would be wrong without; "
            f"name as the infected {','.join([*infected, *left_out][:30])}"
        )
    return tuple(name for name in model.compartments if name in infected)


def _split(system: System, infected: tuple[str, ...]) -> tuple[Vector, Vector]:
    """The change in each infected compartment (row) by each flow: from new infections, and from all else.

    An infection is new if it takes someone uninfected, or is born into a compartment that infections lead to.
    Shedding into a reservoir is thus part of one generation, and not a generation of its own.
    """
    changes = np.array([[flow.changes.get(name, 0) for flow in system.flows] for name in infected], float)
    gains = np.maximum(changes, 0)
    recruits = np.array([bool(taken_by(flow).difference(infected)) for flow in system.flows], bool)
    births = np.array([not taken_by(flow) for flow in system.flows], bool)
    entries = gains[:, recruits].any(axis=1, keepdims=True)
    new = gains * (recruits | (births & (entries | ~entries.any())))
    if not new.any():
        raise NoReproductionNumber(f"no rule makes new members of {', '.join(infected)}")
    return new, changes - new


def _value(slopes: Vector, new: Vector, other: Vector) -> float:
    with np.errstate(all="ignore"):
        infections, losses = new @ slopes, -other @ slopes
    if not (np.isfinite(infections).all() and np.isfinite(losses).all()):
        raise NoReproductionNumber("a rate has no finite slope in the disease-free state")
    if not infections.any():
        return 0.0
    # If the infected are never lost, each goes on infecting for ever.
    if np.linalg.eigvals(losses).real.min() <= 1e-14 * abs(losses).max():
        return math.inf
    radius = float(abs(np.linalg.eigvals(infections @ np.linalg.inv(losses))).max())
    return float(f"{radius:.14g}")
