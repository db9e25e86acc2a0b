"""Recognising rates that are sums over neighbours, and signs that can be seen at a glance."""

from collections.abc import Mapping

from mastereq._model import expression as ex
from mastereq._model.arithmetic import evaluate
from mastereq._model.expression import Expr

# The part of a rate that each neighbour in a compartment adds; under None, the part that needs no neighbour.
Terms = dict[str | None, Expr]


def is_local(expression: Expr) -> bool:
    return ex.contains(expression, *ex.NEIGHBOUR_TERMS)


def linear_terms(rate: Expr) -> Terms | None:
    """The rate as a + b n(A) + c n(B) + ..., or None if it is not of that form."""
    return ex.fold(rate, _combine)


def _combine(node: Expr, args: list[Terms | None]) -> Terms | None:
    parts = [terms for terms in args if terms is not None]
    if len(parts) < len(args) or isinstance(node, ex.Share | ex.Degree):
        return None
    if isinstance(node, ex.Neighbours):
        return dict.fromkeys(node.names, ex.Number(1))
    local = [index for index, terms in enumerate(parts) if list(terms) != [None]]
    if not local:
        return {None: node}
    if not isinstance(node, ex.Apply):
        return parts[0]
    if node.op == "+":
        keys = dict.fromkeys(key for terms in parts for key in terms)
        return {key: ex.Apply("+", tuple(terms[key] for terms in parts if key in terms)) for key in keys}
    if (node.op == "*" and len(local) == 1) or (node.op in ("neg", "/") and local == [0]):
        before, after = node.args[: local[0]], node.args[local[0] + 1 :]
        return {key: ex.Apply(node.op, (*before, term, *after)) for key, term in parts[local[0]].items()}
    return None


def is_never_negative(expression: Expr, fixed: Mapping[str, float]) -> bool:
    """True only if that is plain from its form. `fixed` holds the parameters that no event changes."""

    def visit(node: Expr, args: list[tuple[bool, bool]]) -> tuple[bool, bool]:
        """Whether it is never negative, and whether it is constant."""
        if isinstance(node, ex.Parameter):
            return fixed.get(node.name, -1) >= 0, node.name in fixed
        if not args:
            return not isinstance(node, ex.Number) or node.value >= 0, isinstance(node, ex.Number | ex.Pi)
        signs, is_constant = [sign for sign, _ in args], all(constant for _, constant in args)
        op = node.op if isinstance(node, ex.Apply) else "+"
        if op in ("+", "*", "/", "min", "floor", "ceil", "tanh"):
            plain = all(signs)
        else:
            by_form = {"max": any(signs), "if": all(signs[1:]), "^": signs[0]}
            plain = by_form.get(op, op not in ("neg", "log", "log10", "sin", "cos"))
        return plain or (is_constant and evaluate(node, fixed) >= 0), is_constant

    return ex.fold(expression, visit)[0]
