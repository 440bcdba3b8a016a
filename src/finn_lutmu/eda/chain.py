"""Joins the RTL of successive units through FINN's own width converters."""

import math
import shutil
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

from onnx import helper
from qonnx.custom_op.registry import getCustomOp

from finn_lutmu import finn_compat
from finn_lutmu.eda.templates import render

TOP = "lutmu_chain"
_Stage = tuple[str, int]  # a module, and the width of its output port


def _stage(op: Any) -> _Stage:
    return op.onnx_node.name, op.get_outstream_width_padded()


def _write_converter(from_bits: int, to_bits: int, folder: Path) -> _Stage:
    node = helper.make_node(
        *("StreamingDataWidthConverter_rtl", ["x"], ["y"], f"convert_{from_bits}_to_{to_bits}"),
        domain=f"{finn_compat.OP_DOMAIN}.rtl",
        inWidth=from_bits,
        outWidth=to_bits,
        dataType="BINARY",
        code_gen_dir_ipgen=str(folder),
        **{key: [1, max(from_bits, to_bits)] for key in ("shape", "inShape", "outShape")},
    )
    converter = getCustomOp(node)
    with finn_compat.build_dir(folder):  # FINN's settings, which name its RTL library, need one
        converter.generate_hdl(None, "", 0.0)
        for file in map(Path, converter.get_rtl_file_list(abspath=True)):
            if not (folder / file.name).exists():
                shutil.copyfile(file, folder / file.name)
    return _stage(converter)


def _links(producer: Any, consumer: Any, folder: Path) -> Iterator[_Stage]:
    given, wanted = producer.get_outstream_width(), consumer.get_instream_width()
    common = math.lcm(given, wanted)  # a converter wants one of its widths to divide the other
    for before, after in ((given, common), (common, wanted)):
        if before != after:
            yield _write_converter(before, after, folder)
    # A unit of several passes reads a whole vector in the first, faster than it was written.
    beats, passes = consumer.get_folded_input_shape()[-2], consumer.get_folded_output_shape()[-2]
    if beats > 1 and passes > 1:
        width = consumer.get_instream_width_padded()
        yield f"chain_fifo #({width}, {beats})", width


def write_chain(ops: Sequence[Any], projects: Sequence[Path], folder: Path) -> None:
    """Gather the units' projects in one folder, under a top module called TOP."""
    for project in projects:
        shutil.copytree(project, folder, dirs_exist_ok=True)
    shutil.copy(Path(__file__).with_name("chain_fifo.v"), folder)
    stages = [_stage(ops[0])]
    for producer, consumer in pairwise(ops):
        stages += [*_links(producer, consumer, folder), _stage(consumer)]
    modules, widths = zip(*stages, strict=True)
    ports = ops[0].get_instream_width_padded(), *widths
    text = render(__package__, "chain.v.j2", top=TOP, modules=modules, widths=ports)
    (folder / f"{TOP}.v").write_text(text, encoding="utf-8")
