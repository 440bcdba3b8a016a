"""The files of one unit's RTL project."""

from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np
from qonnx.core.datatype import DataType

from finn_lutmu.eda import streams
from finn_lutmu.eda.templates import render
from finn_lutmu.unit import layout
from finn_lutmu.unit.definition import Encoder, Rescale, Unit
from finn_lutmu.unit.resources import resolve_ram_style, rom_ports, unit_queue
from finn_lutmu.unit.shape import UnitShape
from finn_lutmu.unit.source_files import checked_name

_PACKAGE = "finn_lutmu.custom_op_rtl"
_LITERAL_BITS = 1024  # tools limit the length of a number, but not of a concatenation
_TAP_BITS = 16


def library_files() -> list[Path]:
    """The hand-written modules, which all units share."""
    return sorted(Path(str(resources.files(_PACKAGE))).glob("*.sv"))


def library() -> dict[str, str]:
    return {file.name: file.read_text(encoding="utf-8") for file in library_files()}


def literal(values: np.ndarray, bits: int) -> str:
    """A Verilog constant of `bits` for each value, with the first value lowest."""
    flat, count = values.ravel(), _LITERAL_BITS // bits
    pieces = [
        f"{len(piece) * bits}'h{streams.pack(piece, DataType[f'UINT{bits}'], len(piece))[0]}"
        for piece in np.split(flat, range(count, len(flat), count))
    ]
    return "{" + ",\n      ".join(reversed(pieces)) + "}"


def search_literal(bounds: np.ndarray, bits: int) -> str:
    """(ways, sets, nodes level by level) in the order of lutmu_search's BOUNDS."""
    level_starts = 2 ** np.arange(1, bounds.shape[2].bit_length()) - 1
    levels = [level.reshape(len(bounds), -1) for level in np.split(bounds, level_starts, axis=2)]
    return literal(np.concatenate(levels, axis=1), bits + 1)


def wrapper(
    name: str,
    module: str,
    input_widths: list[int],
    output_widths: list[int],
    parameters: dict[str, Any],
) -> str:
    """A module with FINN's port names around one of ours."""
    return render(
        _PACKAGE,
        "wrapper.v.j2",
        name=checked_name(name),
        module=module,
        inputs=[(f"in{place}_V", width) for place, width in enumerate(input_widths)],
        outputs=[(f"out{place}_V", width) for place, width in enumerate(output_widths)],
        parameters=parameters,
    )


def rom_text(values: np.ndarray, bits: int, per_row: int) -> str:
    """A file for $readmemh."""
    digits = -(-per_row * bits // 4)
    return "".join(
        f"{row[-digits:]}\n" for row in streams.pack(values, DataType[f"UINT{bits}"], per_row)
    )


def as_search_tree(thresholds: np.ndarray, levels: int, never: int) -> np.ndarray:
    """(..., steps) -> (..., nodes): a tree whose leaf is the number of thresholds reached."""
    padded = np.full((*thresholds.shape[:-1], 2**levels - 1), never)
    padded[..., : thresholds.shape[-1]] = np.sort(thresholds)
    strides = 2 ** np.arange(levels, 0, -1)
    return np.concatenate([padded[..., stride // 2 - 1 :: stride] for stride in strides], axis=-1)


def _finish_parameters(unit: Unit, shape: UnitShape) -> dict[str, Any]:
    constants, bits = layout.finish_constants(unit, shape), shape.accumulator_bits
    if isinstance(unit.finish, Rescale):
        offsets = literal(constants, shape.output_bits)
        return {"SUM_BITS": bits, "OUTPUT_SHIFT": unit.finish.shift, "OFFSETS": offsets}
    starts = np.zeros(shape.columns, int)
    if shape.starts_at_threshold:
        # A sum that starts its threshold short of a power of two has the answer as its top bit.
        thresholds = constants.ravel()
        reach = max(thresholds.max(), (unit.largest_sums + 1 - thresholds).max())
        top = max(int(reach - 1).bit_length(), shape.table_bits - 1)
        starts, constants, bits = 2**top - thresholds, np.full_like(constants, 2**top), top + 1
    levels, by_pass = shape.threshold_steps.bit_length(), constants.transpose(0, 2, 1)
    if shape.output_depth == 1:
        tree = as_search_tree(by_pass, levels, 2**bits)
    else:
        tree = np.concatenate([by_pass[i::levels, :, : 2**i] for i in range(levels)], axis=2)
    return {
        "SUM_BITS": bits,
        "SEARCH_LEVELS": levels,
        "CODE_BITS": shape.output_depth,
        "OUTPUT_BIAS": layout.output_bias(unit, shape),
        "STARTS": literal(starts, bits),
        "THRESHOLDS": search_literal(tree, bits),
    }


def _rom_files(name: str, unit: Unit, shape: UnitShape) -> dict[str, str]:
    """A line for each row. The lanes that share a ROM take turns, a block of leaves each."""
    tables = layout.lane_tables(unit, shape).reshape(shape.lanes, -1, shape.leaves, shape.columns)
    ports = rom_ports(shape)
    firsts = range(0, shape.lanes, ports)
    return {
        f"{name}_table_{index:0{len(str(len(firsts) - 1))}}.dat": rom_text(
            tables[first : first + ports].swapaxes(0, 1), shape.table_bits, shape.columns
        )
        for index, first in enumerate(firsts)
    }


def _encoder_parameters(encoder: Encoder, shape: UnitShape) -> dict[str, Any]:
    taps, bounds = layout.taps(encoder, shape), layout.bounds(encoder, shape)
    by_tree = bounds.swapaxes(0, 1)
    if shape.by_level:  # each level as a tree of one node
        by_level = by_tree[:, :, 2 ** np.arange(shape.depth) - 1].swapaxes(1, 2)
        by_tree = by_level.reshape(-1, len(bounds), 1)
    return {
        "S": shape.S,
        "LANES": shape.lanes,
        "INPUT_WORDS": shape.beats,
        "WORD_INPUTS": shape.inputs // shape.beats,
        "INPUT_BITS": shape.input_bits,
        "SIGNED_INPUT": int(layout.inverts_top_bit(encoder)),
        "TREE_DEPTH": shape.depth,
        "TAP_PERIOD": len(taps),
        "TREE_PERIOD": len(bounds),
        "ONE_BOUND_A_LEVEL": int(shape.by_level),
        "TAPS": literal(taps.transpose(1, 2, 0), _TAP_BITS),
        "BOUNDS": search_literal(by_tree, shape.input_bits),
        "OUTPUT_PLACES": unit_queue(shape).places,
    }


def parameter_files(
    name: str, unit: Encoder, shape: UnitShape, folder: str = "."
) -> dict[str, str]:
    """The wrapper, and the memory files that it expects to find in `folder`."""
    widths = [shape.input_width], [shape.output_width]
    if not isinstance(unit, Unit):
        zero_codes = literal(layout.zero_codes(unit, shape), shape.depth)
        parameters = {**_encoder_parameters(unit, shape), "ZERO_CODES": zero_codes}
        return {f"{name}.v": wrapper(name, "lutmu_encoder", *widths, parameters)}
    if shape.input_bits == 1:
        unit = layout.without_encoders(unit)
    roms = _rom_files(name, unit, shape)
    parameters = {
        "E": shape.E,
        "COLUMNS": shape.columns,
        **_encoder_parameters(unit, shape),
        "TABLE_BITS": shape.table_bits,
        "ROM_PORTS": rom_ports(shape),
        "BLOCK_RAM": int(resolve_ram_style(shape) != "distributed"),
        # Vivado's synthesis has no string functions to make these names with.
        "ROM_FILES": "{" + ",\n      ".join(f'"{folder}/{file}"' for file in reversed(roms)) + "}",
        "OUTPUT_BITS": shape.output_bits,
        **_finish_parameters(unit, shape),
    }
    return {f"{name}.v": wrapper(name, "lutmu", *widths, parameters), **roms}
