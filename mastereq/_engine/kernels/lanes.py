"""Eight 64-bit words as one value, on which `+ ^ | << >>` act all at once. The result is the same on any processor."""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from mastereq._engine.kernels.structs import element

LANES = 8
_VECTOR = ir.VectorType(ir.IntType(64), LANES)


class _LanesType(types.Type):
    pass


@register_model(_LanesType)
class _Vector(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_LANES = _LanesType("Lanes")


def _define(operation: Any, instruction: str) -> None:
    """The right operand is lanes too, or one word for all of them."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left, right = args
        if right.type != _VECTOR:
            right = _VECTOR(None)
            for lane in range(LANES):
                right = builder.insert_element(right, args[1], ir.IntType(32)(lane))
        return getattr(builder, instruction)(left, right)

    type_callable(operation)(lambda _: lambda left, right: _LANES if left == _LANES else None)
    lower_builtin(operation, _LanesType, types.Any)(generate)


_define(operator.add, "add")
_define(operator.xor, "xor")
_define(operator.or_, "or_")
_define(operator.lshift, "shl")
_define(operator.rshift, "lshr")


@intrinsic
def load_lanes(typing: Any, words: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(builder.bitcast(element(context, builder, words, *args), _VECTOR.as_pointer()), align=8)

    return _LANES(words, types.int64), generate


@intrinsic
def store_lanes(typing: Any, words: Any, index: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = builder.bitcast(element(context, builder, words, *args[:2]), _VECTOR.as_pointer())
        builder.store(args[2], address, align=8)
        return context.get_dummy_value()

    return types.none(words, types.int64, _LANES), generate
