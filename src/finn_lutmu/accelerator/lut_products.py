"""A folded exact layer's products in LUTs: small tables of partial products, and adders."""

from collections import Counter
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from finn_lutmu.accelerator.products import ANY_WIDTH, Array, Factors, Products, slices
from finn_lutmu.unit import roms
from finn_lutmu.unit.compressor import LUT_INPUTS
from finn_lutmu.unit.core import Core, Term, bits_of
from finn_lutmu.unit.resources import Parts, sum_parts
from finn_lutmu.unit.sums import Operand, plan_sum
from finn_lutmu.unit.verilog import concatenation


class _Partial(NamedTuple):
    """The product of some bits of an input and some bits of a weight, less its least value."""

    input: Operand
    weight: Operand
    values: tuple[int, ...]  # that these bits of a weight stand for; 0 where they never occur

    @property
    def largest(self) -> int:
        return (2**self.input.bits - 1) * max(map(abs, self.values))

    def operand(self, lanes: int) -> Operand:
        return Operand(self.input.shift + self.weight.shift, (lanes * self.largest).bit_length())

    def rows(self, lanes: int) -> int:
        return 2 ** (lanes * (self.input.bits + self.weight.bits))

    def table(self, lanes: int) -> np.ndarray:
        """The sum over so many lanes. Each lane's address has the input below the weight."""
        products = np.outer(self.values, np.arange(2**self.input.bits))
        one = (products - products.min(axis=1, keepdims=True)).ravel()
        table = one
        for _ in range(lanes - 1):
            table = np.add.outer(table, one).ravel()
        return table


def _partials(factors: Factors, input_bits: int, weight_bits: int) -> list[_Partial]:
    """The top slice of a weight takes its sign, which leaves the others as they are stored."""
    stored, partials = factors.stored(factors.weights), []
    *lower, top = slices(factors.weight_bits, weight_bits)
    for weight in (*lower, top):
        occurs = np.isin(np.arange(2**weight.bits), stored >> weight.shift & 2**weight.bits - 1)
        offset = factors.offset >> weight.shift if weight == top else 0
        values = tuple((occurs * ((np.arange(2**weight.bits) << factors.shift) - offset)).tolist())
        partials += [_Partial(x, weight, values) for x in slices(factors.input_bits, input_bits)]
    return [partial for partial in partials if partial.largest]


@cache
def _cheapest_partials(factors: Factors, amd: bool) -> tuple[list[_Partial], int]:
    """The partial products, and the lanes whose partial products share one ROM."""

    def cost(option: tuple[list[_Partial], int]) -> float:
        partials, lanes = option
        sizes = [(partial.rows(lanes), partial.operand(lanes).bits) for partial in partials]
        adder = 0.5 if amd else 1.1  # LUTs for each bit
        return sum(roms.lut_rom(*size, amd).luts + adder * size[1] for size in sizes) / lanes

    options = []
    for x, w in product(range(1, min(5, factors.input_bits) + 1), range(1, 6)):
        top = slices(factors.weight_bits, w)[-1]
        if w <= factors.weight_bits and x + w <= LUT_INPUTS and factors.offset % 2**top.shift == 0:
            partials = _partials(factors, x, w)
            options += [(partials, lanes) for lanes in range(1, LUT_INPUTS // (x + w) + 1)]
    return min(options, key=cost)


class LutProducts(Products):
    """Partial products are looked up in small ROMs, and all go into their column's sum."""

    def __init__(self, factors: Factors, array: Array) -> None:
        super().__init__(factors, array)
        self._partials, self._lanes = _cheapest_partials(factors, array.target.amd)
        whole, rest = divmod(array.simd, self._lanes)
        groups = [(lanes, n) for lanes, n in ((self._lanes, whole), (rest, 1)) if lanes and n]
        self._roms = {(partial, lanes): n for partial in self._partials for lanes, n in groups}
        operands = Counter[Operand]()
        for (partial, lanes), count in self._roms.items():
            operands[partial.operand(lanes)] += count
        target, readers = array.target, len(self._partials) * (1 if array.depthwise else array.pe)
        looked_up = target.after(array.start, target.spread(2 * readers) + target.luts())
        self._plan = plan_sum(tuple(sorted(operands.items())), ANY_WIDTH, target, looked_up)
        self.ready = self._plan.ready

    def parts(self) -> Parts:
        amd, pe = self._array.target.amd, self._array.pe
        luts = sum(
            count * roms.lut_rom(partial.rows(lanes), partial.operand(lanes).bits, amd).luts
            for (partial, lanes), count in self._roms.items()
        )
        parts = sum_parts([self._plan], pe)
        parts["cells" if amd else "partial_product"] += pe * luts
        return parts

    def bases(self, weights: np.ndarray) -> np.ndarray:
        stored, bases = self._factors.stored(weights), np.zeros(weights.shape[1], np.int64)
        for x, weight, values in self._partials:
            least = np.minimum(values, 0) * (2**x.bits - 1) << x.shift + weight.shift
            bases -= least[stored >> weight.shift & 2**weight.bits - 1].sum(axis=0)
        return bases

    def write(self, core: Core, inputs: str, weights: str, cycles: int) -> list[str]:
        tables = {(p, n): bits_of(p.table(n), p.operand(n).bits) for p, n in self._roms}
        sums = []
        for column in range(self._array.pe):
            terms = []
            for partial, (first, lanes) in product(
                self._partials, slices(self._array.simd, self._lanes)
            ):
                address = []
                for lane in range(first, first + lanes):
                    address.append(self._input(inputs, lane, column, *partial.input))
                    address.append(self._weight(weights, lane, column, *partial.weight))
                row = core.look_up(tables[partial, lanes], concatenation(address))
                terms.append(Term(partial.operand(lanes), row))
            sums.append(core.sum(self._plan, terms, cycles))
        return sums
