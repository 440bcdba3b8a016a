"""Writes LUTs, carry chains and planned sums as SystemVerilog."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial

from finn_lutmu.unit import compressor
from finn_lutmu.unit.sums import SumPlan, TreeNode, tree_leaves

ZERO, ONE = "1'b0", "1'b1"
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

    def carry_chain(self, places: list[tuple[str, str]], carry: str = ZERO) -> list[str]:
        """The sum's bits and the carry out, from each place's (DI, S)."""
        bits = []
        for start in range(0, len(places), 4):
            four = places[start : start + 4]
            sums, carries = self.wire(4), self.wire(4)
            generate, propagate = zip(*four, *[(ZERO, ZERO)] * (4 - len(four)), strict=True)
            self.instance(
                "CARRY4",
                {},
                CI=carry if start else ZERO,
                CYINIT=ZERO if start else carry,
                DI=concatenation(generate),
                S=concatenation(propagate),
                O=sums,
                CO=carries,
            )
            bits += [f"{sums}[{place}]" for place in range(len(four))]
            carry = f"{carries}[{len(four) - 1}]"
        return [*bits, carry]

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


def _atoms(net: Netlist, taken: list[list[str]]) -> list[str]:
    init, places = _chain_luts(), []
    carry = taken[0].pop() if len(taken[0]) % 2 else ZERO
    for low, high in zip(taken[::2], taken[1::2], strict=True):
        places.append(net.lut(low[:-1], init["parity"], low[-1]))
        kind = "half of three, and one" if high else "half of five"
        places.append(net.lut(low[:-1] + high, init[kind]))
    return net.carry_chain(places, carry)


def _ternary_adder(net: Netlist, taken: list[list[str]]) -> list[str]:
    init, places, carried = _chain_luts(), [], list[str]()
    done = next(rank for rank, bits in enumerate([*taken, [ZERO] * 2]) if len(bits) > 1)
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
    return [[*bits, ZERO][0] for bits in taken[:done]] + net.carry_chain(places)


def _comparing_luts(plan: SumPlan) -> list[compressor.Counter]:
    counters = (counter for level, _ in plan.levels or () for counter in level)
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
    if plan.levels is None:
        return {"THRESHOLD": f"{plan.width + 1}'d{threshold}"}
    parameters: dict[str, object] = {}
    for place, counter in enumerate(_comparing_luts(plan)):
        # Adding the same to the sum and the threshold clears the threshold's low bits.
        constant = -threshold % 2 ** len(counter.takes) if counter.kind == "carry" else threshold
        parameters[f"INIT{place}"] = f"64'h{_comparing_init(counter, constant):016x}"
        threshold += constant
    return parameters


def _counter(net: Netlist, counter: compressor.Counter, taken: list[list[str]], init: str) -> list:
    """The bits that it gives, the lowest first."""
    if counter.kind == "chain":
        return _atoms(net, taken)
    if counter.kind == "adder":
        return _ternary_adder(net, taken)
    inputs = [bit for bits in taken for bit in bits]
    return list(net.lut(inputs, _chain_luts()["sum"] if counter.kind == "full" else init))[::-1]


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
    assert plan.levels is not None, "only the AMD form has a compressor"
    heap: dict[int, list[str]] = {}
    for (node, start), flipped in zip(operands, inverted, strict=True):
        for bit in range(node.top(plan.width) - node.shift):
            heap.setdefault(node.shift + bit, []).append("~" * flipped + f"operands[{start + bit}]")
    compared = 0
    for level, registered in plan.levels:
        given: list[tuple[int, str]] = []
        for counter in level:
            places = range(len(counter.takes))
            taken = [_take(heap.get(counter.rank + i, []), counter, i) for i in places]
            bits = _counter(net, counter, taken, f"INIT{compared}")
            compared += counter.kind in ("carry", "decide")
            ranks = [r for r, n in enumerate(counter.gives, counter.rank) for _ in range(n)]
            given += zip(ranks, bits, strict=False)
        for rank, bit_name in given:
            heap.setdefault(rank, []).append(bit_name)
        if any(counter.kind == "adder" for counter in level):  # all higher bits are 0
            heap = {rank: bits for rank, bits in heap.items() if rank < plan.width}
        for bits in filter(None, heap.values()) if registered else ():
            held = net.register(len(bits), concatenation([bit.removeprefix("~") for bit in bits]))
            bits[:] = ["~" * _is_inverted(bit) + f"{held}[{i}]" for i, bit in enumerate(bits)]
    ranks = list(range(1 if plan.decides else plan.width))
    return concatenation([[*heap.get(rank, []), ZERO][0] for rank in ranks])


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
        return total, net.register(bits(total), " + ".join(moved))

    nodes = [(node, f"operands[{start}+:{node.largest.bit_length()}]") for node, start in operands]
    for _ in range(plan.cycles - plan.decides):
        nodes = [added(*nodes[first : first + 2]) for first in range(0, len(nodes), 2)]
    ((node, name),) = nodes
    total = f"({plan.width}'({name}) << {node.shift})"
    return net.register(1, f"{{1'b0, {total}}} >= THRESHOLD") if plan.decides else total


def sum_module(name: str, plan: SumPlan, inverted: Sequence[bool] = ()) -> str:
    """A module from `operands`, side by side in the plan's order, to `result`.

    In the AMD form, `inverted` may say for each operand whether its bits are flipped first.
    """
    net, operands, width = Netlist(), [], 0
    for node in tree_leaves(plan.operands):
        operands.append((node, width))
        width += node.largest.bit_length()
    if plan.levels is None:
        result = _adder_tree(net, plan, operands)
    else:
        result = _compressor(net, plan, operands, inverted or [False] * len(operands))
    defaults = threshold_parameters(plan, 0) if plan.decides else {}
    parameters = ", ".join(f"parameter {key} = {value}" for key, value in defaults.items())
    ports = (
        f"input logic clk, input logic [{width - 1}:0] operands, "
        f"output logic [{0 if plan.decides else plan.width - 1}:0] result"
    )
    body = "".join(f"  {line}\n" for line in [*net.lines, f"assign result = {result};"])
    return f"module {name} {parameters and f'#({parameters}) '}(\n  {ports}\n);\n{body}endmodule\n"
