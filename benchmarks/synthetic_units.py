"""LUT-MUs of a given shape with seeded random contents, and Yosys runs that are kept on disk."""

import hashlib
import json
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from qonnx.core.datatype import DataType

from finn_lutmu.eda import yosys
from finn_lutmu.eda.programs import find_yosys
from finn_lutmu.eda.tools import run_tool
from finn_lutmu.maddness.trees import Trees
from finn_lutmu.unit import rtl_sources
from finn_lutmu.unit.definition import Activation, Encoder, Rescale, Unit
from finn_lutmu.unit.shape import EncoderShape, UnitShape
from finn_lutmu.util.atomic import write_json, write_texts

CACHE = Path("out/yosys")
TOP = "TOP_MODULE"
BATCH = 14  # projects in one run


def unit_shape(
    codebooks: int,
    outputs: int,
    *,
    depth: int = 4,
    length: int | None = None,
    input_bits: int = 4,
    output_bits: int | None = 4,
    table_bits: int = 4,
    positions: int = 1,
    vectors: int = 1,
) -> UnitShape:
    """Without a codebook `length`, the input is pruned and reshaped. Without `output_bits`,
    there is no activation.
    """
    sum_bits = (codebooks * (2**table_bits - 1)).bit_length()
    return UnitShape(
        inputs=codebooks * (length or depth),
        outputs=outputs,
        codebooks=codebooks,
        depth=depth,
        positions=positions,
        input_groups=codebooks,
        vectors=vectors,
        input_bits=input_bits,
        table_bits=table_bits,
        accumulator_bits=sum_bits,
        output_bits=output_bits or sum_bits + 1,
        threshold_steps=2**output_bits - 1 if output_bits else 0,
    )


def own_values(shape: UnitShape) -> UnitShape:
    """A convolution whose positions each have their own split values, one for each level."""
    return replace(shape, positions=1, by_level=True)


def random_thresholds(random: np.random.Generator, sums: np.ndarray, steps: int) -> np.ndarray:
    """(channels, steps), spread over the range of some (samples, channels) sums."""
    noise = np.sort(random.normal(size=(sums.shape[1], steps)))
    return np.round(sums.mean(axis=0)[:, None] + sums.std(axis=0)[:, None] * noise).astype(int)


def random_unit(shape: UnitShape) -> Encoder:
    """Uniform entries, and every leaf within reach: nothing for synthesis to simplify."""
    random = np.random.default_rng(0)
    trees, length = shape.codebooks // shape.positions, shape.inputs // shape.codebooks
    dims = np.arange(trees * length).reshape(trees, length)
    if length > shape.depth:
        dims = random.permuted(dims, axis=1)[:, : shape.depth]
    values = random.integers(2**shape.input_bits - 1, size=(trees, shape.leaves - 1))
    if shape.by_level:
        values = np.repeat(values[:, : shape.depth], 2 ** np.arange(shape.depth), axis=1)
    encoder = shape.inputs, DataType[f"UINT{shape.input_bits}"], Trees(dims, values)
    if isinstance(shape, EncoderShape):
        return Encoder(*encoder)
    table = random.integers(
        2**shape.table_bits, size=(shape.codebooks, shape.leaves, shape.outputs)
    )
    sums = table.sum(axis=0)
    finish = Rescale(0, -sums.mean(axis=0).astype(int))
    if shape.threshold_steps:
        thresholds = random_thresholds(random, sums, shape.threshold_steps)
        finish = Activation(thresholds, 0, DataType[f"UINT{shape.output_bits}"], shape.output_depth)
    return Unit(*encoder, table, shape.table_bits, finish)


def synthesise(projects: list[dict[str, str]]) -> list[yosys.Synthesis]:
    """Projects are files by name, with TOP wherever the top module's name goes. A run is repeated
    only if its sources, the script or Yosys have changed.
    """
    script = [Path(yosys.__file__).with_name(name).read_text() for name in yosys.SCRIPT_FILES]
    version = run_tool([*find_yosys(), "-V"], Path.cwd())
    keys = (json.dumps([files, script, version]) for files in projects)
    tops = [f"top_{hashlib.sha256(key.encode()).hexdigest()[:16]}" for key in keys]
    named = dict(zip(tops, projects, strict=True))
    missing = [top for top in named if not (CACHE / f"{top}.json").is_file()]
    for batch in (missing[start : start + BATCH] for start in range(0, len(missing), BATCH)):
        with tempfile.TemporaryDirectory() as folder:
            for top in batch:
                files = {n.replace(TOP, top): t.replace(TOP, top) for n, t in named[top].items()}
                write_texts(Path(folder), files)
            results = yosys.synthesise(Path(folder), batch)
        for top, cells in zip(batch, results, strict=True):
            write_json(CACHE / f"{top}.json", cells._asdict())
    return [yosys.Synthesis(**json.loads((CACHE / f"{top}.json").read_text())) for top in tops]


def project_of(shape: UnitShape) -> dict[str, str]:
    return {**rtl_sources.parameter_files(TOP, random_unit(shape), shape), **rtl_sources.library()}


def synthesise_shapes(shapes: list[UnitShape]) -> list[yosys.Synthesis]:
    return synthesise([project_of(shape) for shape in shapes])
