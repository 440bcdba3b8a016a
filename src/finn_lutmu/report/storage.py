"""The report's files in a build folder."""

from typing import Any

from finn_lutmu.config import read_document
from finn_lutmu.report.html import render_page
from finn_lutmu.report.summary import REPORT_VERSION
from finn_lutmu.report.totals import with_totals
from finn_lutmu.util.atomic import write_json, write_texts
from finn_lutmu.util.build_folder import BuildFolder
from finn_lutmu.util.errors import LutmuError


def write_report(report: dict[str, Any], folder: BuildFolder) -> None:
    """Write the JSON and the page. Figures that follow from others are worked out afresh."""
    report = with_totals(report)
    page = render_page(report)
    write_json(folder.report, report)
    write_texts(folder.report_page.parent, {folder.report_page.name: page})


def read_report(folder: BuildFolder) -> dict[str, Any]:
    if not folder.report.is_file():
        raise LutmuError(f"there is no report at {folder.report}. Give a build's output folder.")
    report = read_document(folder.report)
    if not isinstance(report, dict) or report.get("version") != REPORT_VERSION:
        raise LutmuError(
            f"{folder.report} is no report of version {REPORT_VERSION}. Upgrade finn-lutmu, or "
            "run the build again."
        )
    return report
