"""Simulates a netlist cycle by cycle, with no delays, and counts what switches in it.

A compiled simulator would spend minutes on the C++ of a large netlist. This one starts at once.
"""

from collections.abc import Iterable, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

import numpy as np
from numba import njit

from finn_lutmu.eda.netlist import GATE_INPUTS, LOW, SHIFT, WORD_BITS, MemoryPort, Netlist, Nets
from finn_lutmu.eda.tools import ToolFailure

_ADDRESS_BITS = 32


class _Ports(NamedTuple):
    """The read ports or the write ports of all block memories."""

    rows: np.ndarray  # (ports, 5): the memory's first bit and words; first pin, width and reset
    addresses: np.ndarray  # (ports, address bits)
    pins: np.ndarray  # (data bits of all ports, 3): the data, its enable, and its reset value


class _Arrays(NamedTuple):
    order: np.ndarray  # of evaluation: a gate's place, or -1 - the place of a multiply-add
    gates: np.ndarray  # (gates, 1 + inputs), the output first
    tables: np.ndarray
    multiply_adds: np.ndarray  # (count, 4, bits): the output, a, b and c, with their signs extended
    registers: np.ndarray  # (count, 5), as the fields of a Register
    table_writes: np.ndarray  # (count, 3 + inputs), as the fields of a TableWrite
    memory: np.ndarray


@njit(cache=True, inline="always")
def _number(values: np.ndarray, nets: np.ndarray) -> np.int64:
    number = np.int64(0)
    for place in range(len(nets)):
        number |= np.int64(values[nets[place]]) << place
    return number


@njit(cache=True)
def _settle(values: np.ndarray, arrays: _Arrays, operands: np.ndarray, is_new: np.ndarray) -> None:
    gates, tables = arrays.gates, arrays.tables
    for place in arrays.order:
        if place >= 0:
            row = np.int64(0)
            for pin in range(GATE_INPUTS):
                row |= np.int64(values[gates[place, 1 + pin]]) << pin
            values[gates[place, 0]] = tables[place] >> row & 1
            continue
        place = -1 - place
        nets = arrays.multiply_adds[place]
        a, b = _number(values, nets[1]), _number(values, nets[2])
        is_new[place] = a != operands[place, 0] or b != operands[place, 1]
        operands[place, 0], operands[place, 1] = a, b
        result = a * b + _number(values, nets[3])  # its low bits are right, even if it overflows
        for bit in range(WORD_BITS):
            values[nets[0, bit]] = result >> bit & 1


@njit(cache=True)
def _clock_logic(before: np.ndarray, values: np.ndarray, arrays: _Arrays) -> None:
    registers, writes, tables = arrays.registers, arrays.table_writes, arrays.tables
    for place in range(len(registers)):
        if before[registers[place, 3]]:
            values[registers[place, 0]] = registers[place, 4]
        elif before[registers[place, 2]]:
            values[registers[place, 0]] = before[registers[place, 1]]
    for place in range(len(writes)):
        if before[writes[place, 2]]:
            gate, bit = writes[place, 0], np.int64(before[writes[place, 1]])
            if writes[place, 3] == SHIFT:
                tables[gate] = tables[gate] << 1 | bit
            else:
                row = _number(before, writes[place, 3:])
                tables[gate] = tables[gate] & ~(1 << row) | bit << row


@njit(cache=True)
def _clock_ports(
    before: np.ndarray, values: np.ndarray, memory: np.ndarray, ports: _Ports, writes: bool
) -> None:
    for place in range(len(ports.rows)):
        first_bit, words, first_pin, width, reset = ports.rows[place]
        word = _number(before, ports.addresses[place])
        for bit in range(width):
            data, enable, reset_value = ports.pins[first_pin + bit]
            if before[reset]:
                values[data] = reset_value
            elif before[enable] and word < words and writes:
                memory[first_bit + word * width + bit] = before[data]
            elif before[enable] and word < words:
                values[data] = memory[first_bit + word * width + bit]


@njit(cache=True)
def _tally(values: np.ndarray, before: np.ndarray, toggles: np.ndarray, high: np.ndarray) -> None:
    for net in range(len(values)):
        toggles[net] += values[net] ^ before[net]
        high[net] += values[net]
        before[net] = values[net]


def _padded(nets: Nets, size: int, filling: int = LOW) -> list[int]:
    return [*nets, *[filling] * (size - len(nets))]


def _array(rows: Iterable[Sequence], *shape: int) -> np.ndarray:
    return np.array(list(rows), np.int32).reshape(-1, *shape)


def _port_arrays(ports: list[MemoryPort]) -> _Ports:
    firsts = np.cumsum([0, *(len(port.data) for port in ports)])
    rows = [(p.first_bit, p.words, firsts[n], len(p.data), p.reset) for n, p in enumerate(ports)]
    pins = (
        (port.data[bit], port.enables[bit], port.reset_value >> bit & 1)
        for port in ports
        for bit in range(len(port.data))
    )
    addresses = _array((_padded(port.address, _ADDRESS_BITS) for port in ports), _ADDRESS_BITS)
    return _Ports(np.array(rows, np.int64).reshape(-1, 5), addresses, _array(pins, 3))


def _evaluation_order(netlist: Netlist) -> list[int]:
    inputs = {place: gate.inputs for place, gate in enumerate(netlist.gates)}
    sources = {gate.output: place for place, gate in enumerate(netlist.gates)}
    for place, element in enumerate(netlist.multiply_adds):
        inputs[-1 - place] = [*element.a, *element.b, *element.c]
        sources |= dict.fromkeys(element.output, -1 - place)
    graph = {place: {sources[n] for n in nets if n in sources} for place, nets in inputs.items()}
    try:
        return list(TopologicalSorter(graph).static_order())
    except CycleError:
        raise ToolFailure("the netlist has a combinational loop") from None


class NetlistSimulator:
    """In each cycle: set the inputs in `values`, `settle` once, read the outputs, and `clock`.

    The counters only ever rise, so the activity of an interval is a difference.
    """

    def __init__(self, netlist: Netlist) -> None:
        gates = ((gate.output, *_padded(gate.inputs, GATE_INPUTS)) for gate in netlist.gates)
        words = ([_padded(n, WORD_BITS, n[-1]) for n in each[:4]] for each in netlist.multiply_adds)
        writes = ((*w[:3], *_padded(w.address, GATE_INPUTS)) for w in netlist.table_writes)
        self._arrays = _Arrays(
            np.array(_evaluation_order(netlist), np.int32),
            _array(gates, 1 + GATE_INPUTS),
            np.array([gate.table for gate in netlist.gates], np.uint64).view(np.int64),
            _array(words, 4, WORD_BITS),
            _array((register[:5] for register in netlist.registers), 5),
            _array(writes, 3 + GATE_INPUTS),
            np.array(netlist.memory, np.uint8),
        )
        self._reads, self._writes = _port_arrays(netlist.reads), _port_arrays(netlist.writes)
        self._read_enables = np.array([port.enables[0] for port in netlist.reads], np.intp)
        self._operands = np.zeros((len(netlist.multiply_adds), 2), np.int64)
        self._new_operands = np.zeros(len(self._operands), np.bool_)

        self.values = np.zeros(netlist.nets, np.uint8)
        self.values[[1, *(register.output for register in netlist.registers if register.start)]] = 1
        self._before = self.values.copy()
        self.toggles, self.cycles_high = (np.zeros(netlist.nets, np.int64) for _ in range(2))
        self.reads = np.zeros(len(netlist.reads), np.int64)  # cycles with the read enable set
        self.operations = np.zeros(len(self._operands), np.int64)  # cycles with a new operand

    def counters(self) -> dict[str, np.ndarray]:
        """A copy of each."""
        names = "toggles", "cycles_high", "reads", "operations"
        return {name: getattr(self, name).copy() for name in names}

    def settle(self) -> None:
        _settle(self.values, self._arrays, self._operands, self._new_operands)

    def clock(self) -> None:
        """Count this cycle, and go on to the next."""
        before, memory = self._before, self._arrays.memory
        _tally(self.values, before, self.toggles, self.cycles_high)
        self.operations += self._new_operands
        _clock_logic(before, self.values, self._arrays)
        if len(self.reads):
            self.reads += before[self._read_enables]
            _clock_ports(before, self.values, memory, self._reads, False)
            _clock_ports(before, self.values, memory, self._writes, True)
