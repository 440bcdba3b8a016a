"""The report's files in a build folder."""

from typing import Any

from finn_lutmu.build_folder import BuildFolder
from finn_lutmu.files import write_json


def write_report(report: dict[str, Any], folder: BuildFolder) -> None:
    write_json(folder.report, report)
