"""The docs' plots of accuracy over size, from the measured rows."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from benchmarks import tables
from benchmarks.options import Row
from finn_lutmu.exploration.plots import OUR_COLOUR, RIVAL_COLOUR, beside_published, panels

_RATES = 6565, 170_000


def perceptrons() -> Figure:
    ours = [
        {"name": row["design"], "lut": int(row["lut"]), "accuracy": float(row["accuracy"]) / 100}
        for row in tables.read("designs")
        if row["design"].startswith(("SFC", "TFC")) and row["frames_per_second"] == "100000000"
    ]
    for point in ours:
        point["name"] += ", augmented" * point["name"].startswith("SFC")
    return beside_published(ours)


def _draw(panel: Axes, name: str, row: Row) -> None:
    marker, colour = ("D", RIVAL_COLOUR) if name.startswith("exact") else ("o", OUR_COLOUR)
    place = int(row["area"]), float(row["accuracy"])
    panel.plot(*place, marker, color=colour)
    looks: Row = {"textcoords": "offset points", "va": "center", "size": 8, "color": colour}
    panel.annotate(name, place, (7, 0), **looks)


def resnets() -> Figure:
    """A panel for a low frame rate and one for a high one."""
    figure, axes = panels(len(_RATES))
    for panel, rate in zip(axes, _RATES, strict=True):
        for row in tables.read("designs"):
            subject, _, name = row["design"].partition(": ")
            if subject == f"ResNet-9 at {rate:,}":
                _draw(panel, name, row)
        panel.margins(y=0.2)
        largest = panel.dataLim.xmax
        panel.set_xlim(-0.05 * largest, 1.6 * largest)  # with room for the labels
        panel.xaxis.set_major_formatter(EngFormatter(sep=""))
        panel.set(
            title=f"{rate:,} frames/s", xlabel="area in LUTs, by Yosys", ylabel="test accuracy, %"
        )
    axes[1].sharey(axes[0])
    axes[0].autoscale(axis="y")
    return figure
