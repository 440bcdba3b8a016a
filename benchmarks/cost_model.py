"""Fits the prices in unit/resources.py to Yosys on random stages, and checks them on others."""

from collections.abc import Callable, Iterator
from itertools import compress
from random import Random
from typing import Any

import numpy as np
from qonnx.core.datatype import DataType
from scipy.optimize import nnls

from benchmarks.synthetic_units import random_exact, random_unit, synthesise
from finn_lutmu.accelerator import channelwise, plumbing, windows
from finn_lutmu.accelerator.stage import Stage, Stream
from finn_lutmu.accelerator.taps import Pairs, Taps
from finn_lutmu.accelerator.windows import Window
from finn_lutmu.graph.axes import Axis
from finn_lutmu.unit import resources
from finn_lutmu.unit.definition import Activation
from finn_lutmu.unit.resources import Parts, cost_of

Pick = Callable[..., Any]
DATAPATHS = "amd", "amd", "amd", "portable"
HELD_OUT = 3  # every third stage of each kind is left out of the fit
PULL = 0.15  # of each price towards its prior, which keeps those of rare parts sensible
SMALL = 50  # cells, below which a stage's relative error counts for less
# For each kind of cell: the part that counts it as such, the prices of others, and their prior.
PRICES = {
    "lut": ("cells", resources.LUTS_PER_PART, 1),
    "ff": ("ff", resources.FFS_PER_PART, 1),
    "carry4": ("carry4", resources.CARRY4_PER_PART, 0.25),
}
GROUPS = {"unit": "LUT-MUs", "exact": "folded exact layers", "constants": "constant weights"}
GROUPS |= {"thresholding": "thresholds"}


def _unit(pick: Pick) -> Stage:
    lanes, columns, steps, passes = (
        pick(2, 3, 6, 8, 18),
        pick(2, 4, 5, 8),
        pick(1, 1, 2, 4, 9),
        pick(1, 1, 2, 4),
    )
    return random_unit(
        lanes * steps,
        columns * passes,
        depth=pick(3, 4, 4, 5),
        table_bits=pick(1, 2, 4, 4),
        input_bits=pick(1, 2, 4, 4, 8),
        output_bits=pick(0, 1, 2, 4),
        inputs=pick(0, 0, 40),
        reads=pick(0, 0, lanes * steps / 2),
        by_level=pick(False, True),
        datapath=pick(*DATAPATHS),
        S=steps,
        E=passes,
    )


def _exact(pick: Pick) -> Stage:
    simd, pe, steps, passes = pick(3, 4, 9, 16), pick(2, 4, 8), pick(1, 3, 8), pick(1, 2, 8)
    style = {"datapath": pick(*DATAPATHS), "max_dsp": pick(1000, 0)}
    return random_exact(
        simd * steps, pe * passes, pick(1, 2, 4, 4), simd, pe, pick(0, 2, 4), **style
    )


def _constants(pick: Pick) -> Stage:
    inputs, outputs, bits = pick(16, 27, 72), pick(4, 8), pick(2, 2, 3, 4)
    sizes = inputs, outputs, bits, inputs, outputs, pick(0, 1, 2, 4), pick(1, 0.5, 0.2)
    return random_exact(*sizes, datapath=pick(*DATAPATHS))


def _image(pick: Pick) -> tuple[Stream, int]:
    """A stream of square images, and their side."""
    side, words = pick(8, 16, 32), pick(1, 2, 8)
    return Stream(DataType[pick("UINT2", "UINT4", "INT8")], pick(2, 4, 8), side**2 * words), side


def _thresholding(pick: Pick) -> Stage:
    kind, bits = DataType[pick("UINT4", "UINT8", "INT12", "FLOAT32")], pick(1, 2, 4)
    source = Stream(kind, pick(2, 4, 8), pick(1, 1, 4))
    shares = np.random.default_rng(0).random((source.total, 2**bits - 1))
    thresholds = np.sort(shares) * (kind.max() if kind.is_integer() else 1)
    return channelwise.Thresholding(source, Activation(thresholds, 0, DataType[f"UINT{bits}"]))


def _window(pick: Pick) -> Stage:
    source, side = _image(pick)
    window = Window(source, *[Axis(side, 1, 1, 3)] * 2)
    if source.words == side**2:
        return Taps(source, window.rows, run=side)
    stage = windows.window_in_turn(window, source, pick(1, 2))
    stage.size = 4 * source.words // side
    return stage


def _pool(pick: Pick) -> Stage:
    (source, side), shift = _image(pick), pick(None, None, 2)
    return channelwise.Pool(source, *[Axis(side, kernel=2, stride=2)] * 2, source.datatype, shift)


def _argmax(pick: Pick) -> Stage:
    source = Stream(DataType[pick("INT8", "INT12")], pick(2, 5, 10), pick(1, 1, 2))
    return channelwise.Argmax(source, source.total, DataType["UINT8"])


def _split(pick: Pick) -> Stage:
    return plumbing.Split(Stream(DataType["UINT4"], 72, 1), pick(2, 4, 8, 12, 24, 36))


def _merge(pick: Pick) -> Stage:
    return plumbing.Merge(Stream(DataType["UINT4"], pick(2, 4, 8), 72), pick(16, 24, 72))


def _addition(pick: Pick) -> Stage:
    source = _image(pick)[0]
    return channelwise.Arithmetic("Add", source, source, DataType[f"INT{source.bits + 2}"])


def _pairs(pick: Pick) -> Stage:
    source = _image(pick)[0]
    return Pairs(Stream(source.datatype, 3 * source.elements, 1), source.elements, pick(0, 1))


def _fifo(pick: Pick) -> Stage:
    fifo = plumbing.Fifo(_image(pick)[0])
    fifo.size = pick(5, 30, 100, 500)
    return fifo


KINDS = {_unit: 90, _exact: 42, _constants: 21, _thresholding: 24, _window: 18, _pool: 12}
KINDS |= dict.fromkeys((_argmax, _split, _merge, _addition, _pairs, _fifo), 6)


def random_stages() -> Iterator[tuple[str, bool, Stage]]:
    """Each with its kind, and whether it is held out. No two are alike."""
    for make, count in KINDS.items():
        random, stages = Random(0), {}
        for _ in range(count):
            picks: list[Any] = []

            def pick(*choices: Any, picks: list[Any] = picks, random: Random = random) -> Any:
                picks.append(random.choice(choices))
                return picks[-1]

            stage = make(pick)
            stages[tuple(picks)] = stage
        for place, stage in enumerate(stages.values(), 1):
            yield make.__name__[1:], place % HELD_OUT == 0, stage


def fit(parts: list[Parts], counted: np.ndarray, cells: str) -> dict[str, float]:
    """Least squares on the relative error, with no negative price."""
    known, prices, prior = PRICES[cells]
    counts = np.array([[own[part] for part in prices] for own in parts])
    rest, sizes = counted - [own[known] for own in parts], counted + SMALL
    pull = PULL * np.eye(len(prices))
    wanted = np.r_[rest / sizes, prior * pull.diagonal()]
    fitted, _ = nnls(np.vstack([counts / sizes[:, None], pull]), wanted)
    return dict(zip(prices, fitted.round(2).tolist(), strict=True))


def rows() -> Iterator[tuple[str, dict[str, Any]]]:
    """The prices that fit best, and the installed ones' errors on the stages that are held out."""
    kinds, held_out, stages = map(np.array, zip(*random_stages(), strict=True))
    counts, parts = synthesise(list(stages)), [stage.parts() for stage in stages]
    counted, estimated = (
        {key: np.array([getattr(one, key) for one in own]) for key in (*PRICES, "bram18", "dsp")}
        for own in (counts, list(map(cost_of, parts)))
    )
    for cells in PRICES:
        prices = fit(list(compress(parts, ~held_out)), counted[cells][~held_out], cells)
        for part, price in prices.items():
            yield "cost_model_prices", {"part": f"{part} {cells}", "price": price}
    groups = np.array([GROUPS.get(kind, "glue") for kind in kinds])
    for group in (*dict.fromkeys(groups), "all"):
        chosen = held_out & ((groups == group) | (group == "all"))
        row = {"stages": group, "held_out": int(chosen.sum())}
        for cells, own in counted.items():
            misses = np.abs(estimated[cells] - own)[chosen].sum()
            row[f"{cells}_error"] = round(100 * misses / max(1, own[chosen].sum()), 1)
        worst = np.abs(estimated["lut"] / counted["lut"] - 1)[chosen].max()
        yield "cost_model", row | {"worst_lut_error": round(100 * worst)}
