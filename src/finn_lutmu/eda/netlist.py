"""Reduces the cells of a Yosys netlist for UltraScale+ to five kinds of element, for simulation.

All logic becomes gates, each a truth table of up to six inputs. LUT RAM and shift registers are
gates whose tables are written. The rest are registers, multiply-adds and ports of block memories.
Everything is on the rising edge of one clock.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cache
from typing import Any, NamedTuple

from finn_lutmu.eda.tools import ToolFailure

LOW, HIGH = 0, 1  # the constant nets. Yosys numbers all others from 2
GATE_INPUTS, WORD_BITS = 6, 48
SHIFT = -1  # as the address of a write, it shifts the table by one place

_AND, _XOR, _OR, _NOT = 0b1000, 0b0110, 0b1110, 0b01
_SELECT = 0b11001010  # of (if low, if high, selector)
_DSP_OPERAND_BITS = {"A": 27, "B": 18}
_MULTIPLY, _MULTIPLY_ADD = 0x005, 0x015  # OPMODE
Nets = Sequence[int]


class Driver(IntEnum):
    """What a net's toggles count as."""

    LUT = 0
    FLIP_FLOP = 1
    CARRY_OR_MUX = 2
    OTHER = 3  # a block RAM or a DSP, whose operations are counted instead, or no real net


class Gate(NamedTuple):
    output: int
    inputs: Nets
    table: int


class Register(NamedTuple):
    output: int
    data: int
    enable: int
    reset: int
    reset_value: int
    start: int


class TableWrite(NamedTuple):
    gate: int  # its place among the gates
    data: int
    enable: int
    address: Nets


class MultiplyAdd(NamedTuple):
    """`output = a * b + c`, all signed."""

    output: Nets
    a: Nets
    b: Nets
    c: Nets
    is_multiplier: bool  # and not just the adder of a DSP


class MemoryPort(NamedTuple):
    first_bit: int  # of its memory, among the bits of all
    words: int
    address: Nets
    data: Nets
    enables: Nets  # one for each bit
    reset: int = LOW
    reset_value: int = 0


@dataclass
class Netlist:
    nets: int
    gates: list[Gate] = field(default_factory=list)
    registers: list[Register] = field(default_factory=list)
    table_writes: list[TableWrite] = field(default_factory=list)
    multiply_adds: list[MultiplyAdd] = field(default_factory=list)
    reads: list[MemoryPort] = field(default_factory=list)
    writes: list[MemoryPort] = field(default_factory=list)
    memory: bytearray = field(default_factory=bytearray)  # a byte for each bit
    drivers: dict[int, tuple[str, Driver]] = field(default_factory=dict)  # with the cell's name


def nets_of(bits: list[int | str]) -> list[int]:
    """Undefined bits count as low."""
    return [bit if isinstance(bit, int) else int(bit == "1") for bit in bits]


class _Cell:
    """One cell of the netlist, and the means to add its elements."""

    def __init__(self, netlist: Netlist, name: str, entry: dict[str, Any]) -> None:
        self.netlist, self.name, self.type, self._entry = netlist, name, entry["type"], entry

    def unsupported(self, what: str = "") -> ToolFailure:
        return ToolFailure(
            f"the netlist simulator has no model of {self.name}, a {self.type}{what}"
        )

    def pins(self, port: str) -> list[int]:
        """Those of a bus, or of the ports `A0`, `A1` and so on. Empty for an open port."""
        ports = self._entry["connections"]
        names = (
            [port] if port in ports else [f"{port}{n}" for n in range(9) if f"{port}{n}" in ports]
        )
        return [net for name in names for net in nets_of(ports[name])]

    def pin(self, port: str, default: int = LOW) -> int:
        return (self.pins(port) or [default])[0]

    def constant(self, port: str) -> int:
        if max(pins := self.pins(port), default=LOW) > HIGH:
            raise self.unsupported(f" whose {port} changes")
        return sum(bit << place for place, bit in enumerate(pins))

    def bits(self, parameter: str) -> str:
        """Highest first."""
        return re.sub("[xz]", "0", self._entry["parameters"].get(parameter, ""))

    def number(self, parameter: str, default: int = 0) -> int:
        return int(bits, 2) if (bits := self.bits(parameter)) else default

    def driven(self, net: int | None = None, driver: Driver = Driver.OTHER) -> int:
        """This net or a new one, noted as an output of this cell."""
        if net is None:
            net, self.netlist.nets, driver = self.netlist.nets, self.netlist.nets + 1, Driver.OTHER
        self.netlist.drivers[net] = self.name, driver
        return net

    def gate(
        self, inputs: Nets, table: int, output: int | None = None, driver: Driver = Driver.LUT
    ) -> int:
        output = self.driven(output, driver)
        self.netlist.gates.append(Gate(output, inputs, table & (2 ** (2 ** len(inputs)) - 1)))
        return output

    def output(self, port: str, place: int = 0) -> int | None:
        pins = self.pins(port)
        return pins[place] if place < len(pins) else None

    def ram(
        self, output: int | None, read: Nets, write: Nets, data: int, enable: int, start: int
    ) -> None:
        """One bit of LUT RAM, or a shift register. A deep one is two halves and a multiplexer."""
        if len(read) <= GATE_INPUTS:
            self.netlist.table_writes.append(
                TableWrite(len(self.netlist.gates), data, enable, write)
            )
            self.gate(read, start, output)
            return
        halves = [self.driven(), self.driven()]
        for half, net in enumerate(halves):
            chosen = self.gate([enable, write[-1]], _AND if half else 0b0010)
            self.ram(net, read[:-1], write[:-1], data, chosen, start >> half * 2 ** len(read[:-1]))
            self.driven(net)
        self.gate([*halves, read[-1]], _SELECT, output)


_MODELS: dict[str, Callable[[_Cell], None]] = {}


def _models(pattern: str) -> Callable[[Any], Any]:
    return lambda model: _MODELS.setdefault(pattern, model)


@cache
def _model_of(cell_type: str) -> Callable[[_Cell], None] | None:
    return next((model for key, model in _MODELS.items() if re.fullmatch(key, cell_type)), None)


@_models(r"LUT\d|INV")
def _lut(cell: _Cell) -> None:
    cell.gate(cell.pins("I"), _NOT if cell.type == "INV" else cell.number("INIT"), cell.output("O"))


@_models("LUT6_2")
def _dual_lut(cell: _Cell) -> None:
    for size in (5, 6):
        cell.gate(cell.pins("I")[:size], cell.number("INIT"), cell.output(f"O{size}"))


@_models(r"MUXF\d")
def _wide_multiplexer(cell: _Cell) -> None:
    cell.gate([*cell.pins("I"), cell.pin("S")], _SELECT, cell.output("O"), Driver.CARRY_OR_MUX)


@_models("CARRY[48]")
def _carry_chain(cell: _Cell) -> None:
    carry = cell.gate([cell.pin("CI"), cell.pin("CYINIT")], _OR)
    for place, (propagate, generate) in enumerate(
        zip(cell.pins("S"), cell.pins("DI"), strict=True)
    ):
        cell.gate([propagate, carry], _XOR, cell.output("O", place), Driver.CARRY_OR_MUX)
        inputs = [generate, carry, propagate]
        carry = cell.gate(inputs, _SELECT, cell.output("CO", place), Driver.CARRY_OR_MUX)


@_models("FD[RS]E")
def _flip_flop(cell: _Cell) -> None:
    sets, output = int(cell.type == "FDSE"), cell.driven(cell.output("Q"), Driver.FLIP_FLOP)
    controls = cell.pin("CE", HIGH), cell.pin("S" if sets else "R")
    cell.netlist.registers.append(
        Register(output, cell.pin("D"), *controls, sets, cell.number("INIT"))
    )


@_models("SRLC?(16|32)E?")
def _shift_register(cell: _Cell) -> None:
    address = cell.pins("A")
    last = [HIGH] * len(address)
    for port, tap in (("Q", address), (f"Q{2 ** len(address) - 1}", last)):
        if (output := cell.output(port)) is not None:
            cell.ram(output, tap, [SHIFT], cell.pin("D"), cell.pin("CE", HIGH), cell.number("INIT"))


@_models(r"RAM\d+X1[SD]")
def _single_bit_ram(cell: _Cell) -> None:
    for port, address in (("O", "A"), ("SPO", "A"), ("DPO", "DPRA")):
        if (output := cell.output(port)) is not None:
            written = cell.pins("A"), cell.pin("D"), cell.pin("WE")
            cell.ram(output, cell.pins(address), *written, cell.number("INIT"))


@_models("RAM32M(16)?|RAM64M8?|RAM32X16DR8")
def _multi_port_ram(cell: _Cell) -> None:
    """All banks are written at the last one's address. Those of 32 words have two bits a word."""
    banks, enable = "ABCD" if cell.type.endswith("M") else "ABCDEFGH", cell.pin("WE")
    write = cell.pins(f"ADDR{banks[-1]}")
    for bank in banks:
        data, read, outputs = (cell.pins(f"{port}{bank}") for port in ("DI", "ADDR", "DO"))
        start, narrow = cell.bits(f"INIT_{bank}")[::-1], len(read) > len(write)
        bits = [cell.driven() for _ in data] if narrow else outputs
        for place, net in enumerate(bits):
            own = int(start[place :: len(data)][::-1] or "0", 2)
            cell.ram(net, read[narrow:], write, data[place], enable, own)
        if narrow:  # the lowest address bit picks one of the word's two bits
            cell.gate([*map(cell.driven, bits), read[0]], _SELECT, cell.output(f"DO{bank}"))


@_models("RAM64X8SW")
def _narrow_write_ram(cell: _Cell) -> None:
    for place, output in enumerate(cell.pins("O")):
        enable = cell.gate([*cell.pins("WSEL"), cell.pin("WE")], 1 << (8 + place))
        start = cell.number(f"INIT_{'HGFEDCBA'[place]}")
        cell.ram(output, cell.pins("A"), cell.pins("A"), cell.pin("D"), enable, start)


@_models("DSP48E2")
def _dsp(cell: _Cell) -> None:
    """As a multiplier, which may add the cascade from its neighbour, with its registers."""
    mode, netlist = cell.constant("OPMODE"), cell.netlist
    others = [cell.constant(port) for port in ("INMODE", "ALUMODE", "CARRYINSEL", "CARRYIN")]
    if mode not in (_MULTIPLY, _MULTIPLY_ADD) or any(others):
        raise cell.unsupported(" in this mode")

    def registered(nets: Nets, name: str) -> Nets:
        stages = [f"CE{name}1", f"CE{name}2"] if name in _DSP_OPERAND_BITS else [f"CE{name}"]
        for enable in stages[len(stages) - cell.number(f"{name}REG", 1) :]:
            controls = cell.pin(enable), cell.pin(f"RST{name}")
            added = [Register(cell.driven(), net, *controls, 0, 0) for net in nets]
            netlist.registers += added
            nets = [register.output for register in added]
        return nets

    def multiply_add(a: Nets, b: Nets, c: Nets, is_multiplier: bool) -> Nets:
        output = [cell.driven() for _ in range(WORD_BITS)]
        netlist.multiply_adds.append(MultiplyAdd(output, a, b, c, is_multiplier))
        return output

    a, b = (registered(cell.pins(name)[:bits], name) for name, bits in _DSP_OPERAND_BITS.items())
    result = registered(multiply_add(a, b, [LOW], True), "M")
    if mode == _MULTIPLY_ADD:
        result = multiply_add(result, [HIGH, LOW], cell.pins("PCIN"), False)
    result = registered(result, "P")
    for port in ("P", "PCOUT"):
        for output, net in zip(cell.pins(port), result, strict=False):
            cell.gate([net], 0b10, output, Driver.OTHER)


@_models("lutmu_block_memory")
def _block_memory(cell: _Cell) -> None:
    """With the parameters and ports of Yosys's $mem_v2."""
    netlist, words, width = cell.netlist, cell.number("SIZE"), cell.number("WIDTH")
    if "0" in cell.bits("RD_CLK_ENABLE") or cell.number("RD_TRANSPARENCY_MASK"):
        raise cell.unsupported(" with this kind of read port")
    where, address_bits = (len(netlist.memory), words), cell.number("ABITS")
    start = cell.bits("INIT")[::-1].ljust(words * width, "0").encode()
    netlist.memory += start.translate(bytes.maketrans(b"01", b"\0\1"))

    def of_ports(name: str, size: int) -> list[list[int]]:
        pins = cell.pins(name)
        return [pins[first : first + size] for first in range(0, len(pins), size)]

    writes = of_ports("WR_ADDR", address_bits), of_ports("WR_DATA", width), of_ports("WR_EN", width)
    netlist.writes += [MemoryPort(*where, *pins) for pins in zip(*writes, strict=True)]
    reads = zip(of_ports("RD_ADDR", address_bits), of_ports("RD_DATA", width), strict=True)
    for place, (address, data) in enumerate(reads):
        enable, reset = cell.pins("RD_EN")[place], cell.pins("RD_SRST")[place]
        if cell.number("RD_CE_OVER_SRST") >> place & 1:
            reset = cell.gate([enable, reset], _AND)
        value = cell.number("RD_SRST_VALUE") >> place * width
        data = [cell.driven(net) for net in data]
        netlist.reads.append(MemoryPort(*where, address, data, [enable] * width, reset, value))


def read_netlist(module: dict[str, Any]) -> Netlist:
    """From a flat module in Yosys's JSON. Raises ToolFailure for a cell that has no model."""
    wires = [entry["bits"] for entry in module["netnames"].values()]
    netlist = Netlist(1 + max(HIGH, *(max(nets_of(bits), default=LOW) for bits in wires)))
    for name, entry in module["cells"].items():
        cell = _Cell(netlist, name, entry)
        if (model := _model_of(cell.type)) is None:
            raise cell.unsupported()
        if any(cell.number(key) for key in entry["parameters"] if key.endswith("_INVERTED")):
            raise cell.unsupported(" with an inverted pin")
        model(cell)
    return netlist
