"""The expression tree. A `let` is shared by all that use it, so walk trees with `fold` or `nodes`."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

T = TypeVar("T")

UNARY_FUNCTIONS = ("exp", "log", "log10", "sqrt", "abs", "floor", "ceil", "sin", "cos", "tanh")
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")


@dataclass(frozen=True)
class Number:
    value: float


@dataclass(frozen=True)
class Pi:
    pass


@dataclass(frozen=True)
class Parameter:
    name: str


@dataclass(frozen=True)
class Count:
    """The number of individuals in a compartment."""

    name: str


@dataclass(frozen=True)
class Population:
    """The built-in `N`."""


@dataclass(frozen=True)
class Time:
    pass


@dataclass(frozen=True)
class Degree:
    pass


@dataclass(frozen=True)
class Neighbours:
    """`n(...)` over distinct compartments."""

    names: tuple[str, ...]


@dataclass(frozen=True)
class Share:
    names: tuple[str, ...]


@dataclass(frozen=True)
class Pairs:
    first: str
    second: str


@dataclass(frozen=True)
class Named:
    """A use of a `let` or of an observable, with its definition."""

    name: str
    body: "Expr"


@dataclass(frozen=True)
class Apply:
    """An operation.

    "+", "*", "min" and "max" take two or more arguments, from left to right; `a - b` is `a + neg(b)`.
    "/", "^", "and", "or" and the COMPARISONS take two; "neg", "not" and the UNARY_FUNCTIONS one; "if" three.
    """

    op: str
    args: tuple["Expr", ...]


Expr = Number | Pi | Parameter | Count | Population | Time | Degree | Neighbours | Share | Pairs | Named | Apply
NEIGHBOUR_TERMS = (Neighbours, Share, Degree)


def apply(op: str, *args: Expr) -> Apply:
    """An operation in the form the parser gives it: a sum or product that starts with its like is one chain."""
    first = args[0]
    if op in ("+", "*") and isinstance(first, Apply) and first.op == op:
        return Apply(op, first.args + args[1:])
    return Apply(op, args)


def children(node: Expr) -> tuple[Expr, ...]:
    if isinstance(node, Apply):
        return node.args
    return (node.body,) if isinstance(node, Named) else ()


def fold(expression: Expr, visit: Callable[[Expr, list[T]], T]) -> T:
    """Call `visit(node, results of its children)` once for each node, leaves first."""
    done: dict[int, T] = {}
    for node in nodes(expression):
        done[id(node)] = visit(node, [done[id(child)] for child in children(node)])
    return done[id(expression)]


def nodes(expression: Expr) -> Iterator[Expr]:
    """Each node once, after its children."""
    seen: set[int] = set()
    stack = [(expression, False)]
    while stack:
        node, expanded = stack.pop()
        if expanded:
            yield node
        elif id(node) not in seen:
            seen.add(id(node))
            stack.append((node, True))
            stack.extend((child, False) for child in reversed(children(node)))


def contains(expression: Expr, *kinds: type) -> bool:
    return any(isinstance(node, kinds) for node in nodes(expression))
