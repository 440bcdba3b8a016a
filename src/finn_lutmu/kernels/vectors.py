"""SIMD vectors for numba's kernels, on any processor. `+`, `-`, `*` and `^` work on them.

The compiler leaves short loops scalar, and keeps no sum in a register across an outer loop, so
the kernels say what a vector is themselves. Arrays must be contiguous, `at` is a flat index, and
a count of lanes must be a constant. Nothing checks bounds.
"""

import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import config, njit, types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model


def _compiles_for(*features: str) -> bool:
    stated = config.CPU_FEATURES
    if stated is None:
        stated = "" if config.CPU_NAME else binding.get_host_cpu_features().flatten()
    return {f"+{feature}" for feature in features} <= set(stated.split(","))


HAS_AVX2 = _compiles_for("avx2")
HAS_AVX512 = _compiles_for("avx512bw")
HAS_VNNI = _compiles_for("avx512bw", "avx512vnni")
HAS_BFLOAT16 = _compiles_for("avx512bf16")
BYTE_SUM = np.int32 if HAS_VNNI else np.int16  # what `add_products` adds into
_CACHE_LINE = 64
_PAIR_PRODUCTS = {  # by the lanes and their bits
    (32, 8): "avx2.pmadd.ub.sw",
    (16, 16): "avx2.pmadd.wd",
    (64, 8): "avx512.pmaddubs.w.512",
    (32, 16): "avx512.pmaddw.d.512",
}


class _Vector(types.Type):
    def __init__(self, element: Any, lanes: int) -> None:
        self.element, self.lanes = element, lanes
        super().__init__(f"Vector({lanes} x {element})")


@register_model(_Vector)
class _InRegister(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        element = manager.lookup(vector.element).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _pointer(context: Any, builder: Any, signature: Any, arguments: Any, to: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.bitcast(builder.gep(array.data, [arguments[1]]), to.as_pointer())


def _lanes(builder: Any, vector: Any, places: Iterable[int], more: Any = None) -> Any:
    places = list(places)
    chosen = ir.Constant(ir.VectorType(ir.IntType(32), len(places)), places)
    return builder.shuffle_vector(vector, vector if more is None else more, chosen)


def _repeated(builder: Any, value: Any, count: int) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, 1), None)
    return _lanes(builder, builder.insert_element(empty, value, ir.IntType(32)(0)), [0] * count)


def _pairs_added(builder: Any, vector: Any) -> Any:
    return builder.add(*(_lanes(builder, vector, range(i, vector.type.count, 2)) for i in (0, 1)))


def _call(builder: Any, instruction: str, result: Any, *operands: Any) -> Any:
    kind = ir.FunctionType(result, [operand.type for operand in operands])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.{instruction}")
    return builder.call(function, operands)


def _multiply_pairs(builder: Any, first: Any, second: Any) -> Any:
    """Multiply bytes or int16 on x86, and add each pair into a lane twice as wide."""
    count, width = first.type.count, first.type.element.width
    if count * width > 256 and not HAS_AVX512:
        halves = [
            _multiply_pairs(builder, *(_lanes(builder, v, part) for v in (first, second)))
            for part in (range(count // 2), range(count // 2, count))
        ]
        return _lanes(builder, halves[0], range(count // 2), halves[1])
    result = ir.VectorType(ir.IntType(2 * width), count // 2)
    return _call(builder, _PAIR_PRODUCTS[count, width], result, first, second)


@njit(inline="always")
def aligned_zeros(count: int, kind: Any) -> np.ndarray:
    """Scratch memory that starts on a cache line. A store across two takes twice as long."""
    spare = np.zeros(count + _CACHE_LINE, kind)
    start = -np.int64(spare.ctypes.data) % _CACHE_LINE // spare.itemsize
    return spare[start : start + count]


@intrinsic(prefer_literal=True)
def filled(typing: Any, value: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _repeated(builder, arguments[0], lanes.literal_value)

    return _Vector(value, lanes.literal_value)(value, lanes), generate


@intrinsic(prefer_literal=True)
def load(typing: Any, array: Any, at: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        return builder.load(_pointer(context, builder, signature, arguments, vector), align=1)

    return _Vector(array.dtype, lanes.literal_value)(array, types.int64, lanes), generate


@intrinsic(prefer_literal=True)
def load_repeated(typing: Any, array: Any, at: Any, count: Any, lanes: Any) -> Any:
    """A vector filled with copies of the `count` elements at this place."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = ir.IntType(count.literal_value * array.dtype.bitwidth)
        value = builder.load(_pointer(context, builder, signature, arguments, word), align=1)
        words = _repeated(builder, value, lanes.literal_value // count.literal_value)
        return builder.bitcast(words, context.get_value_type(signature.return_type))

    return _Vector(array.dtype, lanes.literal_value)(array, types.int64, count, lanes), generate


@intrinsic
def store(typing: Any, array: Any, at: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = _pointer(context, builder, signature, arguments, arguments[2].type)
        builder.store(arguments[2], pointer, align=1)

    return types.void(array, types.int64, _Vector(array.dtype, vector.lanes)), generate


@intrinsic
def add_to(typing: Any, array: Any, at: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = _pointer(context, builder, signature, arguments, arguments[2].type)
        add = builder.add if isinstance(array.dtype, types.Integer) else builder.fadd
        builder.store(add(builder.load(pointer, align=1), arguments[2]), pointer, align=1)

    return types.void(array, types.int64, _Vector(array.dtype, vector.lanes)), generate


@intrinsic
def joined(typing: Any, first: Any, second: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _lanes(builder, arguments[0], range(2 * first.lanes), arguments[1])

    return _Vector(first.element, 2 * first.lanes)(first, first), generate


@intrinsic
def widened(typing: Any, vector: Any, kind: Any) -> Any:
    """Integers as wider integers, or as floats. `kind` is a NumPy type."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if isinstance(kind.instance_type, types.Float):
            convert = builder.sitofp if vector.element.signed else builder.uitofp
        else:
            convert = builder.sext if vector.element.signed else builder.zext
        return convert(arguments[0], context.get_value_type(signature.return_type))

    return _Vector(kind.instance_type, vector.lanes)(vector, kind), generate


@intrinsic
def as_uint8(typing: Any, vector: Any) -> Any:
    """Floats from 0 to below 256, rounded down."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        whole = builder.fptosi(arguments[0], ir.VectorType(ir.IntType(32), vector.lanes))
        return builder.trunc(whole, context.get_value_type(signature.return_type))

    return _Vector(types.uint8, vector.lanes)(vector), generate


@intrinsic
def permuted(typing: Any, vector: Any, places: Any) -> Any:
    """`vector[places]`, for int32 places."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = arguments[0]
        for lane in map(ir.IntType(32), range(vector.lanes)):
            place = builder.extract_element(arguments[1], lane)
            value = builder.extract_element(arguments[0], place)
            result = builder.insert_element(result, value, lane)
        return result

    return vector(vector, places), generate


@intrinsic
def magnitude(typing: Any, vector: Any) -> Any:
    """Of a float32 vector."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        words = ir.VectorType(ir.IntType(32), vector.lanes)
        unsigned = ir.Constant(words, [2**31 - 1] * vector.lanes)
        bits = builder.and_(builder.bitcast(arguments[0], words), unsigned)
        return builder.bitcast(bits, arguments[0].type)

    return vector(vector), generate


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    """The sum of a float vector's lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = arguments[0]
        while (half := values.type.count // 2) > 0:
            halves = (_lanes(builder, values, range(start, start + half)) for start in (0, half))
            values = builder.fadd(*halves)
        return builder.extract_element(values, ir.IntType(32)(0))

    return vector.element(vector), generate


@intrinsic
def maximum(typing: Any, first: Any, second: Any) -> Any:
    """Of two float vectors."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *arguments), *arguments)

    return first(first, first), generate


@intrinsic
def greater_bits(typing: Any, first: Any, second: Any) -> Any:
    """An integer whose bit i says whether lane i of the first float vector is the greater."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered(">", *arguments), ir.IntType(first.lanes))
        return builder.zext(bits, ir.IntType(64))

    return types.int64(first, first), generate


@intrinsic
def add_products(typing: Any, sums: Any, unsigned: Any, signed: Any) -> Any:
    """Add the products of bytes to `sums`, a vector of `BYTE_SUM` that is as long in bits. Each
    lane takes the products that lie in its place. With VNNI there must be 64 bytes.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        totals, *factors = arguments
        if HAS_VNNI:
            words = (builder.bitcast(factor, totals.type) for factor in factors)
            return _call(builder, "avx512.vpdpbusd.512", totals.type, totals, *words)
        if HAS_AVX2:
            return builder.add(totals, _multiply_pairs(builder, *factors))
        wide = ir.VectorType(ir.IntType(16), signed.lanes)
        products = builder.mul(builder.zext(factors[0], wide), builder.sext(factors[1], wide))
        return builder.add(totals, _pairs_added(builder, products))

    operands = (_Vector(kind, signed.lanes) for kind in (types.uint8, types.int8))
    return sums(sums, *operands), generate


@intrinsic
def word_sums(typing: Any, sums: Any) -> Any:
    """What `add_products` has gathered from each four bytes, as int32."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = arguments[0]
        if HAS_VNNI:
            return values
        if HAS_AVX2:
            return _multiply_pairs(builder, values, ir.Constant(values.type, [1] * sums.lanes))
        return _pairs_added(
            builder, builder.sext(values, ir.VectorType(ir.IntType(32), sums.lanes))
        )

    return _Vector(types.int32, sums.lanes * sums.element.bitwidth // 32)(sums), generate


@intrinsic
def run_sums(typing: Any, first: Any, second: Any, third: Any, fourth: Any) -> Any:
    """Four vectors of 8 or 16 integers, each cut into four runs, whose sums make 16 lanes.

    Run r of vector v lands in lane `4 * v + r`.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def halved(left: Any, right: Any) -> Any:
            picks = (range(start, 2 * first.lanes, 2) for start in (0, 1))
            return builder.add(*(_lanes(builder, left, pick, right) for pick in picks))

        pairs = halved(*arguments[:2]), halved(*arguments[2:])
        return (
            halved(*pairs) if first.lanes == 16 else _lanes(builder, pairs[0], range(16), pairs[1])
        )

    return _Vector(first.element, 16)(first, first, first, first), generate


def _define(name: str, *operators: Callable[[Any, Any], Any]) -> None:
    """Make Python's operators call the LLVM instruction of this name."""

    @intrinsic
    def apply(typing: Any, first: Any, second: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            if isinstance(first.element, types.Integer):
                return getattr(builder, name)(*arguments)
            return getattr(builder, f"f{name}")(*arguments, flags=("contract",))

        return first(first, first), generate

    def select(first, second):  # type: ignore[no-untyped-def]  # numba compares the annotations
        return (lambda first, second: apply(first, second)) if isinstance(first, _Vector) else None

    for python_operator in operators:
        overload(python_operator)(select)


_define("add", operator.add, operator.iadd)
_define("sub", operator.sub, operator.isub)
_define("mul", operator.mul)
_define("xor", operator.xor)
