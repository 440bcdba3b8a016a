"""The design that a build makes, beside its exact form by the same method."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from finn_lutmu.design.cost import LUTS_PER_BRAM18, LUTS_PER_DSP, Cost

RESOURCE_LABELS = {"lut": "LUT", "bram18": "BRAM18", "dsp": "DSP"}
# What the summary and the page show of a design, as far as its method gives it.
SPEED_LABELS = {"frames_per_second": "frames/s", "latency": "cycles of latency"}
SIZE_LABELS = {"lut": "LUT", "ff": "FF", "bram18": "BRAM18", "uram": "URAM", "dsp": "DSP"}
SIZE_LABELS |= {"carry4": "CARRY4", "slices": "least slices", "area": "area"}


def cells_in_words(design: dict[str, Any]) -> str:
    return "{lut:,} LUT, {bram18:,} BRAM18 and {dsp:,} DSP".format_map(design)


class Comparison(NamedTuple):
    """Both have the keys of a design in lutmu.json, and `area`."""

    lutmu: dict[str, Any]
    exact: dict[str, Any]
    is_whole: bool  # both are whole designs by our cost model, and not FINN's estimates

    def of_layer(self, layer: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        """A layer's cycles and resources in both designs, as far as it is in them."""
        if self.is_whole:
            name = layer["name"]
            return self.lutmu["layers"].get(name, {}), self.exact["layers"].get(name, {})
        ours, exact = (
            {"cycles": costs.get("cycles"), **costs.get("resources", {})}
            for costs in (layer, layer["mvau"] or {})
        )
        return ours, exact


def comparison_of(report: dict[str, Any]) -> Comparison:
    """With the backend `rtl`, the whole designs in RTL. Otherwise FINN's own."""
    hardware = report["hardware"]
    is_whole = hardware["backend"] == "rtl" and bool(hardware.get("whole_lutmu"))
    keys = ("whole_lutmu", "whole_exact") if is_whole else ("lutmu", "mvau")
    designs = (hardware[key] or hardware[keys[0]] for key in keys)
    ours, exact = (design | {"area": Cost.of(design).area} for design in designs)
    return Comparison(ours, exact, is_whole)


def is_exact_build(report: dict[str, Any]) -> bool:
    """Whether no exact design stands beside it. Grown trees have none, and a goal may narrow and
    thin a network that has no LUT-MU.
    """
    hardware, has_tables = report["hardware"], any(one["replaced"] for one in report["layers"])
    is_alike = hardware.get("whole_lutmu") == hardware.get("whole_exact")
    return hardware["mvau"] is None or (is_alike and not has_tables)


def own_name(report: dict[str, Any]) -> str:
    return "LUT-MU" if any(layer["replaced"] for layer in report["layers"]) else "narrowed"


def _verdict(report: dict[str, Any]) -> str:
    ours, exact, is_whole = comparison_of(report)
    rival = "exact design, which --exact builds," if is_whole else "design that FINN makes alone"
    rate = min(report["hardware"]["target_fps"] or 2**63, ours["frames_per_second"])
    if exact["frames_per_second"] < rate:
        return (
            f"The {rival} reaches only {exact['frames_per_second']:,} frames/s, held back by "
            f"{exact['bottleneck']}, so the two sizes are not for the same frame rate."
        )
    ratio, name = exact["area"] / max(1, ours["area"]), own_name(report)
    if ratio <= 1:
        return f"The {name} design is no smaller: the {rival} takes {ratio:.2f} times its area."
    more = ", ".join(
        f"{ours[key] - exact[key]:,} more {label}"
        for key, label in RESOURCE_LABELS.items()
        if ours[key] > exact[key]
    )
    cost = f" The {name} design takes {more}." if more else ""
    return f"The {rival} takes {ratio:.2f} times the area.{cost}"


def comparison_lines(report: dict[str, Any]) -> Iterator[str]:
    if not is_exact_build(report):
        yield _verdict(report)
    yield f"Area is LUTs, plus {LUTS_PER_BRAM18} for each BRAM18 and {LUTS_PER_DSP} for each DSP."
    if not comparison_of(report).is_whole:
        yield "These are FINN's estimates: without FIFOs, converters and the LUTs of an RTL MVAU."
