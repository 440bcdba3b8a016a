"""The tables that close a build or a synthesis."""

from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table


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


def _comparison_table(report: dict[str, Any]) -> Table:
    hardware, accuracy = report["hardware"], report["accuracy"]
    title = f"{hardware['part']} at {hardware['clock_mhz']:g} MHz"
    table = _table(title, "", "LUT-MU", "MVAU")
    samples = f"{report['data']['test']:,} test samples"
    if accuracy["lutmu"] is None:
        table.add_row(f"same class as MVAU, {samples}", f"{report['agreement']:.2%}", "-")
    else:
        table.add_row(f"accuracy, {samples}", f"{accuracy['lutmu']:.2%}", f"{accuracy['base']:.2%}")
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


def render_report(report: dict[str, Any]) -> str:
    layers = report["layers"]
    exact = [f"{one['name']} stays exact: {one['reason']}" for one in layers if not one["replaced"]]
    return _render(_layer_table(layers), *exact, _comparison_table(report))


def render_synthesis(layers: list[dict[str, Any]]) -> str:
    headers = "layer", "LUT", "FF", "BRAM18", "DSP", "LUT, estimate", "logic depth"
    table = _table("Yosys for UltraScale+: not Vivado, and no clock rate is checked", *headers)
    cells = [layer["synthesis"] for layer in layers]
    rows = [
        [*(counts[key] for key in ("lut", "ff", "bram18", "dsp")), layer["resources"]["lut"]]
        for layer, counts in zip(layers, cells, strict=True)
    ]
    depths = [counts["logic_depth"] for counts in cells]
    for layer, row, depth in zip(layers, rows, depths, strict=True):
        table.add_row(layer["name"], *map(_count, (*row, depth)))
    table.add_row("all", *map(_count, (*map(sum, zip(*rows, strict=True)), max(depths))))
    return _render(table)
