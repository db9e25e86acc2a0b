"""Which names of an imported model can never be negative."""

from collections.abc import Iterable, Mapping

from mastereq._exchange.sbml.signs import never_negative, when_empty
from mastereq._exchange.sbml.symbols import Symbols
from mastereq._model.arithmetic import evaluate
from mastereq._model.expression import Count, Expr, Named, Parameter, Time
from mastereq._model.model import Event, SetCount, SetParameter


class Knowledge:
    """Takes every count but those in `doubted` for never negative, and fixed parameters at their present values."""

    def __init__(self, symbols: Symbols, events: Iterable[Event], doubted: Iterable[str] = ()) -> None:
        self._symbols = symbols
        self._answers = dict.fromkeys(doubted, False)
        self._assigned: dict[str, list[Expr]] = {}
        for action in (action for event in events for action in event.actions if isinstance(action, SetParameter)):
            self._assigned.setdefault(action.name, []).append(action.value)

    def __call__(self, node: Expr) -> bool:
        """Whether the node is known, as a whole, never to be negative."""
        if isinstance(node, Count):
            return self._answers.get(node.name, True)
        if self._symbols.is_fixed(node):
            return evaluate(node, self._symbols.values) >= 0
        if not isinstance(node, Parameter | Named):
            return isinstance(node, Time)
        if node.name not in self._answers:
            self._answers[node.name] = False  # while it is being worked out
            if isinstance(node, Named):
                self._answers[node.name] = never_negative(node.body, self)
            else:
                # An event such as k = k / 2 keeps the sign that k had.
                bodies = [self._symbols.parameters[node.name], *self._assigned.get(node.name, ())]
                self._answers[node.name] = all(never_negative(b, lambda n: n == node or self(n)) for b in bodies)
        return self._answers[node.name]


def may_turn_negative(
    symbols: Symbols, start: Mapping[str, Expr], flows: Mapping[str, Expr], events: list[Event]
) -> set[str]:
    """The counts that start or are set below zero, and those whose rate rule (in `flows`) may not stop at zero."""
    settings = [(a.name, a.value) for event in events for a in event.actions if isinstance(a, SetCount)]
    fixed = [(name, value) for name, value in (*start.items(), *settings) if symbols.is_fixed(value)]
    found = {name for name, value in fixed if evaluate(value, symbols.values) < 0}
    at_zero = {name: when_empty(flow, name) for name, flow in flows.items()}
    while True:
        known = Knowledge(symbols, events, found)
        more = {name for name, flow in at_zero.items() if name not in found and not never_negative(flow, known)}
        if not more:
            return found
        found |= more
