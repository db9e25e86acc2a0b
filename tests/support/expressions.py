"""Random expressions over A, B, N, t and k, each as text and as a plain Python function."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, field

from hypothesis import strategies as st


@dataclass(frozen=True)
class Expression:
    text: str
    value: Callable = field(repr=False)


OPERATORS = {
    **{"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, "^": math.pow},
    **{"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge, "==": operator.eq, "!=": operator.ne},
    **{"and": lambda a, b: bool(a and b), "or": lambda a, b: bool(a or b)},
}
FUNCTIONS = {
    name: getattr(math, name) for name in ("exp", "log", "log10", "sqrt", "floor", "ceil", "sin", "cos", "tanh")
}
FUNCTIONS |= {"abs": abs, "-": operator.neg, "not ": operator.not_}


def _applied(template, function, *parts):
    def value(names):
        result = float(function(*(part.value(names) for part in parts)))
        if not abs(result) < 1e12:
            raise OverflowError
        return result

    return Expression(template.format(*(part.text for part in parts)), value)


def _choice(condition, yes, no):
    text = f"if({condition.text}, {yes.text}, {no.text})"
    return Expression(text, lambda names: (yes if condition.value(names) else no).value(names))


def _grown(parts):
    return st.one_of(
        st.builds(lambda op, a, b: _applied(f"({{}} {op} {{}})", OPERATORS[op], a, b), _key(OPERATORS), parts, parts),
        st.builds(lambda op, a, b: _applied(f"({{}} {op} {{}})", OPERATORS[op], a, b), _key("+-*/^"), parts, parts),
        st.builds(lambda name, a: _applied(f"({name}({{}}))", FUNCTIONS[name], a), _key(FUNCTIONS), parts),
        st.builds(lambda f, a, b: _applied(f"{f.__name__}({{}}, {{}})", f, a, b), _key([min, max]), parts, parts),
        st.builds(_choice, parts, parts, parts),
    )


def _key(choices):
    return st.sampled_from(list(choices))


_names = _key("ABNtkAB").map(lambda name: Expression(name, lambda names: float(names[name])))
_numbers = _key([0.0, 1.0, 2.0, 3.0, 0.5, 0.001]).map(lambda number: Expression(repr(number), lambda _: number))
expressions = st.recursive(_names | _numbers, _grown, max_leaves=8)


def plain_value(expression, names):
    """None where Python finds it undefined or huge."""
    try:
        return expression.value(names)
    except (ArithmeticError, ValueError):
        return None
