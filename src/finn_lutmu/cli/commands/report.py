"""`lutmu report`"""

from argparse import Namespace
from typing import Any

import jinja2

from finn_lutmu.report.storage import read_report, write_report
from finn_lutmu.report.terminal import render_report
from finn_lutmu.report.vivado import read_watts, with_vivado_figures
from finn_lutmu.util.build_folder import BuildFolder
from finn_lutmu.util.errors import LutmuError


def _given_power(options: Namespace) -> dict[str, Any] | None:
    if options.power_report:
        return {"watts": read_watts(options.power_report), "source": "Vivado"}
    return {"watts": options.watts, "source": "user"} if options.watts else None


def run(options: Namespace) -> int:
    folder = BuildFolder(options.folder)
    report = read_report(folder)
    report["power"] = _given_power(options) or report.get("power")
    try:
        report = with_vivado_figures(report, folder)
        tables = render_report(report)
        write_report(report, folder)
    except (LookupError, TypeError, jinja2.UndefinedError):
        raise LutmuError(f"{folder.report} is incomplete. Run the build again.") from None
    print(tables)
    if power := read_report(folder)["power"]:
        print(f"{power['gops_per_watt']:,.1f} equivalent GOPS/W at {power['watts']:g} W")
    print(f"Open {folder.report_page} in a browser.")
    return 0
