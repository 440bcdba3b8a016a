"""Draws the rows of whole_designs.py as docs/designs.png."""

import json
from pathlib import Path

from whole_designs import ROWS

from finn_lutmu.exploration.plots import panels

PICTURE = Path(__file__).parents[1] / "docs/designs.png"
ON_THE_PART = {"lut": ("LUTs", 522_720), "bram18": ("BRAM18", 1968), "dsp": ("DSPs", 1968)}


def main() -> None:
    designs = json.loads(ROWS.read_text())
    figure, axes = panels(len(ON_THE_PART))
    for panel, (key, (label, room)) in zip(axes, ON_THE_PART.items(), strict=True):
        for name, rows in designs.items():
            points = sorted((row["fps"], row["all"][key]) for row in rows.values())
            panel.plot(*zip(*points, strict=True), "o-", label=name)
        panel.axhline(room, color="grey", linestyle="--", label="all of an XCZU19EG")
        panel.set(xscale="log", xlabel="frames/s at 200 MHz, Verilator", ylabel=f"{label}, Yosys")
        panel.set_yscale("log")
        panel.set_ylim(top=1.5 * room)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.savefig(PICTURE, dpi=90)


if __name__ == "__main__":
    main()
