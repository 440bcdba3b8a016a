"""Runs samples through the synthesised netlist of a design, and counts what switches.

The counts stand in for dynamic energy. They leave out glitches, the clock tree and routing.
"""

import itertools
import json
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from finn_lutmu.accelerator.files import SAIF_SCOPE
from finn_lutmu.accelerator.manifest import Manifest, patience
from finn_lutmu.checks.whole_design import require_equal_outputs
from finn_lutmu.eda import yosys
from finn_lutmu.eda.netlist import Driver, nets_of, read_netlist
from finn_lutmu.eda.netlist_simulation import NetlistSimulator
from finn_lutmu.eda.saif import NetActivity, saif_text
from finn_lutmu.eda.tools import ToolFailure
from finn_lutmu.runtime.ports import Ports

_IDLE_AFTER = 64  # cycles with no TVALID on any port of a stage: more than its pipeline is deep
_RESET_CYCLES = 2
_STAGE = re.compile(r"\bstage_(\w+)\.")
_VALID = re.compile(r"stage_(\w+)\.(?:\w+_V_)?TVALID")
_TOGGLES = {"lut_toggles": Driver.LUT, "ff_toggles": Driver.FLIP_FLOP}
_TOGGLES |= {"carry_and_mux_toggles": Driver.CARRY_OR_MUX}

Counters = dict[str, np.ndarray]


def synthesised(folder: Path, manifest: Manifest) -> dict[str, Any]:
    """The flat module of a whole design, each stage mapped on its own as for the cell counts."""
    values = {"tops": [stage["name"] for stage in manifest["stages"]], "top": manifest["top"]}
    (text,) = yosys.run_script(folder, "netlist.ys.j2", ["netlist.json"], **values)
    return json.loads(text)["modules"][manifest["top"]]


class _Circuit:
    """A netlist, its named nets, and the stage that each part belongs to."""

    def __init__(self, module: dict[str, Any], manifest: Manifest) -> None:
        self.netlist = netlist = read_netlist(module)
        self.wires = {k: w for k, w in module["netnames"].items() if not w["hide_name"]}
        self.ports = {name: np.array(nets_of(p["bits"])) for name, p in module["ports"].items()}
        self.stages = [
            s["name"].removeprefix(manifest["module_prefix"]) for s in manifest["stages"]
        ]
        places = {name: place for place, name in enumerate(self.stages)}

        self.stage_of = np.zeros(netlist.nets, int)
        self.driver_of = np.full(netlist.nets, Driver.OTHER)
        for net, (cell, driver) in netlist.drivers.items():
            if found := _STAGE.search(cell):
                self.stage_of[net], self.driver_of[net] = places[found[1]], driver
        self.driver_of[np.setdiff1d([*netlist.drivers], [*_loaded_nets(module)])] = Driver.OTHER
        valids = [
            (found[1], w) for name, w in self.wires.items() if (found := _VALID.fullmatch(name))
        ]
        self.valid_nets = np.array([nets_of(wire["bits"])[0] for _, wire in valids])
        self.valid_stages = np.array([places[name] for name, _ in valids])

    def by_stage(self, counters: Counters) -> dict[str, np.ndarray]:
        """Each kind of count, with an entry for each stage."""

        def summed(nets: Any, counts: np.ndarray) -> np.ndarray:
            return np.bincount(self.stage_of[nets], counts, len(self.stages))

        reads, products = self.netlist.reads, self.netlist.multiply_adds
        ports, widths = [port.data[0] for port in reads], [len(port.data) for port in reads]
        return {
            **{
                key: summed(slice(None), counters["toggles"] * (self.driver_of == driver))
                for key, driver in _TOGGLES.items()
            },
            "bram_reads": summed(ports, counters["reads"]),
            "bram_bits_read": summed(ports, counters["reads"] * widths),
            "dsp_operations": summed(
                [each.output[0] for each in products],
                counters["operations"] * [each.is_multiplier for each in products],
            ),
        }


def _loaded_nets(module: dict[str, Any]) -> set[int]:
    """Those that reach a second pin or a port. A cell's spare outputs drive no wire."""
    pins = [bits for cell in module["cells"].values() for bits in cell["connections"].values()]
    pins += [port["bits"] for port in module["ports"].values()]
    nets, counts = np.unique([net for bits in pins for net in nets_of(bits)], return_counts=True)
    return set(nets[counts > 1].tolist())


def _between(start: Counters, end: Counters) -> Counters:
    return {name: counts - start[name] for name, counts in end.items()}


class _IdleWatch:
    """Adds up each stage's activity in the cycles in which it has long had nothing to do."""

    def __init__(self, circuit: _Circuit, simulator: NetlistSimulator) -> None:
        self._circuit, self._simulator, stages = circuit, simulator, len(circuit.stages)
        self._last_busy, self._idle = np.zeros(stages, int), np.zeros(stages, bool)
        self._since, self._start = 0, simulator.counters()
        self.cycles = np.zeros(stages, int)
        self.counts = circuit.by_stage(_between(self._start, self._start))

    def watch(self, cycle: int) -> None:
        """Call it in every cycle, between `settle` and `clock`."""
        valid = self._simulator.values[self._circuit.valid_nets] > 0
        self._last_busy[self._circuit.valid_stages[valid]] = cycle
        idle = self._last_busy + _IDLE_AFTER <= cycle
        if (idle != self._idle).any():
            self.close(cycle)
            self._idle = idle

    def close(self, cycle: int) -> None:
        """End the interval in which the same stages have been idle."""
        now = self._simulator.counters()
        for key, counts in self._circuit.by_stage(_between(self._start, now)).items():
            self.counts[key] += counts * self._idle
        self.cycles += (cycle - self._since) * self._idle
        self._since, self._start = cycle, now


class _Run(NamedTuple):
    cycles: int  # in which the counted frames came out
    counters: Counters  # of those cycles
    idle: _IdleWatch  # of the whole run
    frames: int  # in the whole run
    words: list[np.ndarray]  # the bytes of each output


def _simulate(circuit: _Circuit, manifest: Manifest, frames: np.ndarray) -> _Run:
    """Stream (frames, words, bytes) in at full rate, round and round, until one round is counted.

    The count starts when the first frame is out, so that the pipeline is full throughout.
    """
    simulator, pins = NetlistSimulator(circuit.netlist), circuit.ports
    values, sizes = simulator.values, {port["port"]: port["words"] for port in manifest["outputs"]}
    for _ in range(_RESET_CYCLES):
        simulator.settle()
        simulator.clock()
    values[[*pins["ap_rst_n"], *(pins[f"{name}_TREADY"][0] for name in sizes)]] = 1

    inputs, idle = np.concatenate(frames), _IdleWatch(circuit, simulator)
    received: dict[str, list[np.ndarray]] = {name: [] for name in sizes}
    marks: list[tuple[int, Counters]] = []
    sent, last_transfer, offered = 0, 0, True
    for cycle in itertools.count():
        frames_in, values[pins["in0_V_TVALID"]] = sent // frames.shape[1], offered
        if offered:
            word = inputs[sent % len(inputs)]
            values[pins["in0_V_TDATA"]] = np.unpackbits(word, bitorder="little")
        elif cycle > last_transfer + 2 * _IDLE_AFTER and all(
            len(received[name]) == frames_in * words for name, words in sizes.items()
        ):
            break
        simulator.settle()
        idle.watch(cycle)
        if offered and values[pins["in0_V_TREADY"][0]]:
            sent, last_transfer = sent + 1, cycle
            offered = len(marks) < 2 or sent % frames.shape[1] > 0
        for name in (name for name in sizes if values[pins[f"{name}_TVALID"][0]]):
            received[name].append(np.packbits(values[pins[f"{name}_TDATA"]], bitorder="little"))
            frames_out, last_transfer = len(received[name]) / sizes[name], cycle
            if frames_out > frames_in + 1:
                raise ToolFailure("the netlist gives more output words than expected")
            if name == "out0_V" and frames_out in (1, 1 + len(frames)):
                marks.append((cycle, simulator.counters()))
        stuck = frames_in > 2 * len(frames) + patience(manifest)
        if stuck or cycle > last_transfer + patience(manifest) + 2 * _IDLE_AFTER:
            raise ToolFailure("the netlist hangs")
        simulator.clock()
    idle.close(cycle)
    (first, start), (last, end) = marks
    words = [np.array(output) for output in received.values()]
    return _Run(last - first, _between(start, end), idle, frames_in, words)


def _saif(circuit: _Circuit, run: _Run, top: str, clock_mhz: float) -> str:
    """Of the nets that keep their names from the RTL, which another synthesis tool can match."""
    period_ps, nets = round(1e6 / clock_mhz), {}
    known = {*circuit.netlist.drivers, *np.concatenate([*circuit.ports.values()]).tolist()} - {0, 1}
    for name, wire in circuit.wires.items():
        *path, last = name.split(".")
        for place, net in enumerate(nets_of(wire["bits"]), wire.get("offset", 0)):
            if net not in known:
                continue
            high, toggles = (int(run.counters[key][net]) for key in ("cycles_high", "toggles"))
            activity = NetActivity(high * period_ps, toggles)
            if net == circuit.ports["ap_clk"][0]:
                activity = NetActivity(run.cycles * period_ps // 2, 2 * run.cycles)
            nets[(*SAIF_SCOPE, *path, last + f"[{place}]" * (len(wire["bits"]) > 1))] = activity
    return saif_text(top, run.cycles * period_ps, nets)


def measure_activity(
    module: dict[str, Any], ports: Ports, samples: np.ndarray, clock_mhz: float
) -> tuple[dict[str, Any], str]:
    """The report's entry on the activity for these samples, and the text of a SAIF file.

    Raises ToolFailure if the netlist has a cell with no model, or its outputs are not Python's.
    """
    manifest, counted = ports.manifest, len(samples)
    circuit, order = _Circuit(module, manifest), np.roll(samples, 1, axis=0)
    run = _simulate(circuit, manifest, ports.input_words(order))
    x = np.resize(order, (run.frames, *samples.shape[1:]))
    require_equal_outputs(ports, x, run.words, "in the netlist, ")

    counts = {key: values / counted for key, values in circuit.by_stage(run.counters).items()}
    idle = {key: values / run.idle.cycles.clip(1) for key, values in run.idle.counts.items()}

    def entry(stages: Any) -> dict[str, Any]:
        return {
            "per_frame": {key: round(float(n[stages].sum()), 1) for key, n in counts.items()},
            "per_idle_cycle": {key: round(float(n[stages].sum()), 2) for key, n in idle.items()},
        }

    return {
        "source": "Yosys netlist, zero-delay simulation",
        "frames": counted,
        "cycles_per_frame": round(run.cycles / counted, 1),
        **entry(slice(None)),
        "stages": {stage["name"]: entry(n) for n, stage in enumerate(manifest["stages"])},
    }, _saif(circuit, run, manifest["top"], clock_mhz)
