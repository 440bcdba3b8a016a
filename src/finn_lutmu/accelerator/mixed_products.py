"""Divides a folded exact layer's columns between DSPs and LUTs."""

import numpy as np

from finn_lutmu.accelerator.dsp_products import DspProducts, dsp_packing
from finn_lutmu.accelerator.lut_products import LutProducts
from finn_lutmu.accelerator.products import Array, Factors, Products
from finn_lutmu.unit.core import Core
from finn_lutmu.unit.resources import Parts
from finn_lutmu.unit.verilog import concatenation


class MixedProducts(Products):
    """The first columns in DSPs, and the others in LUTs."""

    def __init__(self, factors: Factors, array: Array, first: DspProducts, columns: int) -> None:
        super().__init__(factors, array)
        rest = LutProducts(factors, array._replace(pe=array.pe - columns))
        self._shares = (first, range(columns)), (rest, range(columns, array.pe))
        self.ready = max(first.ready, rest.ready)

    def parts(self) -> Parts:
        return sum((products.parts() for products, _ in self._shares), Parts())

    def bases(self, weights: np.ndarray) -> np.ndarray:
        inputs, pe = len(weights), self._array.pe
        by_pass = weights.reshape(inputs, -1, pe)
        shares = (
            products.bases(by_pass[..., columns].reshape(inputs, -1)).reshape(-1, len(columns))
            for products, columns in self._shares
        )
        return np.hstack(list(shares)).ravel()

    def write(self, core: Core, inputs: str, weights: str, cycles: int) -> list[str]:
        def share(word: str, bits: int, columns: range) -> str:
            starts = (np.arange(self._array.simd) * self._array.pe + columns[0]) * bits
            lanes = [f"{word}[{start}+:{len(columns) * bits}]" for start in starts]
            return core.wire(len(lanes) * len(columns) * bits, concatenation(lanes))

        sums, factors = [], self._factors
        for products, columns in self._shares:
            own = share(inputs, factors.input_bits, columns) if self._array.depthwise else inputs
            sums += products.write(core, own, share(weights, factors.weight_bits, columns), cycles)
        return sums


def folded_products(
    factors: Factors, array: Array, port_bits: int, primitive: bool, max_dsp: int
) -> Products:
    """In DSPs with this wide port as far as they pay and `max_dsp` allows, and else in LUTs."""
    packing = dsp_packing(factors, array, port_bits)
    if packing is None or max_dsp < array.simd:
        return LutProducts(factors, array)
    columns = min(array.pe, max_dsp // array.simd * packing.columns)
    in_dsps = DspProducts(factors, array._replace(pe=columns), packing, primitive)
    return in_dsps if columns == array.pe else MixedProducts(factors, array, in_dsps, columns)
