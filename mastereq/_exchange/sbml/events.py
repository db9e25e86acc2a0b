"""SBML events, as `at` and `when`."""

import dataclasses
import math
from typing import Any

from mastereq._exchange.sbml.algebra import ZERO, parts_by_sign
from mastereq._exchange.sbml.document import Refusal, title_of
from mastereq._exchange.sbml.symbols import Symbols
from mastereq._model.arithmetic import evaluate
from mastereq._model.expression import Apply, Count, Expr, Named, Parameter, Time
from mastereq._model.model import Event, SetCount, SetParameter

Setting = SetCount | SetParameter
_TURNED = {"<": ">", "<=": ">=", "==": "=="}


def priority_of(event: Any, symbols: Symbols) -> float:
    if not event.isSetPriority() or not event.getPriority().isSetMath():
        return -math.inf
    priority = symbols.formula(event, event.getPriority().getMath())
    if not symbols.is_fixed(priority):
        raise Refusal(event, f"{title_of(event)} has a priority that changes, which .meq cannot say")
    return evaluate(priority, symbols.values)


def read_event(event: Any, symbols: Symbols) -> list[Event]:
    """None, one, or two: a condition that already holds at the start may fire there as well as later."""
    trigger = event.getTrigger()
    assignments = [assignment for assignment in event.getListOfEventAssignments() if assignment.isSetMath()]
    if trigger is None or not trigger.isSetMath() or not assignments:
        return []
    actions = tuple(action for assignment in assignments for action in _settings(assignment, event, symbols))
    condition = symbols.formula(event, trigger.getMath())
    may_fire_at_start = event.getLevel() > 2 and not trigger.getInitialValue()
    if moment := _moment(condition, symbols):
        comparison, time = moment
        value = evaluate(time, symbols.values)
        # After `time > 4`, the output at 4 still shows the state before. Only a parameter can change unseen.
        strict = comparison == ">"
        unseen = all(isinstance(action, SetParameter) for action in actions) and not symbols.observables
        if value >= 0 and (unseen if strict else value > 0 or may_fire_at_start):
            return [Event("at", time, actions)]
    events = [Event("when", condition, actions)]
    if may_fire_at_start and evaluate(symbols.formula(event, trigger.getMath(), at_start=True), symbols.values):
        events.insert(0, Event("at", ZERO, actions))
    return events


def join_simultaneous(events: list[tuple[Event, bool]]) -> list[Event]:
    """Our events see what earlier ones did. Those that must read the values from their trigger time become one."""
    joined: list[Event] = []
    places: dict[tuple[str, Expr], int] = {}
    for event, reads_at_trigger in events:
        place = places.setdefault((event.kind, event.trigger), len(joined)) if reads_at_trigger else len(joined)
        if place == len(joined):
            joined.append(event)
        else:
            actions = {a.name: a for a in joined[place].actions + event.actions if isinstance(a, Setting)}
            joined[place] = dataclasses.replace(event, actions=tuple(actions.values()))
    return joined


def _moment(condition: Expr, symbols: Symbols) -> tuple[str, Expr] | None:
    """The comparison and the time, if the condition only says that a fixed time has come."""
    match condition:
        case Apply(">" | ">=" | "==" as op, (Time(), time)) if symbols.is_fixed(time):
            return op, time
        case Apply("<" | "<=" | "==" as op, (time, Time())) if symbols.is_fixed(time):
            return _TURNED[op], time
    return None


def _settings(assignment: Any, event: Any, symbols: Symbols) -> list[Setting]:
    identifier = assignment.getVariable()
    element = symbols.element(identifier, event)
    changed = {other.getVariable() for other in event.getListOfEventAssignments()}
    if symbols.is_concentration(identifier) and element.getCompartment() in changed:
        message = f"{title_of(event)} sets the concentration of `{identifier}` and its volume at once"
        raise Refusal(event, f"{message}, which .meq cannot say")
    value = symbols.to_stored(identifier, symbols.formula(event, assignment.getMath()))
    if halves := symbols.halves.get(symbols.names[identifier]):
        return list(map(SetCount, halves, parts_by_sign(value)))
    match symbols.stored(identifier):
        case Count(name):
            return [SetCount(name, value)]
        case Parameter(name) | Named(_, Parameter(name)) if identifier not in symbols.assigned:
            return [SetParameter(name, value)]
    raise Refusal(event, f"{title_of(event)} sets `{identifier}`, which a rule or a kinetic law defines")
