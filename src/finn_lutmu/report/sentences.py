"""What the terminal summary and the HTML page both say.

Reports of earlier releases lack the newer entries, so those are read with `get`.
"""

from collections.abc import Iterator
from typing import Any

from finn_lutmu.report.comparison import comparison_of
from finn_lutmu.report.quality_text import loss_in_words
from finn_lutmu.util.errors import some_of


def base_name(report: dict[str, Any]) -> str:
    """What the quality figures compare with. Empty for trees, which come from no model."""
    names = {"float": "float model", "exact": "exact network", None: ""}
    return names.get(report.get("base", "source"), "source model")


def outputs_text(layer: dict[str, Any]) -> str:
    """A stream in the order of its readers' trees may repeat channels, and so be wider."""
    now, before = layer["outputs"], layer["outputs_unpruned"]
    return f"{now} of {before}" if now <= before else f"{now} with repeats"


def host_lines(report: dict[str, Any]) -> Iterator[str]:
    """What the host must do for the hardware to give the model's results."""
    port = report.get("input") or {}
    if columns := port.get("columns"):
        read = [f"{name} {bits}" for name, bits in columns if bits]
        unread = [name for name, bits in columns if not bits]
        yield (
            "The host makes each column an integer, by a scale and an offset. A row has "
            f"{sum(bits for _, bits in columns):,} bits: {some_of(read, 16)}."
        )
        if unread:
            yield f"No tree reads {some_of(unread)}."
    elif scaling := port.get("built_in_scaling"):
        yield f"The input port takes {port['type']} as stored. The scaling ({scaling}) is built in."
    elif scaling := port.get("host_scaling"):
        hint = " For integer data, --input-type builds it in." * (port["type"] == "FLOAT32")
        yield f"The input's scaling is not built into the hardware: feed it data {scaling}.{hint}"
    nodes = [node for node in report.get("host_nodes") or [] if not node.get("only_reshapes")]
    nodes = [node for node in nodes if node["op_type"] != "Columns"]
    for place in ("before", "after"):
        outside = (n for n in nodes if n["place"] == place and not n.get("in_finn_design"))
        if names := ", ".join(node["source"] for node in outside):
            yield f"On the host, {place} the hardware and outside these figures: {names}."
    names = ", ".join(node["source"] for node in nodes if node.get("in_finn_design"))
    if names and comparison_of(report).is_whole:
        yield f"Left to the driver by accelerator/, though FINN's own design has them: {names}."


def advice_text(report: dict[str, Any]) -> str:
    """For a report with `advice`. Its command follows this."""
    layers = report["advice"]["layers"]
    shares = ", ".join(f"{layer['name']} ({layer['share']:.0%})" for layer in layers)
    return (
        f"{loss_in_words(report)} These layers cost most, with their shares of the fit's error: "
        f"{shares}. To train for the smallest design that loses less:"
    )
