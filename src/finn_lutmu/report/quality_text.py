"""The rows and sentences on quality, for the terminal summary and the HTML page.

Reports of earlier releases lack the newer entries, so those are read with `get`.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

_REGRESSION_LABELS = {"rmse": "RMSE", "mae": "MAE", "r2": "R2"}


class QualityRow(NamedTuple):
    label: str
    lutmu: str
    base: str


def _row(label: str, figures: dict[str, float | None], form: str) -> QualityRow:
    values = (figures.get(key) for key in ("lutmu", "base"))
    return QualityRow(label, *("-" if value is None else format(value, form) for value in values))


def _part(pair: dict[str, Any], key: str) -> dict[str, Any]:
    return {design: pair[design] and pair[design][key] for design in ("lutmu", "base")}


def quality_rows(report: dict[str, Any]) -> Iterator[QualityRow]:
    """The figures of the built network and of its base. The first row counts the samples."""
    if not report["data"]:
        yield QualityRow("accuracy: not measured, as no data was given", "-", "-")
        return
    kind = "test samples" if report["data"].get("test_held_out", True) else "samples set aside"
    for place, row in enumerate(_figures(report)):
        samples = f", {report['data']['test']:,} {kind}" * (place == 0)
        yield row._replace(label=row.label + samples)


def _figures(report: dict[str, Any]) -> Iterator[QualityRow]:
    if report["accuracy"]["lutmu"] is not None:
        yield _row("accuracy", report["accuracy"], ".2%")
    elif report["agreement"] is not None:
        yield _row("same class as the base", {"lutmu": report["agreement"]}, ".2%")
    if worst := report.get("worst_class"):
        yield _row("balanced accuracy", report["balanced_accuracy"], ".2%")
        classes = worst["lutmu"], worst["base"]
        cells = (f"{one['accuracy']:.2%} ({one['name'][:20]})" if one else "-" for one in classes)
        yield QualityRow("accuracy of the worst class", *cells)
    if two := report.get("detection"):
        yield _row("AUC", _part(two, "auc"), ".4f")
        yield _row(f"detection rate of {two['name'][:20]}", _part(two, "detection_rate"), ".2%")
        yield _row("false positive rate", _part(two, "false_positive_rate"), ".3%")
    for target in report.get("regression") or []:
        for key, label in _REGRESSION_LABELS.items():
            form = ".4f" if key == "r2" else ".5g"
            yield _row(f"{label} on {target['name']}", _part(target, key), form)
    if report.get("target_error") and not report.get("regression"):
        yield _row("RMSE on the targets / their standard deviation", report["target_error"], ".3f")
    if (error := report.get("output_error")) is not None:
        yield _row("RMSE against the base / its standard deviation", {"lutmu": error}, ".3f")


def quality_notes(report: dict[str, Any]) -> Iterator[str]:
    """How to read the figures."""
    data, training = report["data"] or {}, report.get("training") or {}
    if rate := (report.get("detection") or {}).get("set_for"):
        yield f"The threshold is set for a false positive rate of {100 * rate:g}% in validation."
    elif report.get("unbalanced"):
        yield (
            "The classes are unbalanced, so plain accuracy hides errors in the small ones. Go by "
            "the balanced accuracy, the mean over the classes, as training and goals do."
        )
    if not data.get("test_held_out", True):
        yield (
            "The data has no test split, so the samples scored were set aside from it. The model "
            "that you gave may have been trained on them, which would flatter both scores."
        )
    if not training.get("held_out", True):
        yield (
            "Earlier fine-tuning may have seen the validation split, so scores there may be too "
            "high. They had no say in which network was kept."
        )


def loss_in_words(report: dict[str, Any]) -> str:
    """One sentence on what the build loses, for a report that has `drop` or `advice`."""
    drop = report.get("drop") or {"value": report["advice"]["points_lost"], "unit": None}
    value = f"{drop['value']:.1f}"
    if drop["unit"] == "percent of RMSE":
        return f"This build's RMSE is {value}% above the base's."
    if drop["unit"] == "percent of deviation":
        return f"This build's RMSE against the base is {value}% of the outputs' standard deviation."
    what = f" of {drop['metric'].replace('_', ' ')}" if drop["unit"] else ""
    return f"This build loses {value} points{what}."
