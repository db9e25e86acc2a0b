"""Our expressions as MathML, which tells numbers from truth values."""

from collections.abc import Callable
from typing import Any

import libsbml

from mastereq._exchange.sbml.algebra import ONE, ZERO
from mastereq._model import expression as ex
from mastereq._model.expression import Apply, Expr, Number

_LOGIC = {"and": libsbml.AST_LOGICAL_AND, "or": libsbml.AST_LOGICAL_OR, "not": libsbml.AST_LOGICAL_NOT}
_COMPARISONS = {
    "<": libsbml.AST_RELATIONAL_LT,
    "<=": libsbml.AST_RELATIONAL_LEQ,
    ">": libsbml.AST_RELATIONAL_GT,
    ">=": libsbml.AST_RELATIONAL_GEQ,
    "==": libsbml.AST_RELATIONAL_EQ,
    "!=": libsbml.AST_RELATIONAL_NEQ,
}
_ARITHMETIC = {
    "+": libsbml.AST_PLUS,
    "neg": libsbml.AST_MINUS,
    "*": libsbml.AST_TIMES,
    "/": libsbml.AST_DIVIDE,
    "^": libsbml.AST_FUNCTION_POWER,
    "log": libsbml.AST_FUNCTION_LN,
    "ceil": libsbml.AST_FUNCTION_CEILING,
    **{
        name: getattr(libsbml, f"AST_FUNCTION_{name.upper()}")
        for name in ("exp", "abs", "floor", "sin", "cos", "tanh", "min", "max")
    },
}


class MathWriter:
    """`id_of` gives the SBML id of a count, a parameter, a `let` or `N`."""

    def __init__(self, id_of: Callable[[Expr], str]) -> None:
        self._id_of = id_of

    def number(self, node: Expr) -> Any:
        match node:
            case Number(value):
                written = _node(libsbml.AST_REAL)
                written.setValue(int(value) if abs(value) < 2**31 and value == int(value) else float(value))
                return written
            case ex.Pi():
                return _node(libsbml.AST_CONSTANT_PI)
            case ex.Time():
                return _named(libsbml.AST_NAME_TIME, "time")
            case Apply(op, args):
                return self._operation(op, args)
        return _named(libsbml.AST_NAME, self._id_of(node))

    def truth(self, node: Expr) -> Any:
        if isinstance(node, Apply) and node.op in _LOGIC:
            return _node(_LOGIC[node.op], *map(self.truth, node.args))
        if isinstance(node, Apply) and node.op in _COMPARISONS:
            return _node(_COMPARISONS[node.op], *map(self.number, node.args))
        return self.truth(Apply("!=", (node, ZERO)))

    def _operation(self, op: str, args: tuple[Expr, ...]) -> Any:
        match op, args:
            case "if", (condition, yes, no):
                return _node(libsbml.AST_FUNCTION_PIECEWISE, self.number(yes), self.truth(condition), self.number(no))
            case "+", (first, Apply("neg", (taken,))):
                return _node(libsbml.AST_MINUS, self.number(first), self.number(taken))
            case "sqrt", _:
                return _node(libsbml.AST_FUNCTION_ROOT, *map(self.number, (Number(2.0), *args)))
            case "log10", _:
                return _node(libsbml.AST_FUNCTION_LOG, *map(self.number, (Number(10.0), *args)))
        if op in _ARITHMETIC:
            return _node(_ARITHMETIC[op], *map(self.number, args))
        return self._operation("if", (Apply(op, args), ONE, ZERO))


def _node(kind: int, *children: Any) -> Any:
    node = libsbml.ASTNode(kind)
    for child in children:
        node.addChild(child)
    return node


def _named(kind: int, name: str) -> Any:
    node = _node(kind)
    node.setName(name)
    return node
