"""The tables that close a build or a synthesis."""

from collections.abc import Iterator
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

_CELL_LABELS = {"lut": "LUT", "ff": "FF", "bram18": "BRAM18", "dsp": "DSP"}
_VIVADO_LABELS = {**_CELL_LABELS, "uram": "URAM", "slack_ns": "ns of slack", "mhz": "MHz"}
_VIVADO_LABELS |= {"watts": "W"}
_WHOLE_LABELS = {"cycles_per_frame": "cycles a frame", "latency_cycles": "cycles of latency"}
_WHOLE_LABELS |= _CELL_LABELS


def _table(title: str, *headers: str) -> Table:
    table = Table(title=title, title_justify="left", box=box.SIMPLE_HEAD, pad_edge=False)
    for index, header in enumerate(headers):
        table.add_column(header, justify="right" if index else "left")
    return table


def _count(value: int | None) -> str:
    return "-" if value is None else f"{value:,}"


def _layer_table(layers: list[dict[str, Any]]) -> Table:
    headers = "layer", "unit", "C", "I", "bits", "outputs", "S", "E", "cycles", "LUT", "MVAU LUT"
    table = _table("Layers (cycles and LUTs are estimates)", *headers)
    for layer in layers:
        table.add_row(
            layer["name"],
            "LUT-MU" if layer["replaced"] else "exact",
            *(_count(layer[key]) for key in ("codebooks", "tree_depth", "table_bits")),
            f"{layer['outputs']} of {layer['outputs_unpruned']}",
            *(_count(layer[key]) for key in ("S", "E", "cycles")),
            *(_count((s or {}).get("resources", {}).get("lut")) for s in (layer, layer["mvau"])),
        )
    return table


def _quality_rows(report: dict[str, Any]) -> Iterator[tuple[str, str, str]]:
    if not report["data"]:
        yield "accuracy: not measured, as no data was given", "-", "-"
        return
    samples, accuracy = f"{report['data']['test']:,} test samples", report["accuracy"]
    if accuracy["lutmu"] is not None:
        yield f"accuracy, {samples}", f"{accuracy['lutmu']:.2%}", f"{accuracy['base']:.2%}"
    elif report["agreement"] is not None:
        yield f"same class as MVAU, {samples}", f"{report['agreement']:.2%}", "-"
    if errors := report.get("target_error"):
        yield f"error on the targets, {samples}", f"{errors['lutmu']:.3f}", f"{errors['base']:.3f}"
    if report.get("output_error") is not None:
        yield f"output error against the source, {samples}", f"{report['output_error']:.3f}", "-"


def _notes(report: dict[str, Any]) -> Iterator[str]:
    for place in ("before", "after"):
        nodes = [node["source"] for node in report.get("host_nodes", []) if node["place"] == place]
        if nodes:
            names = ", ".join(nodes)
            yield f"On the host, {place} the hardware and outside these figures: {names}."
    yield from report.get("notes", [])
    if whole := report.get("accelerator"):
        figures = (
            f"{whole[key]:,} {label}"
            for key, label in _WHOLE_LABELS.items()
            if whole[key] is not None
        )
        yield f"The whole design, by {whole['source']}: {', '.join(figures)}."
    for run in report.get("vivado") or []:
        known = (f"{run[k]:,} {label}" for k, label in _VIVADO_LABELS.items() if run[k] is not None)
        yield f"By Vivado, {run['design']}: {', '.join(known)}."
    if advice := report.get("advice"):
        layers = ", ".join(f"{layer['name']} ({layer['share']:.0%})" for layer in advice["layers"])
        yield (
            f"This build loses {advice['points_lost']:.1f} points. These layers cost most, with "
            f"their shares of the fit's error: {layers}. To search for settings that lose less:"
        )
        yield f"  {advice['command']}"


def _comparison_table(report: dict[str, Any]) -> Table:
    hardware = report["hardware"]
    table = _table(f"{hardware['part']} at {hardware['clock_mhz']:g} MHz", "", "LUT-MU", "MVAU")
    for row in _quality_rows(report):
        table.add_row(*row)
    labels = {"frames_per_second": "frames/s", "lut": "LUT", "bram18": "BRAM18", "uram": "URAM"}
    for key, label in {**labels, "dsp": "DSP"}.items():
        table.add_row(f"{label}, estimate", *(_count(hardware[d][key]) for d in ("lutmu", "mvau")))
    ours = sum(layer.get("parameter_bits", 0) for layer in report["layers"])
    theirs = sum(layer["mvau"]["parameter_bits"] for layer in report["layers"] if layer["mvau"])
    table.add_row("table and weight bits", _count(ours), _count(theirs))
    return table


def _render(*parts: Table | str) -> str:
    console = Console(width=110, markup=False, highlight=False, color_system=None)
    with console.capture() as capture:
        for part in parts:
            console.print(part)
    return "\n".join(line.rstrip() for line in capture.get().splitlines())


def _why_exact(layers: list[dict[str, Any]]) -> Iterator[str]:
    """One line for each reason, since a deep network has dozens of layers with the same."""
    reasons = {layer["name"]: layer["reason"] for layer in layers if not layer["replaced"]}
    for reason in dict.fromkeys(reasons.values()):
        first, *others = (name for name, why in reasons.items() if why == reason)
        yield f"{first} stays exact: {reason}" + (f" (also {', '.join(others)})" if others else "")


def render_report(report: dict[str, Any]) -> str:
    layers = report["layers"]
    tables = _render(_layer_table(layers), *_why_exact(layers), _comparison_table(report))
    return "\n".join([tables, *_notes(report)])


def _unit_cells(layers: list[dict[str, Any]]) -> Table:
    headers = "layer", "LUT", "FF", "BRAM18", "DSP", "LUT, estimate", "logic depth"
    table = _table("The units, by Yosys for UltraScale+, which is not Vivado", *headers)
    cells = [layer["synthesis"] for layer in layers]
    rows = [
        [*(counts[key] for key in ("lut", "ff", "bram18", "dsp")), layer["resources"]["lut"]]
        for layer, counts in zip(layers, cells, strict=True)
    ]
    depths = [counts["logic_depth"] for counts in cells]
    for layer, row, depth in zip(layers, rows, depths, strict=True):
        table.add_row(layer["name"], *map(_count, (*row, depth)))
    table.add_row("all", *map(_count, (*map(sum, zip(*rows, strict=True)), max(depths))))
    return table


def _design_cells(whole: dict[str, Any]) -> Table:
    table = _table("The whole design", "", "LUT", "FF", "BRAM18", "DSP")
    labels = {"units": "LUT-MUs", "exact": "exact layers and thresholds", "glue": "glue"}
    for label, cells in (
        *((labels[key], part) for key, part in whole["parts"].items()),
        ("all", whole),
    ):
        table.add_row(label, *(_count(cells[key]) for key in ("lut", "ff", "bram18", "dsp")))
    return table


def _timing_lines(timed: dict[str, dict[str, Any]]) -> Iterator[str]:
    if timed:
        yield (
            f"Clock rates, by nextpnr on an {next(iter(timed.values()))['device']}. That is "
            "another family than the target, and serves to compare designs."
        )
    for name, timing in timed.items():
        if timing["mhz"] is None:
            yield f"  {name}: not timed, as {timing['reason']}"
        else:
            path = timing["critical_path"]
            yield (
                f"  {name}: {timing['mhz']:g} MHz; critical path from {path['from']} to "
                f"{path['to']}, {path['logic_ns']:g} ns of logic and "
                f"{path['routing_ns']:g} ns of routing"
            )


def render_synthesis(layers: list[dict[str, Any]], whole: dict[str, Any] | None = None) -> str:
    timed = {one["name"]: one["timing"] for one in layers if one.get("timing")}
    timed |= {"the whole design": whole["timing"]} if whole and whole.get("timing") else {}
    tables = _render(_unit_cells(layers), *([_design_cells(whole)] if whole else []))
    return "\n".join([tables, *_timing_lines(timed)])
