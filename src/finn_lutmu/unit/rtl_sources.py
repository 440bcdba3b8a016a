"""The files of one unit's RTL project."""

from functools import cache
from importlib import resources
from pathlib import Path
from typing import NamedTuple

import numpy as np

from finn_lutmu.unit import layout
from finn_lutmu.unit.core import (
    PACKAGE,
    Bounds,
    Core,
    Parameters,
    Term,
    bits_of,
    cycle_list,
    literal,
    offset_finish,
    threshold_finish,
)
from finn_lutmu.unit.definition import Encoder, Rescale, Unit
from finn_lutmu.unit.lowering import Lowering
from finn_lutmu.unit.shape import UnitShape
from finn_lutmu.unit.sums import Operand
from finn_lutmu.unit.verilog import concatenation

_CELL_MODELS = "lutmu_cell_models.sv"
_TAP_BITS = 16


def _folder() -> Path:
    return Path(str(resources.files(PACKAGE)))


def library_files() -> list[Path]:
    """The hand-written modules, which all units share. The package comes first."""
    files = (file for file in _folder().glob("*.sv") if file.name != _CELL_MODELS)
    return sorted(files, key=lambda file: (not file.stem.endswith("_pkg"), file.name))


def library() -> dict[str, str]:
    return {file.name: file.read_text(encoding="utf-8") for file in library_files()}


def cell_models() -> dict[str, str]:
    """Models of AMD's primitives, for simulation only."""
    return {_CELL_MODELS: (_folder() / _CELL_MODELS).read_text(encoding="utf-8")}


class _Codes(NamedTuple):
    """The outputs of lutmu_codes.sv."""

    encoded: str
    fresh: str
    leaves: str


def _constant_comparators(core: Core, encoder: Encoder, shape: UnitShape) -> str:
    """The bits of all codes, where each level of each tree has a comparator to itself."""
    bits, signed = shape.input_bits, layout.inverts_top_bit(encoder)

    @cache
    def reached(place: int, bound: int) -> str:
        value = [f"in_data[{place * bits + bit}]" for bit in range(bits)]
        return core.at_least(value, bound, core.target.amd, inverts_top=signed)

    pairs = layout.level_comparisons(encoder).reshape(-1, 2).tolist()
    return core.wire(len(pairs), concatenation([reached(*pair) for pair in pairs]))


def _encoders(core: Core, encoder: Encoder, lowering: Lowering) -> _Codes:
    shape = lowering.shape
    taps, word = layout.taps(encoder, shape), "in_data"
    inputs: Parameters = {"WORD_INPUTS": shape.inputs // shape.beats}
    if shape.has_constant_splits:
        word = _constant_comparators(core, encoder, shape)
        taps, inputs = np.arange(taps.size).reshape(taps.shape), {"WORD_INPUTS": taps.size}
    elif shape.input_bits > 1:
        bounds = layout.bounds(encoder, shape).swapaxes(0, 1)
        if shape.by_level:  # each level as a tree of one node
            by_level = bounds[:, :, 2 ** np.arange(shape.depth) - 1].swapaxes(1, 2)
            bounds = by_level.reshape(-1, bounds.shape[1], 1)
        inputs |= {
            "INPUT_BITS": shape.input_bits,
            "SIGNED_INPUT": int(layout.inverts_top_bit(encoder)),
            "TREE_PERIOD": bounds.shape[1],
            "SEARCH_DEPTH": bounds.shape[2].bit_length(),
            "CYCLES": cycle_list(lowering.encoder_cycles),
            "SEARCHES": len(bounds),
            "BOUNDS": Bounds(bounds, shape.input_bits),
        }
    codes = _Codes(core.wire(1), core.wire(1), core.array(shape.depth, shape.lanes))
    sizes = {
        "S": shape.S,
        "E": shape.E,
        "RESULT_STEPS": shape.S if isinstance(encoder, Unit) else 1,
        "LANES": shape.lanes,
        "INPUT_WORDS": shape.beats,
        "TREE_DEPTH": shape.depth,
        "TAP_PERIOD": len(taps),
        "TAPS": literal(taps.transpose(1, 2, 0), _TAP_BITS),
    }
    ports = {port: port for port in ("in_valid", "in_ready", "has_room", "claim")}
    core.clocked("lutmu_codes", {**sizes, **inputs}, in_data=word, **ports, **codes._asdict())
    return codes


def _code_word(core: Core, encoder: Encoder, shape: UnitShape, codes: _Codes) -> str:
    """Each code root bit first, and inverted in the bits that are set in the code of zero."""
    zero_codes = layout.zero_codes(encoder, shape).T
    masks = bits_of(zero_codes, shape.depth)[..., ::-1].reshape(len(zero_codes), -1)
    mask = literal(masks, 1)
    if len(masks) > 1:
        step = core.wire((len(masks) - 1).bit_length())
        ports = {"enable": codes.encoded, "value": step, "last": core.wire(1)}
        core.clocked("lutmu_counter", {"COUNT": len(masks)}, **ports)
        # As a constant, so that the masks share LUTs with the inversion.
        mask = f"{core.constants(masks)}[{step}]"
    levels = range(shape.depth)[::-1]
    bits = [f"{codes.leaves}[{lane}][{bit}]" for lane in range(shape.lanes) for bit in levels]
    return f"{concatenation(bits)} ^ {mask}"


def _tables(core: Core, unit: Unit, lowering: Lowering, codes: _Codes) -> list[list[Term]]:
    """The entries of each column."""
    shape, tiles = lowering.shape, lowering.shape.S * lowering.shape.E
    addressed, tile = core.wire(1), core.wire(max(1, (tiles - 1).bit_length()))
    held = core.array(shape.depth, shape.lanes)
    core.clocked(
        "lutmu_replay",
        {"S": shape.S, "E": shape.E, "LANES": shape.lanes, "TREE_DEPTH": shape.depth},
        in_valid=codes.encoded,
        fresh=codes.fresh,
        leaves=codes.leaves,
        out_valid=addressed,
        tile=tile,
        codes=held,
    )
    columns: list[list[Term]] = [[] for _ in range(shape.columns)]
    entries = layout.lane_tables(unit, shape)
    cycles = lowering.rows_ready.cycles - lowering.address_cycles
    for lanes, rom in lowering.tables:
        # The lanes that share a ROM take turns, a block of leaves each.
        contents = np.zeros((tiles, len(lanes), shape.leaves, rom.width), np.uint8)
        addresses = []
        for port, lane in enumerate(lanes):
            kept = np.arange(shape.table_bits) < lowering.widths[lane][:, None]
            bits = bits_of(entries[lane], shape.table_bits)[:, kept]
            contents[:, port, :, : bits.shape[1]] = bits.reshape(tiles, shape.leaves, -1)
            upper = [f"1'b{port}"] * (len(lanes) > 1) + [tile] * (tiles > 1)
            addresses.append(concatenation([f"{held}[{lane}]", *upper]))
        rows = core.rom(rom, contents.reshape(rom.rows, -1), addresses, addressed, cycles)
        for lane, row in zip(lanes, rows, strict=True):
            start = 0
            for terms, width in zip(columns, lowering.widths[lane].tolist(), strict=True):
                terms += [Term(Operand(0, width), f"{row}[{start}+:{width}]")] * bool(width)
                start += width
    return columns


def _finish(unit: Unit, lowering: Lowering) -> tuple[Parameters, int, np.ndarray]:
    """The parameters of lutmu_finish.sv, the bits of its sums, and what each sum starts from."""
    shape, bias = lowering.shape, layout.output_bias(unit.finish)
    constants = layout.finish_constants(unit, shape).transpose(0, 2, 1)
    bits, starts = shape.accumulator_bits, np.zeros(shape.columns, int)
    if isinstance(unit.finish, Rescale):
        offsets = offset_finish(constants[..., 0], bits, shape.output_bits, unit.finish.shift)
        return offsets, bits, starts
    if lowering.decides:
        return offset_finish(np.full((shape.columns, 1), bias), 1, shape.output_bits), 1, starts
    if shape.starts_at_threshold:
        # A sum that starts its threshold short of a power of two has the answer as its top bit.
        thresholds = constants.ravel()
        reach = max(thresholds.max(), (unit.largest_sums + 1 - thresholds).max())
        top = int(reach - 1).bit_length()
        starts, constants, bits = 2**top - thresholds, np.full_like(constants, 2**top), top + 1
    return threshold_finish(constants, bits, bias, shape.output_depth), bits, starts


def parameter_files(name: str, unit: Encoder, shape: UnitShape) -> dict[str, str]:
    """The generated sources of a unit or an encoder, by file name."""
    lowering = Lowering(shape)
    core = Core(name, shape.input_width, shape.columns, shape.output_bits, shape.target)
    codes, places = _encoders(core, unit, lowering), lowering.queue.places
    if not isinstance(unit, Unit):
        return core.files(_code_word(core, unit, shape, codes), codes.encoded, places)
    if shape.input_bits == 1:
        unit = layout.without_encoders(unit)
    columns, back = _tables(core, unit, lowering, codes), lowering.back_end
    thresholds = layout.finish_constants(unit, shape)[:, 0, 0].tolist()
    parts = [
        core.sum(plan, terms, back.sum_cycles, threshold)
        for plan, terms, threshold in zip(lowering.sums, columns, thresholds, strict=True)
    ]
    finish, bits, starts = _finish(unit, lowering)
    cycles = back.sum_cycles - lowering.encoder_cycles[-1]
    sums = core.accumulate(parts, bits, codes.encoded, cycles, shape.S, starts)
    return core.finish(finish, back, *sums)
