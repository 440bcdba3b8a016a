"""Writes LUTs, carry chains and planned sums as SystemVerilog."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, partial
from itertools import count, islice

from finn_lutmu.unit import compressor
from finn_lutmu.unit.sums import SumPlan, TreeNode, strings_of, tree_leaves

ZERO, ONE = "1'b0", "1'b1"
Places = list[tuple[str, str]]  # the (DI, S) of each place of a carry chain
Heap = defaultdict[int, list[str]]  # the bits of each rank
Logic = Callable[[int], int]  # from the inputs as a number, the first lowest, to one bit


def concatenation(parts: Sequence[str]) -> str:
    """With the first part lowest. Long ones are wrapped, as tools limit the length of a line."""
    high_first = list(reversed(parts))
    lines = (", ".join(high_first[start : start + 8]) for start in range(0, len(parts), 8))
    return "{" + ",\n    ".join(lines) + "}"


def truth_table(logic: Logic, inputs: int) -> int:
    return sum((logic(row) & 1) << row for row in range(2**inputs))


def _ones(row: int, start: int, stop: int) -> int:
    return (row % 2**stop >> start).bit_count()


def _is_inverted(bit: str) -> bool:
    return bit.startswith("~")


@cache
def _with_inputs_flipped(init: int, flips: int) -> int:
    return truth_table(lambda row: init >> (row ^ flips), 6)


@cache
def _chain_luts() -> dict[str, int]:
    """The INIT of each kind of LUT on the carry chain.

    Each place of the chain adds a digit of 0, 1 or 2. O6 says whether it is 1, and otherwise DI
    says whether it is 2. O5 is the half of the table in which the sixth input is 0.
    """

    def digit(of: Logic) -> int:
        return truth_table(of, 5) << 32 | truth_table(lambda row: of(row) >> 1, 5)

    return {
        # The parity of the first inputs plus the last. Where that is not 1, both equal O5.
        "parity": truth_table(lambda row: _ones(row, 0, 6), 6),
        "half of five": digit(lambda row: _ones(row, 0, 5) // 2),
        "half of three, and one": digit(lambda row: _ones(row, 0, 3) // 2 + (row >> 3 & 1)),
        "sum": digit(lambda row: _ones(row, 0, 3)),
        # O6 is the parity of four inputs, and O5 the carry of the first three.
        "ternary": truth_table(lambda row: _ones(row, 0, 4), 5) << 32
        | truth_table(lambda row: _ones(row, 0, 3) >> 1, 5),
    }


class Netlist:
    """The body of a module, line by line."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self._names = 0

    def name(self, prefix: str = "n") -> str:
        self._names += 1
        return f"{prefix}{self._names}"

    def wire(self, width: int, value: str = "") -> str:
        name = self.name()
        self.lines.append(f"wire [{width - 1}:0] {name}{value and ' = '}{value};")
        return name

    def register(self, width: int, value: str, enable: str = "") -> str:
        name, condition = self.name("r"), enable and f"if ({enable}) "
        self.lines.append(f"logic [{width - 1}:0] {name};")
        self.lines.append(f"always_ff @(posedge clk) {condition}{name} <= {value};")
        return name

    def instance(self, module: str, parameters: Mapping[str, object], **ports: str) -> None:
        values = ", ".join(f".{key}({value})" for key, value in parameters.items())
        wiring = ", ".join(f".{key}({value})" for key, value in ports.items())
        self.lines.append(f"{module} {values and f'#({values}) '}{self.name('i')} ({wiring});")

    def delayed(self, width: int, value: str, cycles: int) -> str:
        if not cycles:
            return value
        late, parameters = self.wire(width), {"BITS": width, "CYCLES": cycles}
        self.instance("lutmu_delay", parameters, clk="clk", rst="rst", out=late, **{"in": value})
        return late

    def lut(self, inputs: Sequence[str], init: str | int, last: str = ONE) -> tuple[str, str]:
        """A LUT6_2's (O5, O6). With fewer than six inputs, `last` is the sixth.

        The table takes in the inverters of the first five. The sixth would swap its halves.
        """
        pins = [*inputs, *[ZERO] * (5 - len(inputs)), last][:6]
        if isinstance(init, int):
            flips = sum(_is_inverted(pin) << place for place, pin in enumerate(pins[:5]))
            init = _with_inputs_flipped(init, flips) if flips else init
            pins[:5] = (pin.removeprefix("~") for pin in pins[:5])
        low, high = self.name(), self.name()
        self.lines.append(f"wire {low}, {high};")
        value = init if isinstance(init, str) else f"64'h{init:016x}"
        ports = {f"I{place}": pin for place, pin in enumerate(pins)}
        self.instance("LUT6_2", {"INIT": value}, **ports, O5=low, O6=high)
        return low, high

    def carry_chain(self, places: Places, size: int, carry_in: str = ZERO) -> list[str]:
        """The sum's bits, from cells of `size` places."""
        bits, carry = [], ZERO
        for start in range(0, len(places), size):
            own = places[start : start + size]
            sums, carries = self.wire(size), self.wire(size)
            generate, propagate = zip(*own, *[(ZERO, ZERO)] * (size - len(own)), strict=True)
            if size == 4:
                ins = {"CI": carry, "CYINIT": ZERO if start else carry_in}
            else:
                ins = {"CI": carry if start else carry_in, "CI_TOP": ZERO}
            data = {"DI": concatenation(generate), "S": concatenation(propagate)}
            self.instance(f"CARRY{size}", {}, **ins, **data, O=sums, CO=carries)
            bits += [f"{sums}[{place}]" for place in range(len(own))]
            carry = f"{carries}[{size - 1}]"
        return bits

    def at_least(self, bits: list[str], bound: int, amd: bool, inverts_top: bool = False) -> str:
        """Whether the unsigned number with these bits, the lowest first, reaches a constant."""
        if not 0 < bound < 2 ** len(bits):
            return ONE if bound <= 0 else ZERO
        zeros = (bound & -bound).bit_length() - 1
        reached, bits, bound = bits[zeros], bits[zeros + 1 :], bound >> zeros + 1
        if inverts_top and not bits:
            return f"!{reached}"
        while bits:  # five more bits in each LUT, and the answer so far breaks a tie
            inputs, limit = [reached, *bits[:5]], 2 * (bound % 32) + 1
            bits, bound = bits[5:], bound >> 5
            flipped = (inverts_top and not bits) << len(inputs) - 1
            if amd:
                table = sum((row ^ flipped >= limit) << row for row in range(64))
                reached = self.lut(inputs, table, ZERO)[1]
            else:
                value = f"{concatenation(inputs)} ^ {len(inputs)}'d{flipped}"
                reached = self.wire(1, f"({value}) >= {len(inputs)}'d{limit}")
        return reached


def _atoms(net: Netlist, taken: list[list[str]]) -> Places:
    """The first place only passes the carry in."""
    init = _chain_luts()
    places = [(taken[0].pop() if len(taken[0]) % 2 else ZERO, ZERO)]
    for low, high in zip(taken[::2], taken[1::2], strict=True):
        places.append(net.lut(low[:-1], init["parity"], low[-1]))
        kind = "half of three, and one" if high else "half of five"
        places.append(net.lut(low[:-1] + high, init[kind]))
    return places


def _string(net: Netlist, chains: list[list[list[str]]], size: int) -> list[str]:
    """The bits that several chains give. Each one's first place gives the carry out before it."""
    (carry_in, _), *places = (place for taken in chains for place in _atoms(net, taken))
    return net.carry_chain([*places, (ZERO, ZERO)], size, carry_in)


def _ternary_adder(net: Netlist, taken: list[list[str]], size: int) -> list[str]:
    init, places, carried = _chain_luts(), [], list[str]()
    done = compressor.adder_start(tuple(map(len, taken)))
    for own in taken[done:]:
        bits, carried = own + carried, []
        if len(bits) <= 1:
            places.append((ZERO, [*bits, ZERO][0]))
        elif len(bits) == 2:
            places.append(net.lut(bits, init["sum"]))
        else:  # a full adder in the LUT, whose carry joins the next rank
            carry, parity = net.lut([*bits[:-1], ZERO][:3] + bits[-1:], init["ternary"])
            places.append((bits[-1], parity))
            carried = [carry]
    return [[*bits, ZERO][0] for bits in taken[:done]] + net.carry_chain(places, size)


def _comparing_luts(plan: SumPlan) -> list[compressor.Counter]:
    counters = (counter for level in plan.levels for counter in level)
    return [counter for counter in counters if counter.kind in ("carry", "decide")]


@cache
def _comparing_init(counter: compressor.Counter, constant: int) -> int:
    ranks = [rank for rank, height in enumerate(counter.takes) for _ in range(height)]
    values = [sum((row >> i & 1) << rank for i, rank in enumerate(ranks)) for row in range(64)]
    if counter.kind == "decide":
        return truth_table(lambda row: values[row] >= constant, 6)
    cut = len(counter.takes)

    def carry(bit: int, row: int) -> int:
        total = values[row] + constant >> cut
        return total > bit if counter.gives[cut] == 2 else total >> bit

    if sum(counter.gives) == 1:
        return truth_table(partial(carry, 0), 6)
    return truth_table(partial(carry, 0), 5) << 32 | truth_table(partial(carry, 1), 5)


def threshold_parameters(plan: SumPlan, threshold: int) -> dict[str, object]:
    """Those with which the module of a plan that `decides` compares with this threshold."""
    threshold = min(max(threshold, 0), 2**plan.width)
    if not plan.target.amd:
        return {"THRESHOLD": f"{plan.width + 1}'d{threshold}"}
    parameters: dict[str, object] = {}
    for place, counter in enumerate(_comparing_luts(plan)):
        # Adding the same to the sum and the threshold clears the threshold's low bits.
        constant = -threshold % 2 ** len(counter.takes) if counter.kind == "carry" else threshold
        parameters[f"INIT{place}"] = f"64'h{_comparing_init(counter, constant):016x}"
        threshold += constant
    return parameters


def _level(
    net: Netlist, plan: SumPlan, level: compressor.Level, heap: Heap, inits: Iterator[str]
) -> None:
    """Replace the bits that its counters take with those that they give."""
    size = plan.target.cells.slice_luts
    takes = [[_take(heap[c.rank + i], c, i) for i in range(len(c.takes))] for c in level]
    chains = (taken for c, taken in zip(level, takes, strict=True) if c.kind == "chain")
    strung = (
        bit
        for string in strings_of(level, plan.target)
        for bit in _string(net, list(islice(chains, len(string))), size)
    )
    for counter, taken in zip(level, takes, strict=True):
        if counter.kind == "chain":
            bits = list(islice(strung, len(counter.gives)))
        elif counter.kind == "adder":
            bits = _ternary_adder(net, taken, size)
            heap.clear()  # all higher bits are 0
        else:
            init = _chain_luts()["sum"] if counter.kind == "full" else next(inits)
            bits = list(net.lut([bit for own in taken for bit in own], init))[::-1]
        ranks = [rank for rank, n in enumerate(counter.gives, counter.rank) for _ in range(n)]
        for rank, bit in zip(ranks, bits, strict=False):
            heap[rank].append(bit)


def _take(bits: list[str], counter: compressor.Counter, place: int) -> list[str]:
    """A counter's bits of one rank. The oldest go first, so that none passes many registers.

    The last ones of a chain's atom reach the chain itself, and would need a LUT to be inverted. So
    inverted bits go to the other places while they last.
    """
    height, direct = counter.takes[place], 0
    if counter.kind == "chain" and place % 2 == 0:
        direct = 1 + (place == 0 and height % 2)
    wanted = [True] * (height - direct) + [False] * direct
    picks = (next((bit for bit in bits if _is_inverted(bit) == kind), bits[0]) for kind in wanted)
    return [bits.pop(bits.index(bit)) for bit in picks]


def _compressor(
    net: Netlist, plan: SumPlan, operands: list[tuple[TreeNode, int]], inverted: Sequence[bool]
) -> str:
    heap, inits = Heap(list), map("INIT{}".format, count())
    for (node, start), flipped in zip(operands, inverted, strict=True):
        for bit in range(node.top(plan.width) - node.shift):
            heap[node.shift + bit].append("~" * flipped + f"operands[{start + bit}]")
    for level, registered in zip(plan.levels, plan.registers, strict=True):
        for bits in filter(None, heap.values()) if registered else ():
            held = net.register(len(bits), concatenation([bit.removeprefix("~") for bit in bits]))
            bits[:] = ["~" * _is_inverted(bit) + f"{held}[{i}]" for i, bit in enumerate(bits)]
        _level(net, plan, level, heap, inits)
    ranks = range(1 if plan.decides else plan.width)
    return concatenation([[*heap[rank], ZERO][0] for rank in ranks])


def _adder_tree(net: Netlist, plan: SumPlan, operands: list[tuple[TreeNode, int]]) -> str:
    def bits(node: TreeNode) -> int:
        return max(1, node.top(plan.width) - node.shift)

    def added(*terms: tuple[TreeNode, str]) -> tuple[TreeNode, str]:
        total = terms[0][0].plus(terms[1][0]) if len(terms) == 2 else terms[0][0]
        moved = (
            f"({bits(total)}'({name}) << {node.shift - total.shift})"
            if node.shift > total.shift
            else f"{bits(total)}'({name})"
            for node, name in terms
        )
        return total, net.wire(bits(total), " + ".join(moved))

    nodes = [(node, f"operands[{start}+:{node.largest.bit_length()}]") for node, start in operands]
    for registered in plan.registers:
        if registered:
            nodes = [(node, net.register(bits(node), f"{bits(node)}'({n})")) for node, n in nodes]
        nodes = [added(*nodes[first : first + 2]) for first in range(0, len(nodes), 2)]
    ((node, name),) = nodes
    total = f"({plan.width}'({name}) << {node.shift})"
    return f"{{1'b0, {total}}} >= THRESHOLD" if plan.decides else total


def sum_module(name: str, plan: SumPlan, inverted: Sequence[bool] = ()) -> str:
    """A module from `operands`, side by side in the plan's order, to `result`.

    In the AMD form, `inverted` may say for each operand whether its bits are flipped first.
    """
    net, operands, width = Netlist(), [], 0
    for node in tree_leaves(plan.operands):
        operands.append((node, width))
        width += node.largest.bit_length()
    if plan.target.amd:
        result = _compressor(net, plan, operands, inverted or [False] * len(operands))
    else:
        result = _adder_tree(net, plan, operands)
    defaults = threshold_parameters(plan, 0) if plan.decides else {}
    parameters = ", ".join(f"parameter {key} = {value}" for key, value in defaults.items())
    ports = (
        f"input logic clk, input logic [{width - 1}:0] operands, "
        f"output logic [{0 if plan.decides else plan.width - 1}:0] result"
    )
    body = "".join(f"  {line}\n" for line in [*net.lines, f"assign result = {result};"])
    return f"module {name} {parameters and f'#({parameters}) '}(\n  {ports}\n);\n{body}endmodule\n"
