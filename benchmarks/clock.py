"""Holds the delay model against Yosys's `sta` and against nextpnr, on small stages."""

import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from unittest.mock import patch

from benchmarks.options import Measured, Options
from benchmarks.synthetic_units import random_exact, random_unit
from finn_lutmu.accelerator.files import library
from finn_lutmu.accelerator.stage import Stage
from finn_lutmu.eda import nextpnr, yosys
from finn_lutmu.unit.devices import FAMILIES
from finn_lutmu.util.atomic import write_texts

_SPARSE = {"depth": 5, "table_bits": 2, "inputs": 200, "reads": 20, "by_level": True}
STAGES = {
    "sparse unit 60 x 12": partial(random_unit, 60, 12, input_bits=8, output_bits=1, **_SPARSE),
    "unit 16 x 4, 4-bit inputs and outputs": partial(
        random_unit, 16, 4, input_bits=4, output_bits=4
    ),
    "unit 48 x 16 in block RAM, S = 8, E = 4": partial(
        random_unit, 48, 16, input_bits=4, output_bits=2, S=8, E=4, ram_style="block"
    ),
    "exact 48 x 4, constant weights": partial(random_exact, 48, 4, 4, 48, 4, 2),
    "exact 32 x 8, SIMD 8, PE 4, in DSPs": partial(random_exact, 32, 8, 4, 8, 4, 2),
}
_CLOCKS_MHZ = 50, 150
_TOP = "stage"


@contextmanager
def _project(stage: Stage) -> Iterator[Path]:
    stage.name = _TOP
    with tempfile.TemporaryDirectory() as folder:
        write_texts(Path(folder), library() | stage.files())
        yield Path(folder)


def delay_without_wires(make: Callable[..., Stage], clock_ns: float) -> float:
    """`sta` knows no wires, so the registers are placed as if the 7 series had none."""
    with patch.dict(FAMILIES, cells_alone=FAMILIES["7-series"]._replace(wire=0)):
        stage = make(datapath="amd", family="cells_alone", clock_ns=clock_ns)
        with _project(stage) as project:
            (text,) = yosys.run_script(project, "sta.ys.j2", ["sta.txt"], tops=[_TOP], family="xc7")
    return int(re.findall(r"Latest arrival time in \S+ is (\d+)", text)[0]) / 1000


def rate_on_ecp5(make: Callable[..., Stage], clock_mhz: float) -> float:
    with _project(make(datapath="portable", family="ecp5", clock_ns=1000 / clock_mhz)) as project:
        return nextpnr.time_module(project, _TOP, clock_mhz)["mhz"]


def rows(options: Options) -> Iterator[Measured]:
    stages = {"tiny": partial(random_unit, 6, 2, output_bits=1)} if options.tiny else STAGES
    for name in filter(options.wants, stages):
        row: dict[str, object] = {"case": name}
        for clock_ns in (4,) if options.tiny else (4, 8):
            row[f"sta for {clock_ns} ns"] = delay_without_wires(stages[name], clock_ns)
        for mhz in () if options.tiny else _CLOCKS_MHZ:
            row[f"ECP5 for {mhz} MHz"] = rate_on_ecp5(stages[name], mhz)
        yield "clock", row
