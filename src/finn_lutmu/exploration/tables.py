"""Tables for the notebooks, with the figures of the LUT-MU paper (arXiv 2407.02362)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from finn_lutmu.exploration.plots import Row

_COLUMNS = ("replaced MOPs", "LUT-MU %", "MVAU %", "GOPS", "LUT", "BRAM18")
_PAPER = {  # on XCZU19EG at 200 MHz; the resources are those of the LUT-MU layers
    "resnet9": ("CIFAR-10", 570, 87.7, 92.5, 3742, 204_569, 518),
    "resnet18": ("ImageNet", 1291, 52.1, 54.3, 2586, 167_409, 610),
    "resnet50": ("ImageNet, 100 classes", 2518, 60.0, 63.9, 2442, 148_637, 840),
}


def _cell(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "" if value is None else str(value).replace("|", r"\|")
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


@dataclass(frozen=True, repr=False)
class Table:
    """Rows that a notebook shows as a table."""

    rows: Sequence[Row]
    columns: Sequence[str] = ()

    def _repr_markdown_(self) -> str:
        columns = self.columns or list(self.rows[0])
        body = [[_cell(row.get(column)) for column in columns] for row in self.rows]
        lines = [columns, ["---"] * len(columns), *body]
        return "\n".join(f"| {' | '.join(line)} |" for line in lines)

    __repr__ = _repr_markdown_


def _figures(report: dict[str, Any]) -> list[float]:
    units = [layer for layer in report["layers"] if layer["replaced"]]
    encoders = [unit["encoder"] for unit in units if "encoder" in unit]
    return [
        sum(2 * unit["mvau"]["multiplications"] for unit in units) / 1e6,
        *(100 * report["accuracy"][design] for design in ("lutmu", "base")),
        report["totals"]["lutmu"]["gops_replaced"],
        *(sum(part["resources"][key] for part in units + encoders) for key in ("lut", "bram18")),
    ]


def beside_the_paper(reports: Mapping[str, dict[str, Any]]) -> Table:
    """The paper's figures for each ResNet, followed by those of its flow's report if given."""
    rows = []
    for flow, (data, *published) in _PAPER.items():
        sources: dict[str, Sequence[Any]] = {f"paper, {data}": published}
        if flow in reports:
            sources["this run"] = _figures(reports[flow])
        for source, figures in sources.items():
            cells = dict(zip(_COLUMNS, figures, strict=True))
            rows.append({"flow": flow, "source": source, **cells})
    return Table(rows)


def builds(reports: Mapping[str, dict[str, Any] | None]) -> Table:
    """Some builds of one model. A search that met no goal has no report, and gets no row."""
    return Table(
        [
            {
                "build": name,
                "test accuracy": f"{report['accuracy']['lutmu']:.1%}",
                "parameter bits": report["totals"]["lutmu"]["parameter_bits"],
                "LUT": report["hardware"]["lutmu"]["lut"],
                "BRAM18": report["hardware"]["lutmu"]["bram18"],
            }
            for name, report in reports.items()
            if report
        ]
    )
