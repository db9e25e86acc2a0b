"""An imported model, laid out for a person to edit."""

import re
import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from mastereq._base.errors import printable
from mastereq._exchange.sbml.algebra import ZERO
from mastereq._exchange.sbml.names import DISCRETE
from mastereq._language.printer import event_text, expression_text, rule_lines
from mastereq._model.expression import Apply, Expr, Named, Parameter
from mastereq._model.model import RESERVED, Event, Move, Rule

_WIDTH = 100
_LONGEST_DESCRIPTION = 600


@dataclass(frozen=True)
class Draft:
    """`start` names every compartment. `rules` has a group for each reaction, and `titles` the long names."""

    name: str
    description: list[str]
    start: dict[str, Expr]
    parameters: dict[str, Expr]
    lets: dict[str, Expr]
    observables: dict[str, Expr]
    rules: list[list[Rule]]
    events: list[Event]
    titles: dict[str, str]
    notes: list[str]

    @property
    def declared(self) -> set[str]:
        return {*self.start, *self.parameters, *self.lets, *self.observables}

    def expressions(self) -> Iterator[Expr]:
        for definitions in (self.start, self.parameters, self.lets, self.observables):
            yield from definitions.values()
        yield from (rule.rate for group in self.rules for rule in group)
        for event in self.events:
            yield event.trigger
            yield from (action.value for action in event.actions if not isinstance(action, Move))


def draft_text(draft: Draft) -> str:
    used = {name for expression in draft.expressions() for name in _names_in(expression)}
    # SBML says nothing of outputs, but what a rule defines and nothing uses can only be one.
    outputs = {name: body for name, body in draft.lets.items() if name not in used}
    name = draft.name if draft.name.isidentifier() and draft.name.lower() not in RESERVED else f'"{draft.name}"'
    parameters = {name: body for name, body in draft.parameters.items() if name != DISCRETE or name in used}
    blocks = [
        [*_comment(draft.description), f"model {name}", *_listed("compartments", dict.fromkeys(draft.start), draft)],
        _comment(draft.notes),
        _listed("parameters", parameters, draft),
        _listed("initial", {name: amount for name, amount in draft.start.items() if amount != ZERO}, None),
        [_titled(f"let {_entry(n, body)}", n, draft) for n, body in draft.lets.items() if n not in outputs],
        [_titled(line, group[0].label or "", draft) for group in draft.rules for line in rule_lines(tuple(group))],
        [event_text(event) for event in draft.events],
        [_titled(f"observe {_entry(n, body)}", n, draft) for n, body in (draft.observables | outputs).items()],
    ]
    return "\n\n".join("\n".join(block) for block in blocks if block) + "\n"


def _names_in(node: Expr) -> Iterator[str]:
    if isinstance(node, Parameter | Named):
        yield node.name
    elif isinstance(node, Apply):
        for argument in node.args:
            yield from _names_in(argument)


def _comment(paragraphs: list[str]) -> list[str]:
    short = (textwrap.shorten(text, _LONGEST_DESCRIPTION, placeholder=" ...") for text in paragraphs)
    return [f"# {printable(line)}" for text in dict.fromkeys(short) for line in textwrap.wrap(text, _WIDTH)]


def _entry(name: str, body: Expr | None) -> str:
    return name if body is None else f"{name} = {expression_text(body)}"


def _titled(line: str, name: str, draft: Draft) -> str:
    """The line, with the long name as a comment if that says more than the id."""
    title = " ".join(draft.titles.get(name, "").split())
    says_more = re.sub(r"[\W_]", "", title).lower() not in ("", name.replace("_", "").lower())
    return f"{line}  # {printable(title[:_WIDTH])}" if says_more else line


def _listed(word: str, entries: Mapping[str, Expr | None], titles_from: Draft | None) -> list[str]:
    """Several entries to a line, but one with a long name has a line of its own."""
    lines: list[str] = []
    for name, body in entries.items():
        entry = _entry(name, body)
        line = _titled(f"{word} {entry}", name, titles_from) if titles_from else f"{word} {entry}"
        if lines and "#" not in lines[-1] + line and len(lines[-1]) + len(entry) < _WIDTH:
            lines[-1] += f", {entry}"
        else:
            lines.append(line)
    return lines
