"""A model with neighbours as one without, which has the same mean field. It is what SBML can hold."""

import dataclasses
import math
from collections import Counter

from mastereq._base import limits
from mastereq._base.errors import LimitError
from mastereq._model import expression as ex
from mastereq._model.arithmetic import operate
from mastereq._model.expression import Apply, Expr, Number
from mastereq._model.model import Model, Rule, Side, Start
from mastereq._space import Mixed
from mastereq._theory.mean_field import total_rate, with_random_bonds
from mastereq._theory.tables import Average, placeholder
from mastereq._theory.trees import plus, power, rewrite, times

_LOCAL = (*ex.NEIGHBOUR_TERMS, ex.Pairs)


def mean_field_model(model: Model) -> Model:
    return dataclasses.replace(
        model,
        space=Mixed(),
        start=Start(model.start.counts),
        lets=tuple((name, body) for name, body in model.lets if not ex.contains(body, *_LOCAL)),
        observables=tuple(
            (name, with_random_bonds(body, model.space) if ex.contains(body, ex.Pairs) else body)
            for name, body in model.observables
        ),
        rules=tuple(_averaged(rule, model) for rule in model.rules if rule.changes),
    )


def _averaged(rule: Rule, model: Model) -> Rule:
    if not rule.bond and not ex.contains(rule.rate, *_LOCAL):
        return rule
    rate = rewrite(
        total_rate(rule, model), lambda node: _written_out(node, rule) if isinstance(node, Average) else node
    )
    if ex.fold(rate, lambda _, sizes: 1 + sum(sizes)) > limits.EXPANDED_TERMS:
        raise _too_long(rule)
    return Rule(_tallied(rule.left), _tallied(rule.right), rate, rule.label, total=True, reverse=rule.reverse)


def _tallied(side: Side) -> Side:
    return tuple(Counter(name for name, count in side for _ in range(count)).items())


def _written_out(average: Average, rule: Rule) -> Expr:
    """The sum, over every neighbourhood, of its chance times the rate there."""
    if average.rows > limits.EXPANDED_TERMS:
        raise _too_long(rule)
    chances, held = average.args[: len(average.groups)], average.args[len(average.groups) :]
    known: dict[Expr, Expr] = {placeholder(index): part for index, part in enumerate(held)}
    counted = {node for node in ex.nodes(average.body) if isinstance(node, ex.Neighbours)}
    terms = []
    for degree, counts, log_weight in zip(*(column.tolist() for column in average.table), strict=True):
        if log_weight > math.log(1e300):
            raise _too_long(rule)
        known[ex.Degree()] = Number(float(degree))
        for term in counted:
            inside = (count for count, group in zip(counts, average.groups, strict=True) if group[0] in term.names)
            known[term] = Number(float(sum(inside)))
        rate = rewrite(average.body, lambda node: _folded(node) if isinstance(node, Apply) else known.get(node, node))
        powers = (power(chance, Number(float(count))) for chance, count in zip(chances, counts, strict=True))
        terms.append(times(Number(float(f"{math.exp(log_weight):.14g}")), rate, *powers))
    return plus(*terms)


def _folded(node: Apply) -> Expr:
    numbers = [arg.value for arg in node.args if isinstance(arg, Number)]
    if len(numbers) == len(node.args):
        return Number(operate(node.op, numbers))
    if node.op == "if" and isinstance(node.args[0], Number):
        return node.args[1] if node.args[0].value else node.args[2]
    return node


def _too_long(rule: Rule) -> LimitError:
    return LimitError(
        f"the mean field of `{rule.title}` is a sum over neighbourhoods that passes the limit of "
        f'{limits.EXPANDED_TERMS:,} terms; export it with fewer neighbours, as in --space "mixed(1000, neighbours = 4)"'
    )
