"""What an event does to the state of an ODE."""

import math
from collections.abc import Mapping

import numpy as np
from scipy import sparse

from mastereq._base.errors import RunError
from mastereq._model import expression as ex
from mastereq._model.arithmetic import evaluate
from mastereq._model.expression import Expr
from mastereq._model.model import Action, Event, Move, SetCount, SetParameter
from mastereq._theory.system import System, Vector


def act(
    event: Event, system: System, time: float, state: Vector, parameters: Mapping[str, float]
) -> tuple[Vector, dict[str, float]]:
    """The state after the event, and the parameters that it sets."""
    counts = dict(zip(system.model.compartments, state.tolist(), strict=False))
    leaves: dict[Expr, float] = {ex.Count(name): count for name, count in counts.items()}
    leaves |= {ex.Population(): sum(counts.values()), ex.Time(): time}
    amounts = [(action, evaluate(amount_of(action), parameters, leaves)) for action in event.actions]
    state = state.copy()
    for action, amount in amounts:
        check_amount(event, action, amount, time)
        if isinstance(action, SetCount):
            state[system.index[action.name]] = amount
    # All moves are made at once, so that nobody is moved twice.
    goes, staying = sparse.dok_array((len(counts), len(counts))), np.ones(len(counts))
    for action, amount in amounts:
        if isinstance(action, Move) and state[source := system.index[action.source]] > 0:
            asked = amount / 100 * counts[action.source] if action.percent else amount
            share = min(staying[source], asked / state[source])
            staying[source] -= share
            goes[source, system.index[action.target]] += share
    if goes.nnz:
        state = system.moved(state, goes.tocsr() + sparse.diags_array(staying))
    return state, {action.name: amount for action, amount in amounts if isinstance(action, SetParameter)}


def amount_of(action: Action) -> Expr:
    return action.amount if isinstance(action, Move) else action.value


def check_amount(event: Event, action: Action, amount: float, time: float) -> None:
    percent = "%" if isinstance(action, Move) and action.percent else ""
    lowest, highest = -math.inf if isinstance(action, SetParameter) else 0, 100 + 1e-9 if percent else math.inf
    if not (math.isfinite(amount) and lowest <= amount <= highest):
        place = f" on line {event.location.line}" if event.location else ""
        deed = (
            f"move {amount:g}{percent} of `{action.source}`"
            if isinstance(action, Move)
            else f"set `{action.name}` to {amount:g}"
        )
        raise RunError(f"the event{place} cannot {deed} at t = {time:.6g}")
