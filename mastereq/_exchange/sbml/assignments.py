"""The actions of an event as SBML has them: one assignment for each thing that changes."""

from mastereq._base import limits
from mastereq._base.errors import LimitError
from mastereq._exchange.sbml.algebra import ONE, ZERO, add, divide, multiply, size_of, subtract
from mastereq._exchange.sbml.names import DISCRETE
from mastereq._model.expression import Apply, Count, Expr, Number, Parameter
from mastereq._model.model import Event, Move


def values_after(event: Event, switched: set[str]) -> dict[str, Expr]:
    """All that the event changes, in terms of the values before it. `switched` parameters have a switch."""
    after: dict[str, Expr] = {}
    for action in (action for action in event.actions if not isinstance(action, Move)):
        if action.name in switched:
            after |= {f"{action.name} is_set": ONE, f"{action.name} set_to": action.value}
        else:
            after[action.name] = action.value
    moves = [action for action in event.actions if isinstance(action, Move)]
    # Nobody is moved twice, so each move draws on those whom the moves before it left.
    left = {move.source: after.get(move.source, Count(move.source)) for move in moves}
    for move in moves:
        moved = Apply("min", (_asked(move), left[move.source]))
        if size_of(moved) > limits.EXPANDED_TERMS:
            raise LimitError(f"the moves of one event pass the limit of {limits.EXPANDED_TERMS:,} terms in SBML")
        left[move.source] = subtract(left[move.source], moved)
        after[move.source] = subtract(after.get(move.source, Count(move.source)), moved)
        after[move.target] = add(after.get(move.target, Count(move.target)), moved)
    return after


def _asked(move: Move) -> Expr:
    """How many are to be moved: a whole number, but for the ODE."""
    asked = multiply(divide(move.amount, Number(100.0)), Count(move.source)) if move.percent else move.amount
    if isinstance(asked, Number) and asked.value.is_integer():
        return asked
    rounded = Apply("floor", (add(asked, Number(0.5)),))
    return Apply("if", (Apply(">", (Parameter(DISCRETE), ZERO)), rounded, asked))
