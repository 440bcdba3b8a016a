"""The figures of a report that follow from its others."""

from typing import Any

_SUMMED = ("multiplications", "additions", "parameter_bits", "bits_read", "adder_bits")


def _exact_operations(layers: list[dict[str, Any]]) -> int:
    """What the exact network spends on these layers: the measure of work for both designs."""
    costs = [layer["mvau"] for layer in layers if layer["mvau"]]
    return sum(cost["multiplications"] + cost["additions"] for cost in costs)


def _design_totals(report: dict[str, Any], design: str) -> dict[str, Any]:
    layers = report["layers"]
    costs = layers if design == "lutmu" else [layer["mvau"] or {} for layer in layers]
    billions_of_frames = report["hardware"][design]["frames_per_second"] / 1e9
    replaced = [layer for layer in layers if layer["replaced"]]
    return {
        **{key: sum(cost.get(key, 0) for cost in costs) for key in _SUMMED},
        "gops": _exact_operations(layers) * billions_of_frames,
        "gops_replaced": _exact_operations(replaced) * billions_of_frames,
    }


def with_totals(report: dict[str, Any]) -> dict[str, Any]:
    """A copy with `totals` and `power`. A wattage is never estimated."""
    totals = {design: _design_totals(report, design) for design in ("lutmu", "mvau")}
    power = report.get("power")
    if not power and (watts := report["config"].get("power_watts")):
        power = {"watts": watts, "source": "user"}
    if power:
        power = {**power, "gops_per_watt": totals["lutmu"]["gops"] / power["watts"]}
    return {**report, "totals": totals, "power": power}
