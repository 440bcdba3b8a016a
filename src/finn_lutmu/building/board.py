"""What a board adds to a design: a DMA that may limit it, and a driver to feed."""

import math
from operator import itemgetter
from typing import Any

from qonnx.core.modelwrapper import ModelWrapper
from qonnx.custom_op.registry import getCustomOp

from finn_lutmu.accelerator.host import describe_port
from finn_lutmu.accelerator.manifest import read_manifest
from finn_lutmu.checks.builds import read_partition
from finn_lutmu.eda.templates import render
from finn_lutmu.finn_compat.vendor import dma_port_bits
from finn_lutmu.graph.batches import BatchGraph, input_name
from finn_lutmu.graph.layers import lasting_name
from finn_lutmu.graph.performance import hardware_ops
from finn_lutmu.model_files.onnx_files import load_model
from finn_lutmu.util.atomic import write_texts
from finn_lutmu.util.build_folder import BuildFolder
from finn_lutmu.util.publishing import rewriting


def _transfers(dataflow: ModelWrapper) -> dict[str, int]:
    """The bits of a frame at each end of a partition, with each word padded to whole bytes."""
    first = getCustomOp(dataflow.find_consumer(input_name(dataflow)))
    words = math.prod(first.get_folded_input_shape()[:-1])
    bits = {"input": int(words * first.get_instream_width_padded())}
    for place, output in enumerate(dataflow.graph.output):
        last = getCustomOp(dataflow.find_producer(output.name))
        words = math.prod(last.get_folded_output_shape()[:-1])
        bits[f"output {place}"] = int(words * last.get_outstream_width_padded())
    return bits


def _slowest_dma(dataflow: ModelWrapper, port_bits: int) -> dict[str, Any]:
    transfers = _transfers(dataflow)
    # FINN's IODMA takes the widest interface that divides a frame.
    widths = {stream: math.gcd(bits, port_bits) for stream, bits in transfers.items()}
    stream = max(transfers, key=lambda name: transfers[name] // widths[name])
    return {"stream": stream, "bits": widths[stream], "cycles": transfers[stream] // widths[stream]}


def _slowest_in_finn(dataflow: ModelWrapper) -> tuple[str, int]:
    cycles = ((name, int(op.get_exp_cycles())) for name, op in hardware_ops(dataflow).items())
    return max(cycles, key=itemgetter(1))


def with_board_limits(
    report: dict[str, Any], dataflow: ModelWrapper, cfg: Any, board: str | None
) -> dict[str, Any]:
    """The report with no frame rate above that of FINN's bitstream. Without a board, as it is.

    The limit is the DMA, or a node that is faster in accelerator/ than FINN can build it.
    """
    if board is None:
        return report
    dma = {"board": board, **_slowest_dma(dataflow, dma_port_bits(cfg, board))}
    hardware, notes = report["hardware"] | {"dma": dma}, list(report["notes"])
    bottleneck, cycles = max(
        ("IODMA", dma["cycles"]), _slowest_in_finn(dataflow), key=itemgetter(1)
    )
    if cycles <= hardware["lutmu"]["cycles"]:
        return report | {"hardware": hardware}

    rate = math.floor(1e6 * hardware["clock_mhz"] / cycles)
    cause = f"FINN's own {bottleneck} takes {cycles:,} cycles a frame"
    if bottleneck == "IODMA":
        cause = f"the DMA moves {dma['bits']} bits a cycle for the {dma['stream']}"
    notes.append(
        f"On the {board}, {cause}, which limits the rate to {rate:,} frames/s. The design alone "
        f"reaches {hardware['lutmu']['frames_per_second']:,}."
    )
    takes_floats = dataflow.get_tensor_datatype(input_name(dataflow)).name == "FLOAT32"
    if (bottleneck, dma["stream"]) == ("IODMA", "input") and takes_floats:
        notes[-1] += " For 8-bit data, --input-type UINT8 cuts the input to a quarter."
    limited = {"cycles": cycles, "frames_per_second": rate, "bottleneck": bottleneck}
    for key, design in hardware.items():
        if isinstance(design, dict) and "frames_per_second" in design and design["cycles"] < cycles:
            hardware[key] = design | limited
    return report | {"hardware": hardware, "notes": notes}


def with_other_rates(
    report: dict[str, Any], dataflow: ModelWrapper, folder: BuildFolder
) -> dict[str, Any]:
    """The report with what a whole design gives behind a DMA, and as FINN's stitched IP."""
    if (manifest := read_manifest(folder.accelerator)) is None:
        return report
    cycles, clock = manifest["dma_cycles_per_frame"], 1e6 * manifest["clock_mhz"]
    ports = (*manifest["inputs"], *manifest["outputs"])
    bits = {port["port"]: 8 * port["dma_word_bytes"] for port in ports}
    dma = {"cycles": cycles, "frames_per_second": math.floor(clock / cycles), "stream_bits": bits}
    widths = ", ".join(f"{width} bits for {name}" for name, width in bits.items())
    notes = [f"Behind an AXI DMA it gives at most {dma['frames_per_second']:,} frames/s"]
    if cycles > manifest["cycles_per_frame"]:
        notes[0] += (
            f", as a frame then takes {cycles:,} cycles and not {manifest['cycles_per_frame']:,}"
        )
    notes[0] += f". Set the DMA's streams to {widths}."
    slowest, in_finn = _slowest_in_finn(dataflow)
    if in_finn > manifest["cycles_per_frame"]:
        notes.append(
            f"FINN's stitched IP gives {math.floor(clock / in_finn):,} frames/s, as FINN's own "
            f"{slowest} takes {in_finn:,} cycles a frame."
        )
    hardware = report["hardware"] | {"dma_top": dma}
    return report | {"hardware": hardware, "notes": [*report["notes"], *notes]}


def write_deploy_notes(folder: BuildFolder) -> None:
    """Say in FINN's deploy/, if there is one, what its driver must be given and what it returns."""
    deploy = folder.root / "deploy"
    if not deploy.is_dir() or (partition := read_partition(folder)) is None:
        return
    graph, source = BatchGraph(load_model(folder.model)), input_name(partition)
    outputs = []
    for output in partition.graph.output:
        node = partition.find_producer(output.name)
        port = {"node": f"{lasting_name(node)}:{list(node.output).index(output.name)}"}
        outputs.append(describe_port(graph, port))
    port = describe_port(graph, {"node": lasting_name(partition.find_consumer(source))})
    port["datatype"] = partition.get_tensor_datatype(source).name
    text = render("finn_lutmu.custom_op_rtl", "deploy.md.j2", input=port, outputs=outputs)
    with rewriting(folder.root, "deploy/README.md"):
        write_texts(deploy, {"README.md": text})
