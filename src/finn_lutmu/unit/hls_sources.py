"""The files of one unit's Vitis HLS project."""

import math
from importlib import resources
from typing import Any

import numpy as np

from finn_lutmu.eda.templates import render
from finn_lutmu.unit import layout
from finn_lutmu.unit.definition import Encoder, Rescale, Unit
from finn_lutmu.unit.resources import resolve_ram_style, rom_ports
from finn_lutmu.unit.shape import UnitShape
from finn_lutmu.unit.source_files import checked_name, checked_part

_PACKAGE = "finn_lutmu.custom_op_hls"
_SLICE_BITS = 36  # a block RAM port; slicing also keeps table words far below ap_uint's limit
_STORAGE = {"distributed": "lutram", "block": "bram"}


def _initialiser(array: np.ndarray) -> str:
    if array.ndim == 1:
        return "{" + ",".join(map(str, array.tolist())) + "}"
    return "{" + ",\n".join(map(_initialiser, array)) + "}"


def _table_slices(unit: Unit, shape: UnitShape, ports: int, per_slice: int) -> np.ndarray:
    """(memories, slices, ports * rows): the lanes of one memory lie end to end."""
    tables = layout.lane_tables(unit, shape).astype(np.uint64)
    padded = np.pad(tables, ((0, -shape.lanes % ports), (0, 0), (0, -shape.columns % per_slice)))
    entries = padded.reshape(len(padded) // ports, ports * tables.shape[1], -1, per_slice)
    places = np.arange(per_slice, dtype=np.uint64) * np.uint64(shape.table_bits)
    return (entries << places).sum(axis=3, dtype=np.uint64).transpose(0, 2, 1)


def _table_values(unit: Unit, shape: UnitShape) -> dict[str, Any]:
    ports, per_slice = rom_ports(shape), _SLICE_BITS // shape.table_bits
    return {
        "ports": ports,
        "per_slice": per_slice,
        "output_bias": layout.output_bias(unit, shape),
        "output_shift": unit.finish.shift if isinstance(unit.finish, Rescale) else 0,
        "constants": _initialiser(layout.finish_constants(unit, shape)),
        "table": _initialiser(_table_slices(unit, shape, ports, per_slice)),
    }


def parameter_files(unit: Encoder, shape: UnitShape) -> dict[str, str]:
    taps, bounds = layout.taps(unit, shape), layout.bounds(unit, shape)
    if isinstance(unit, Unit):
        values = _table_values(unit, shape)
    else:
        values = {"zero_codes": _initialiser(layout.zero_codes(unit, shape))}
    text = render(
        _PACKAGE,
        "params.hpp.j2",
        shape=shape,
        tap_steps=len(taps),
        tree_steps=len(bounds),
        inverts_top_bit=layout.inverts_top_bit(unit),
        taps=_initialiser(taps),
        bounds=_initialiser(bounds.transpose(1, 2, 0)),
        **values,
    )
    return {"params.hpp": text}


def cpp_files(name: str, shape: UnitShape) -> dict[str, str]:
    """The kernel, its top function and the test bench."""
    widest = max(shape.input_width, shape.output_width, 1024)
    top = render(
        _PACKAGE,
        "top.cpp.j2",
        name=checked_name(name),
        shape=shape,
        ap_int_max_w=min(8191, 2 ** math.ceil(math.log2(widest))),
        storage=_STORAGE[resolve_ram_style(shape)],
        dual_port=rom_ports(shape) == 2,
    )
    copied = {
        file: resources.files(_PACKAGE).joinpath(file).read_text(encoding="utf-8")
        for file in ("lutmu.hpp", "testbench.cpp")
    }
    return {f"top_{name}.cpp": top, **copied}


def tcl_files(name: str, part: str, clock_ns: float, directives: list[str]) -> dict[str, str]:
    script = render(
        _PACKAGE,
        "synthesis.tcl.j2",
        name=checked_name(name),
        part=checked_part(part),
        clock_ns=float(clock_ns),
        directives=directives,
    )
    return {f"hls_syn_{name}.tcl": script}
