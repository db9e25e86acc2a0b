"""Reactions and rate rules, as rules.

An SBML rate may have either sign, and ours may not. So a law that can go negative becomes a `<->`, with the same net
flow: its two terms where it is a difference, and otherwise its positive and negative parts.
"""

import dataclasses
from collections import Counter
from collections.abc import Sequence
from typing import Any

from mastereq._base import limits
from mastereq._exchange.sbml.algebra import (
    ONE,
    ZERO,
    add,
    cancel,
    divide,
    factors_of,
    fraction,
    multiply,
    negative,
    number,
    parts_by_sign,
)
from mastereq._exchange.sbml.document import Refusal, title_of
from mastereq._exchange.sbml.knowledge import Knowledge
from mastereq._exchange.sbml.laws import MOST_REACTANTS, matches
from mastereq._exchange.sbml.names import DISCRETE
from mastereq._exchange.sbml.signs import never_negative, split_difference, stops_without, when_empty
from mastereq._exchange.sbml.symbols import Symbols
from mastereq._model.arithmetic import evaluate, whole
from mastereq._model.expression import Apply, Count, Expr, Named, Number, Parameter
from mastereq._model.model import Event, Rule, Side

Terms = list[tuple[str, Expr]]


class RuleMaker:
    def __init__(self, symbols: Symbols, events: list[Event]) -> None:
        self.symbols = symbols
        self.notes: list[str] = []
        self.unstopped: list[str] = []
        self._known = Knowledge(symbols, events)

    def from_reaction(self, reaction: Any) -> list[Rule]:
        symbols, label = self.symbols, self.symbols.names[reaction.getId()]
        rate = multiply(symbols.scale, symbols.formula(reaction, reaction.getKineticLaw().getMath()))
        left, right = (
            self._terms(parts, reaction) for parts in (reaction.getListOfReactants(), reaction.getListOfProducts())
        )
        before, after = self._whole_side(left), self._whole_side(right)
        if before is not None and after is not None:
            rules = self._rules(label, before, after, rate, reaction.getReversible())
            if not rules:
                self.notes.append(f"Reaction {label} changes no count, so it has no rule.")
            elif self._may_overdraw(Rule(before, after, rate), rules):
                self.unstopped.append(label)
            return rules
        self.notes.append(
            f"Reaction {label} does not change counts by fixed whole numbers, so each species has its own rule. "
            "The ODE is the same, but in a simulation they change one by one."
        )
        changes = [(name, negative(count)) for name, count in left] + right
        return [rule for name, count in changes for rule in self._flow(f"{label}_{name}", name, multiply(count, rate))]

    def _may_overdraw(self, reaction: Rule, rules: list[Rule]) -> bool:
        """Whether the law, which SBML never stops, could take from a species that has run out."""
        for name in {name for rule in rules for name, change in rule.changes.items() if change < 0}:
            parts = split_difference(when_empty(reaction.rate, name), self._known)
            if parts is None or parts[reaction.changes[name] > 0] != ZERO:
                return True
        return False

    def from_rate_rule(self, name: str, flow: Expr) -> list[Rule]:
        return self._flow(f"{name}_change", name, flow)

    def flow_of(self, rule: Any) -> tuple[str, Expr]:
        """The count that a rate rule changes, and how fast."""
        symbols, identifier = self.symbols, rule.getVariable()
        name, flow = symbols.names[identifier], symbols.to_stored(identifier, symbols.formula(rule, rule.getMath()))
        if symbols.is_concentration(identifier):
            # The rule is for the concentration, so the amount also grows with the volume.
            volume = symbols.elements[identifier].getCompartment()
            if growth := symbols.rated.get(volume):
                relative = divide(symbols.formula(growth, growth.getMath()), symbols.value(volume))
                flow = add(flow, multiply(symbols.stored(identifier), relative))
            elif isinstance(symbols.stored(volume), Named):
                message = f"{title_of(rule)} is for a concentration in a volume that an assignment rule changes"
                raise Refusal(rule, f"{message}, which .meq cannot say")
        return name, flow

    def _flow(self, label: str, name: str, rate: Expr) -> list[Rule]:
        if halves := self.symbols.halves.get(name):
            parts = zip(halves, self._by_sign(label, rate), strict=True)
            return [Rule((), ((half, 1),), part, label) for half, part in parts]
        return self._rules(label, (), ((name, 1),), rate, reversible=True)

    def _terms(self, references: Any, reaction: Any) -> Terms:
        """Each species that the reaction changes, and by how much."""
        symbols, terms = self.symbols, []
        for reference in references:
            species = symbols.element(reference.getSpecies(), reaction)
            if not symbols.is_species(species.getId()):
                raise Refusal(reaction, f"{title_of(reaction)} changes `{species.getId()}`, which is no species")
            if symbols.reacts(species.getId()):
                factor = species.getConversionFactor() or symbols.model.getConversionFactor()
                conversion = symbols.value(symbols.element(factor, species).getId()) if factor else ONE
                terms.append((symbols.names[species.getId()], multiply(self._stoichiometry(reference), conversion)))
        return terms

    def _stoichiometry(self, reference: Any) -> Expr:
        symbols, identifier = self.symbols, reference.getId()
        if reference.isSetStoichiometryMath() and reference.getStoichiometryMath().isSetMath():
            return symbols.formula(reference, reference.getStoichiometryMath().getMath())
        if any(
            identifier in given for given in (symbols.assigned, symbols.rated, symbols.started, symbols.set_by_events)
        ):
            return symbols.value(identifier)
        return number(reference.getStoichiometry()) if reference.isSetStoichiometry() else ONE

    def _whole_side(self, terms: Terms) -> Side | None:
        tally: Counter[str] = Counter()
        for name, stoichiometry in terms:
            count = (
                whole(evaluate(stoichiometry, self.symbols.values)) if self.symbols.is_fixed(stoichiometry) else None
            )
            if count is None or name in self.symbols.halves or not 0 <= count <= limits.STOICHIOMETRY:
                return None
            tally[name] += count
        return tuple((name, count) for name, count in tally.items() if count)

    def _rules(self, label: str, left: Side, right: Side, rate: Expr, reversible: bool) -> list[Rule]:
        rate = cancel(rate, self.symbols.units)
        parts: tuple[Expr, Expr] | None
        if never_negative(rate, lambda node: self._known(node) or _spares_reactants(node, left)):
            parts = rate, ZERO
        else:
            parts = split_difference(rate, self._known) if reversible else None
        forward, back = parts or self._by_sign(label, rate)
        left, right = _without_idle(left, right, [rate] if parts is None else parts)
        if back == ZERO:
            return [self._rule(label, left, right, forward)] if left or right else []
        if forward == ZERO:
            return [self._rule(label, right, left, back)] if left or right else []
        reverse = dataclasses.replace(self._rule(label, right, left, back), reverse=True)
        return [self._rule(label, left, right, forward), reverse] if left or right else []

    def _by_sign(self, label: str, rate: Expr) -> tuple[Expr, Expr]:
        name = self.symbols.names.fresh(f"{label}_net")
        self.symbols.lets[name] = rate
        return parts_by_sign(Named(name, rate))

    def _rule(self, label: str, left: Side, right: Side, rate: Expr) -> Rule:
        """With the rate for each match where the law counts the matches, and as a total otherwise."""
        above, below = factors_of(rate := cancel(rate, self.symbols.units))
        # In a law from elsewhere, A (A - 1) / 2 holds for the ODE too, where our own count of matches would not.
        most = MOST_REACTANTS if self.symbols.values.get(DISCRETE) == 0 else 1
        if any(count > most for _, count in left):
            return Rule(left, right, rate, label, total=True)
        ways, orders = factors_of(matches(left)) if left else ([], [])
        if Counter(ways) - Counter(above) or Counter(orders) - Counter(below):
            return Rule(left, right, rate, label, total=True)
        for factors, counted in ((above, ways), (below, orders)):
            for factor in counted:
                factors.remove(factor)
        return Rule(left, right, fraction(above, below), label)


def _without_idle(left: Side, right: Side, rates: Sequence[Expr]) -> tuple[Side, Side]:
    """A rule waits for all on its left, but a law need not: so a catalyst that the law can do without is dropped."""
    shared = Counter(dict(left)) & Counter(dict(right))
    idle = Counter({name: n for name, n in shared.items() if not all(stops_without(rate, name) for rate in rates)})
    return tuple((Counter(dict(left)) - idle).items()), tuple((Counter(dict(right)) - idle).items())


def _spares_reactants(node: Expr, left: Side) -> bool:
    """Whether this is `A - 1` in the law of a reaction that takes two of `A`, or the like."""
    match node:
        case Apply("+", (Count(name), Apply("neg", (Number(taken),)))):
            return taken < dict(left).get(name, 0)
        case Apply("+", (Count(), Apply("neg", (taken,)))):
            return Parameter(DISCRETE) in factors_of(taken)[0]
    return False
