"""Stages of a given size with seeded random contents, and Yosys runs that are kept on disk."""

import hashlib
import json
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from qonnx.core.datatype import DataType

from finn_lutmu.accelerator.exact import ExactUnit, Style, Weights
from finn_lutmu.accelerator.files import library
from finn_lutmu.accelerator.matrix import LookupUnit
from finn_lutmu.accelerator.stage import Stage, Stream
from finn_lutmu.eda import yosys
from finn_lutmu.eda.programs import find_yosys
from finn_lutmu.eda.tools import run_tool
from finn_lutmu.maddness.trees import Trees
from finn_lutmu.unit.definition import Activation, Rescale, Unit
from finn_lutmu.unit.layout import shape_of
from finn_lutmu.util.atomic import write_json, write_texts

CACHE = Path("out/yosys")
_TOP = "TOP_MODULE"


def _activation(random: np.random.Generator, sums: np.ndarray, bits: int) -> Activation:
    """With thresholds that are spread over the range of some (samples, channels) sums."""
    noise = np.sort(random.normal(size=(sums.shape[1], 2**bits - 1)))
    thresholds = np.round(sums.mean(axis=0)[:, None] + sums.std(axis=0)[:, None] * noise)
    return Activation(thresholds, 0, DataType[f"UINT{bits}"])


def random_unit(
    codebooks: int,
    outputs: int,
    *,
    depth: int = 4,
    table_bits: int = 4,
    input_bits: int = 1,
    output_bits: int = 0,
    inputs: int = 0,
    reads: float = 0,
    by_level: bool = False,
    **folding: object,
) -> LookupUnit:
    """Uniform entries, and every leaf within reach: nothing for synthesis to simplify.

    With `inputs`, trees read any of so many. With `reads`, a column reads that many codebooks on
    average. Without `output_bits` there are no thresholds. `folding` goes into the shape.
    """
    random = np.random.default_rng(0)
    dims = np.arange(codebooks * depth).reshape(codebooks, depth)
    if inputs:
        dims = np.stack([random.choice(inputs, depth, replace=False) for _ in dims])
    values = random.integers(2**input_bits - 1, size=(codebooks, 2**depth - 1))
    if by_level:
        values = values[:, :depth].repeat(2 ** np.arange(depth), axis=1)
    table, entry_bits = random.integers(2**table_bits, size=(codebooks, 2**depth, outputs)), None
    if reads:
        entry_bits = table_bits * (random.random((codebooks, outputs)) < reads / codebooks)
        table %= 2 ** entry_bits[:, None]
    finish = Rescale(0, np.random.default_rng(1).integers(-8, 8, outputs))
    if output_bits:
        finish = _activation(random, table.sum(axis=0), output_bits)
    encoder = inputs or dims.size, DataType[f"UINT{input_bits}"], Trees(dims, values)
    unit = Unit(*encoder, table, table_bits, finish, entry_bits)
    shape = replace(shape_of(unit), **folding)
    source = Stream(unit.input_type, shape.inputs // shape.beats, shape.beats)
    return LookupUnit(source, unit, shape, unit.output_type)


def random_exact(
    inputs: int,
    outputs: int,
    bits: int,
    simd: int,
    pe: int,
    output_bits: int = 0,
    density: float = 1,
    **style: object,
) -> ExactUnit:
    """Unsigned inputs, and uniform narrow-range weights of the same width, or bipolar ones."""
    random, most = np.random.default_rng(0), max(1, 2 ** (bits - 1) - 1)
    values = random.choice(range(-most, most + 1) if bits > 1 else [-1, 1], (inputs, outputs))
    if density < 1:
        values *= random.random(values.shape) < density
    sums = random.integers(2**bits, size=(64, inputs)) @ values
    activation = _activation(random, sums, output_bits) if output_bits else None
    width = (inputs * most << bits).bit_length() + 1
    weights = Weights(
        values, activation, activation.datatype if activation else DataType[f"INT{width}"]
    )
    source = Stream(DataType[f"UINT{bits}"], simd, inputs // simd * outputs // pe)
    return ExactUnit(source, weights, simd, pe, False, Style(**style))


def synthesise(stages: list[Stage]) -> list[yosys.Synthesis]:
    """A stage is synthesised again only if its sources, the scripts or Yosys have changed."""
    scripts = sorted(Path(yosys.__file__).parent.glob("*.ys.j2"))
    shared = [*map(Path.read_text, scripts), run_tool([*find_yosys(), "-V"], Path.cwd())]
    modules, projects, tops = library(), {}, []
    for stage in stages:
        name, stage.name = stage.name, _TOP
        files, stage.name = stage.files(), name
        key = json.dumps([files, _modules_used(files, modules), shared]).encode()
        tops.append(top := f"top_{hashlib.sha256(key).hexdigest()[:16]}")
        if not (CACHE / f"{top}.json").is_file():
            projects[top] = {n.replace(_TOP, top): t.replace(_TOP, top) for n, t in files.items()}
    if projects:
        with tempfile.TemporaryDirectory() as folder:
            for files in (modules, *projects.values()):
                write_texts(Path(folder), files)
            results = yosys.synthesise(Path(folder), list(projects))
        for top, cells in zip(projects, results, strict=True):
            write_json(CACHE / f"{top}.json", cells._asdict())
    return [yosys.Synthesis(**json.loads((CACHE / f"{top}.json").read_text())) for top in tops]


def _modules_used(files: dict[str, str], modules: dict[str, str]) -> list[str]:
    used, texts = [], list(files.values())
    for text in texts:
        for name in modules.keys() - set(used):
            if f"{Path(name).stem} " in text:
                used.append(name)
                texts.append(modules[name])
    return [modules[name] for name in sorted(used)]
