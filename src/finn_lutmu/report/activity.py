"""The table that closes `lutmu synth --activity`."""

from typing import Any

from finn_lutmu.report.terminal import as_text, titled_table

_LABELS = {"lut_toggles": "LUT toggles", "ff_toggles": "FF toggles"}
_LABELS |= {"carry_and_mux_toggles": "carry, MUXF", "bram_reads": "BRAM reads"}
_LABELS |= {"bram_bits_read": "BRAM bits", "dsp_operations": "DSP ops"}
_RESTLESS = 0.5  # toggles or reads in an idle cycle, from which a stage is named


def _counts(entry: dict[str, Any]) -> list[str]:
    return [f"{entry['per_frame'][key]:,.0f}" for key in _LABELS]


def _idle_line(activity: dict[str, Any]) -> str:
    rates = {
        name: sum(n for key, n in stage["per_idle_cycle"].items() if key != "bram_bits_read")
        for name, stage in activity["stages"].items()
    }
    if not (restless := [f"{name} ({n:,.1f})" for name, n in rates.items() if n >= _RESTLESS]):
        return "Idle stages do not switch."
    return f"These stages switch while idle, in toggles and reads a cycle: {', '.join(restless)}."


def render_activity(
    subject: str, activity: dict[str, Any], other: tuple[str, dict[str, Any]] | None
) -> str:
    """`other` is the name and the activity of a build to compare with."""
    title = f"Activity of {subject} for each frame, on {activity['frames']} samples in Yosys"
    table = titled_table(title, "stage", *_LABELS.values())
    table.columns[0].overflow = "fold"
    for name, stage in activity["stages"].items():
        table.add_row(name, *_counts(stage))
    table.add_row("all", *_counts(activity))
    if other:
        ours, theirs = activity["per_frame"], other[1]["per_frame"]
        table.add_row(other[0], *_counts(other[1]))
        ratios = (f"{ours[key] / theirs[key]:.2f}" if theirs[key] else "-" for key in _LABELS)
        table.add_row("this build / that one", *ratios)
    caveat = "These are counts, not power: they leave out glitches, routing and the clock tree."
    return "\n".join([as_text(table, width=120), _idle_line(activity), caveat])
