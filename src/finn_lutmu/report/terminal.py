"""The tables that close a build or a synthesis."""

from collections.abc import Iterator
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from finn_lutmu.report.comparison import (
    SIZE_LABELS,
    SPEED_LABELS,
    comparison_lines,
    comparison_of,
    is_exact_build,
    own_name,
)
from finn_lutmu.report.goal import goal_lines
from finn_lutmu.report.limits import limit_lines
from finn_lutmu.report.quality_text import quality_notes, quality_rows
from finn_lutmu.report.sentences import advice_text, base_name, host_lines, outputs_text
from finn_lutmu.report.totals import totals_of

_CELL_LABELS = {"lut": "LUT", "ff": "FF", "bram18": "BRAM18", "dsp": "DSP"}
_COUNTED_LABELS = _CELL_LABELS | {"carry4": "CARRY4", "slices": "least slices"}
_VIVADO_LABELS = {**_CELL_LABELS, "uram": "URAM", "slack_ns": "ns of slack", "mhz": "MHz"}
_VIVADO_LABELS |= {"watts": "W"}
_WHOLE_LABELS = {"cycles_per_frame": "cycles a frame", "latency_cycles": "cycles of latency"}
_WHOLE_LABELS |= _CELL_LABELS


def titled_table(title: str, *headers: str) -> Table:
    table = Table(title=title, title_justify="left", box=box.SIMPLE_HEAD, pad_edge=False)
    for index, header in enumerate(headers):
        table.add_column(header, justify="right" if index else "left")
    return table


def _count(value: int | None) -> str:
    return "-" if value is None else f"{value:,}"


def _entry_bits(layer: dict[str, Any]) -> str:
    """A sparse table's entries differ in width, so this is their mean."""
    bits = layer.get("entry_bits") or layer["table_bits"]
    return "-" if bits is None else f"{bits:.3g}"


def _layer_table(report: dict[str, Any]) -> Table:
    designs, layers = comparison_of(report), report["layers"]
    shown = 1 if is_exact_build(report) else 2
    headers = ["layer", "unit", "C", "I", "bits", "reads", "outputs", "S", "E", "cycles"]
    table = titled_table(
        "Layers (cycles and LUTs are estimates)", *headers, *("LUT", "exact LUT")[:shown]
    )
    luts = [[costs.get("lut") for costs in designs.of_layer(layer)] for layer in layers]
    for layer, counts in zip(layers, luts, strict=True):
        table.add_row(
            layer["name"],
            "LUT-MU" if layer["replaced"] else "exact",
            *(_count(layer[key]) for key in ("codebooks", "tree_depth")),
            _entry_bits(layer),
            _count(layer.get("reads")),
            outputs_text(layer),
            *(_count(layer[key]) for key in ("S", "E", "cycles")),
            *map(_count, counts[:shown]),
        )
    for layer in report.get("removed_layers", []):
        luts.append([None, designs.of_layer(layer)[1].get("lut")])
        table.add_row(layer["name"], "removed", *[""] * (len(headers) - 2), *map(_count, luts[-1]))
    rest = [
        _count(design["lut"] - sum(counts[place] or 0 for counts in luts))
        for place, design in enumerate((designs.lutmu, designs.exact)[:shown])
    ]
    table.add_row("other nodes", *[""] * (len(headers) - 1), *rest)
    return table


def _quality_table(report: dict[str, Any]) -> Table:
    table = titled_table("Quality", "", *filter(None, ("this build", base_name(report))))
    for row in quality_rows(report):
        table.add_row(*row[: len(table.columns)])
    return table


def _cost_table(report: dict[str, Any]) -> Table:
    hardware, designs = report["hardware"], comparison_of(report)
    is_exact = is_exact_build(report)
    shown = slice(1 if is_exact else 2)
    title = f"{hardware['part']} at {hardware['clock_mhz']:g} MHz"
    table = titled_table(title, "", *(["this build"] if is_exact else [own_name(report), "exact"]))
    labels = SPEED_LABELS | SIZE_LABELS
    for key in (key for key in labels if key in designs.lutmu):
        counts = designs.lutmu[key], designs.exact[key]
        table.add_row(f"{labels[key]}, estimate", *map(_count, counts[shown]))
    bits = [totals["parameter_bits"] for totals in totals_of(report).values()]
    table.add_row("table and weight bits", *map(_count, bits[shown]))
    return table


def _notes(report: dict[str, Any]) -> Iterator[str]:
    yield from comparison_lines(report)
    yield from goal_lines(report)
    yield from limit_lines(report)
    yield from quality_notes(report)
    yield from host_lines(report)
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
    if report.get("advice"):
        yield advice_text(report)
        yield f"  {report['advice']['command']}"


def as_text(*parts: Table | str, width: int = 110) -> str:
    console = Console(width=width, markup=False, highlight=False, color_system=None)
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
    reasons = [] if is_exact_build(report) else _why_exact(report["layers"])
    tables = as_text(_layer_table(report), *reasons, _quality_table(report), _cost_table(report))
    return "\n".join([tables, *_notes(report)])


def _unit_cells(layers: list[dict[str, Any]]) -> Table:
    headers = "layer", "LUT", "FF", "BRAM18", "DSP", "LUT, estimate", "logic depth"
    table = titled_table("The units, by Yosys for UltraScale+, which is not Vivado", *headers)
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
    keys = [key for key in _COUNTED_LABELS if key in whole]
    table = titled_table("The whole design", "", *(_COUNTED_LABELS[key] for key in keys))
    labels = {"units": "LUT-MUs", "exact": "exact layers and thresholds", "glue": "glue"}
    for label, cells in (
        *((labels[key], part) for key, part in whole["parts"].items()),
        ("all", whole),
    ):
        table.add_row(label, *(_count(cells.get(key)) for key in keys))
    return table


def _timing_lines(timed: dict[str, dict[str, Any]]) -> Iterator[str]:
    if timed:
        yield (
            f"Clock rates, by nextpnr on an {next(iter(timed.values()))['device']}. That is "
            "not the target's family, so the design was given registers for it."
        )
    for name, timing in timed.items():
        if timing["mhz"] is None:
            yield f"  {name}: not timed, as {timing['reason']}"
        else:
            path, built_for = timing["critical_path"], timing.get("built_for_mhz")
            wanted = f", built for {built_for:g}" if built_for else ""
            yield (
                f"  {name}: {timing['mhz']:g} MHz{wanted}; critical path from {path['from']} to "
                f"{path['to']}, {path['logic_ns']:g} ns of logic and "
                f"{path['routing_ns']:g} ns of routing"
            )


def render_synthesis(layers: list[dict[str, Any]], whole: dict[str, Any] | None = None) -> str:
    timed = {one["name"]: one["timing"] for one in layers if one.get("timing")}
    timed |= {"the whole design": whole["timing"]} if whole and whole.get("timing") else {}
    tables = as_text(
        *([_unit_cells(layers)] if layers else []), *([_design_cells(whole)] if whole else [])
    )
    return "\n".join([tables, *_timing_lines(timed)])
