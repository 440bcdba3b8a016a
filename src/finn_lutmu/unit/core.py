"""Writes the generated module of a layer, from hand-written modules, ROMs and sums."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from finn_lutmu.eda.templates import render
from finn_lutmu.unit import roms, verilog
from finn_lutmu.unit.lowering import BackEnd
from finn_lutmu.unit.source_files import checked_name
from finn_lutmu.unit.sums import Operand, SumPlan
from finn_lutmu.unit.target import Target
from finn_lutmu.unit.verilog import ONE, ZERO, Netlist, concatenation

PACKAGE = "finn_lutmu.custom_op_rtl"
Parameters = dict[str, object]
_LITERAL_BITS = 1024  # tools limit the length of a number, but not of a concatenation
_MOST_ROM_BITS = 2**16  # in one parameter, unless a single bit of each row is more
_CLOCKED = {"clk": "clk", "rst": "rst"}


class Term(NamedTuple):
    """An operand of a sum, and the expression that carries it."""

    operand: Operand
    value: str
    inverted: bool = False  # all bits of the value are to be flipped


def bits_of(values: np.ndarray, bits: int) -> np.ndarray:
    """(...) -> (..., bits), the lowest first. Negative values are in two's complement."""
    return (values.astype(np.int64)[..., None] >> np.arange(bits) & 1).astype(np.uint8)


def _number(bits: np.ndarray) -> int:
    return int.from_bytes(np.packbits(bits, bitorder="little").tobytes(), "little")


def _bit_literal(bits: np.ndarray) -> str:
    flat = bits.ravel()
    pieces = (flat[start : start + _LITERAL_BITS] for start in range(0, len(flat), _LITERAL_BITS))
    numbers = [f"{len(piece)}'h{_number(piece):x}" for piece in pieces]
    return numbers[0] if len(numbers) == 1 else "{" + ",\n      ".join(reversed(numbers)) + "}"


def literal(values: np.ndarray, bits: int) -> str:
    """A Verilog constant of `bits` for each value, with the first value lowest."""
    return _bit_literal(bits_of(values, bits))


def cycle_list(cycles: Sequence[int]) -> str:
    """A value for the CYCLES of lutmu_search.sv."""
    return literal(np.array(cycles), 8)


class Bounds(NamedTuple):
    """A value for the BOUNDS of lutmu_search.sv."""

    values: np.ndarray  # (trees, sets, nodes level by level)
    bits: int  # of what they are compared with

    def declared_as(self, name: str) -> str:
        trees, sets, nodes = self.values.shape
        rows = bits_of(self.values, self.bits + 1)
        patterns = ("'{" + ",\n      ".join(map(_bit_literal, tree)) + "}" for tree in rows)
        kind = f"logic [{nodes - 1}:0][{self.bits}:0] {name}[{trees}][{sets}]"
        return f"localparam {kind} = '{{\n    " + ",\n    ".join(patterns) + "};"


def _as_search_tree(thresholds: np.ndarray, levels: int, never: int) -> np.ndarray:
    """(..., steps) -> (..., nodes): a tree whose leaf is the number of thresholds reached."""
    padded = np.full((*thresholds.shape[:-1], 2**levels - 1), never)
    padded[..., : thresholds.shape[-1]] = np.sort(thresholds)
    strides = 2 ** np.arange(levels, 0, -1)
    return np.concatenate([padded[..., stride // 2 - 1 :: stride] for stride in strides], axis=-1)


def threshold_finish(thresholds: np.ndarray, bits: int, bias: int, depth: int = 1) -> Parameters:
    """Parameters of lutmu_finish.sv, for (columns, passes, steps) thresholds on unsigned sums.

    With a `depth` above 1, that many columns give one code of the next unit.
    """
    levels = thresholds.shape[2].bit_length()
    bounds = np.clip(thresholds, 0, 2**bits).astype(np.int64)
    if depth == 1:
        tree = _as_search_tree(bounds, levels, 2**bits)
    else:
        tree = np.concatenate([bounds[i::levels, :, : 2**i] for i in range(levels)], axis=2)
    return {
        "SUM_BITS": bits,
        "PASSES": thresholds.shape[1],
        "SEARCH_LEVELS": levels,
        "CODE_BITS": depth,
        "OUTPUT_BIAS": bias,
        "SEARCHES": len(tree),
        "THRESHOLDS": Bounds(tree, bits),
    }


def offset_finish(offsets: np.ndarray, bits: int, output_bits: int, shift: int = 0) -> Parameters:
    """Parameters of lutmu_finish.sv, for (columns, passes) offsets on shifted sums."""
    return {
        "SUM_BITS": bits,
        "PASSES": offsets.shape[1],
        "OUTPUT_SHIFT": shift,
        "OFFSETS": literal(offsets, output_bits),
    }


def wrapper(
    name: str,
    module: str,
    input_widths: list[int],
    output_widths: list[int],
    parameters: Parameters,
) -> str:
    """A module with FINN's port names around one of ours."""
    return render(
        PACKAGE,
        "wrapper.v.j2",
        name=checked_name(name),
        module=module,
        inputs=[(f"in{place}_V", width) for place, width in enumerate(input_widths)],
        outputs=[(f"out{place}_V", width) for place, width in enumerate(output_widths)],
        parameters=parameters,
    )


class Core(Netlist):
    """A pipeline between two streams. Its front drives `in_ready` and `claim` from `has_room`."""

    def __init__(self, name: str, input_width: int, columns: int, output_bits: int, target: Target):
        super().__init__()
        self.target, self._top, self._input_width = target, checked_name(name), input_width
        self._columns, self._output_bits = columns, output_bits
        self._sum_modules: dict[tuple[SumPlan, tuple[bool, ...]], str] = {}

    def clocked(self, module: str, parameters: Parameters, **ports: str) -> None:
        parameters = dict(parameters)
        for key, value in parameters.items():
            if isinstance(value, Bounds):  # Verilator takes no array pattern in an instance
                parameters[key] = name = self.name(key)
                self.lines.append(value.declared_as(name))
        self.instance(module, parameters, **_CLOCKED, **ports)

    def array(self, width: int, count: int, values: Sequence[str] = ()) -> str:
        name = self.name("a")
        self.lines.append(f"logic [{width - 1}:0] {name}[{count}];")
        self.lines += (f"assign {name}[{i}] = {width}'({value});" for i, value in enumerate(values))
        return name

    def constants(self, bits: np.ndarray) -> str:
        """A parameter that holds these (rows, width) bits."""
        name, (rows, width) = self.name("C"), bits.shape
        kind = f"logic [{rows - 1}:0][{width - 1}:0]"
        self.lines.append(f"localparam {kind} {name} = {_bit_literal(bits)};")
        return name

    def _paired_luts(self, contents: np.ndarray, address: str) -> str:
        rows, width = contents.shape
        index = self.wire((rows - 1).bit_length(), address)
        inputs = [f"{index}[{place}]" for place in range((rows - 1).bit_length())]
        tables = list(map(_number, contents.T))
        bits = {0: ZERO, 2**rows - 1: ONE}
        different = [table for table in dict.fromkeys(tables) if table not in bits]
        for first in range(0, len(different), 2):
            pair = different[first : first + 2]
            bits |= zip(pair, self.lut(inputs, pair[-1] << 32 | pair[0]), strict=False)
        return self.wire(width, concatenation([bits[table] for table in tables]))

    def look_up(self, contents: np.ndarray, address: str) -> str:
        """A row of these (rows, width) bits, from LUTs and with no register."""
        rows, width = contents.shape
        if self.target.amd and rows <= roms.PAIRED_ROWS:
            return self._paired_luts(contents, address)
        slices, most = [], max(1, _MOST_ROM_BITS // rows)
        for bits in np.split(contents, range(most, width, most), axis=1):
            slices.append(self.wire(bits.shape[1]))
            sizes = {"ROWS": rows, "WIDTH": bits.shape[1], "CONTENTS": _bit_literal(bits)}
            self.instance("lutmu_rom", sizes, address=address, data=slices[-1])
        return slices[0] if len(slices) == 1 else self.wire(width, concatenation(slices))

    def _block_rom(
        self, rom: roms.Rom, contents: np.ndarray, addresses: list[str], read: str, cycles: int
    ) -> list[str]:
        bits, low_bits = (rom.rows - 1).bit_length(), (rom.block_rows - 1).bit_length()
        wires = [self.wire(bits, address) for address in addresses]
        padded = np.pad(contents, ((0, -rom.rows % rom.block_rows), (0, 0)))
        side_by_side = np.hstack(np.split(padded, rom.pieces))
        cuts = range(rom.block_width, side_by_side.shape[1], rom.block_width)
        blocks = []
        for block in np.split(side_by_side, cuts, axis=1):
            width = block.shape[1]
            blocks.append((data := self.wire(len(wires) * width), width))
            sizes = {"PORTS": len(wires), "ADDRESS_BITS": low_bits, "WIDTH": width}
            self.instance(
                "lutmu_block_rom",
                {**sizes, "CONTENTS": _bit_literal(block)},
                clk="clk",
                read=read,
                addresses=concatenation([f"{wire}[{low_bits - 1}:0]" for wire in wires]),
                data=data,
            )
        rows = []
        for port, wire in enumerate(wires):
            row = concatenation([f"{data}[{port * width}+:{width}]" for data, width in blocks])
            if cycles > 1:  # the block's own output register
                row = self.register(side_by_side.shape[1], row)
            if rom.pieces > 1:
                index = self.register(bits - low_bits, f"{wire}[{bits - 1}:{low_bits}]", read)
                index = self.delayed(bits - low_bits, index, cycles - 1)
                words, row = row, self.wire(rom.width)
                sizes = {"COUNT": rom.pieces, "WIDTH": rom.width}
                self.instance("lutmu_select", sizes, index=index, words=words, word=row)
            rows.append(self.wire(rom.width, row))
        return rows

    def rom(
        self, rom: roms.Rom, contents: np.ndarray, addresses: list[str], read: str, cycles: int
    ) -> list[str]:
        """For each port's address, the row of these (rows, width) bits, so many cycles later."""
        if rom.bram18:
            return self._block_rom(rom, contents, addresses, read, cycles)
        return [self.look_up(contents, *addresses)]

    def sum(self, plan: SumPlan, terms: list[Term], cycles: int, threshold: int = 0) -> str:
        """The plan's result for these terms, held back until cycle `cycles`."""
        if not terms:
            return ONE if plan.decides and threshold <= 0 else ZERO
        terms = sorted(terms, key=lambda term: (term.operand, term.inverted))
        if not self.target.amd:  # one inverter then serves all columns
            terms = [Term(operand, "~" * inverted + value) for operand, value, inverted in terms]
        kind = plan, tuple(term.inverted for term in terms)
        module = self._sum_modules.setdefault(kind, f"{self._top}_sum{len(self._sum_modules)}")
        width = 1 if plan.decides else plan.width
        result = self.wire(width)
        self.instance(
            module,
            verilog.threshold_parameters(plan, threshold) if plan.decides else {},
            clk="clk",
            operands=concatenation([term.value for term in terms]),
            result=result,
        )
        return self.delayed(width, result, cycles - plan.ready.cycles)

    def accumulate(
        self, parts: list[str], bits: int, valid: str, cycles: int, steps: int, starts: np.ndarray
    ) -> tuple[str, str]:
        """Add up the parts of so many steps, which come `cycles` after `valid`.

        Returns the array of sums and their valid signal.
        """
        array = self.array(bits, len(parts), parts)
        if steps == 1:
            return array, self.delayed(1, valid, cycles)
        coming = self.delayed(1, valid, cycles - 1)
        sums, summed = self.array(bits, len(parts)), self.wire(1)
        sizes = {"COLUMNS": len(parts), "STEPS": steps, "BITS": bits}
        self.clocked(
            "lutmu_accumulator",
            {**sizes, "STARTS": literal(starts, bits)},
            coming=coming,
            parts=array,
            out_valid=summed,
            sums=sums,
        )
        return sums, summed

    def finish(
        self, parameters: Parameters, back: BackEnd, sums: str, valid: str
    ) -> dict[str, str]:
        """End the pipeline with the outputs for an array of sums, and give the files."""
        results, finished = self.wire(self._columns * self._output_bits), self.wire(1)
        sizes = {"COLUMNS": self._columns, "OUTPUT_BITS": self._output_bits}
        parameters = {**parameters, "CYCLES": cycle_list(back.search)}
        ports = {"in_valid": valid, "sums": sums, "out_valid": finished, "results": results}
        self.clocked("lutmu_finish", {**sizes, **parameters}, **ports)
        return self.files(results, finished, back.queue.places)

    def files(self, word: str, valid: str, places: int) -> dict[str, str]:
        """End the pipeline with its output queue, and give the module and its wrapper."""
        width, name = self._columns * self._output_bits, self._top
        ports = {port: port for port in ("has_room", "claim", "out_valid", "out_ready", "out_data")}
        sizes: Parameters = {"WIDTH": width, "PLACES": places}
        self.clocked("lutmu_output", sizes, in_valid=valid, in_data=word, **ports)
        core = render(
            PACKAGE,
            "core.sv.j2",
            name=name,
            input_width=self._input_width,
            output_width=width,
            lines=self.lines,
            sums=[verilog.sum_module(module, *kind) for kind, module in self._sum_modules.items()],
        )
        top = wrapper(name, f"{name}_core", [self._input_width], [width], {})
        return {f"{name}.v": top, f"{name}_core.sv": core}
