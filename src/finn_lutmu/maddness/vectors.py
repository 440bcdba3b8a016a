"""64 bytes of numbers as one value in numba, on any processor.

The compiler leaves short loops scalar, and keeps no sum in a register across an outer loop.
Arrays must be contiguous, and `at` is a flat index. Nothing checks bounds.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

VECTOR_BYTES = 64


class _Vector(types.Type):
    def __init__(self, element: Any) -> None:
        self.element, self.lanes = element, 8 * VECTOR_BYTES // element.bitwidth
        super().__init__(f"Vector({element})")


@register_model(_Vector)
class _InRegister(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        element = manager.lookup(vector.element).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    vector = context.get_value_type(_Vector(signature.args[0].dtype))
    return builder.bitcast(builder.gep(array.data, [arguments[1]]), vector.as_pointer())


@intrinsic
def zeros_for(typing: Any, array: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return ir.Constant(context.get_value_type(signature.return_type), None)

    return _Vector(array.dtype)(array), generate


@intrinsic
def load(typing: Any, array: Any, at: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, arguments), align=1)

    return _Vector(array.dtype)(array, types.int64), generate


@intrinsic
def store(typing: Any, array: Any, at: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _pointer(context, builder, signature, arguments), align=1)

    return types.void(array, types.int64, _Vector(array.dtype)), generate


@intrinsic
def add(typing: Any, first: Any, second: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        whole = isinstance(first.element, types.Integer)
        return (builder.add if whole else builder.fadd)(*arguments)

    return first(first, first), generate


def _lanes(builder: Any, vector: Any, places: range) -> Any:
    chosen = ir.Constant(ir.VectorType(ir.IntType(32), len(places)), list(places))
    return builder.shuffle_vector(vector, vector, chosen)


@intrinsic
def pair_products(typing: Any, first: Any, second: Any) -> Any:
    """The products of two int16 vectors, added in pairs, as int32: one instruction on x86."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wide = ir.VectorType(ir.IntType(32), first.lanes)
        products = builder.mul(*(builder.sext(vector, wide) for vector in arguments))
        halves = (_lanes(builder, products, range(start, first.lanes, 2)) for start in (0, 1))
        return builder.add(*halves)

    return _Vector(types.int32)(_Vector(types.int16), _Vector(types.int16)), generate


@intrinsic
def sum_of_difference(typing: Any, first: Any, second: Any) -> Any:
    """Of two integer vectors. It is right even if they have overflowed, as long as it fits."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = builder.sub(*arguments)
        while half := vector.type.count // 2:
            halves = (_lanes(builder, vector, range(start, start + half)) for start in (0, half))
            vector = builder.add(*halves)
        return builder.extract_element(vector, ir.IntType(32)(0))

    return first.element(first, first), generate
