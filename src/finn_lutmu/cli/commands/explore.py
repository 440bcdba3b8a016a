"""`lutmu explore`"""

import sys
from argparse import Namespace

from finn_lutmu.build_flows import FLOWS
from finn_lutmu.cli.commands.build import user_config
from finn_lutmu.exploration import Exploration, explore, results
from finn_lutmu.report.terminal import render_report
from finn_lutmu.steps.builder import BuildFailure
from finn_lutmu.util.errors import LutmuError

_GOAL = ("max_accuracy_drop", "target_fps", "part", "clock_mhz", "max_lut", "max_bram18", "max_dsp")
_PASSED_ON = (*_GOAL, "minimise", "replace_all", "trials", "out")


def _verdict(found: Exploration) -> str:
    best, folder = found.best, found.folder
    score = f"{best.score:.2%} validation {found.metric}"
    if found.metric == "output_error":
        score = f"a validation output error of {found.stated(best.score):.3f}"
    if found.met:
        lines = [
            f"The pick has {score}, a drop of {best.drop:.2f} points.",
            f"It is built in {folder / results.BUILD}. To build it again:",
        ]
    else:
        untrained = " in a quick fit" if best.stage == "fitted" else ""
        lines = [
            f"Nothing met the goal. The nearest has {score}{untrained}, and "
            f"{' and '.join(found.misses)}.",
            "Allow more and run this again: what was measured is kept. To build the nearest:",
        ]
    settings = f"Its layers, as codebook_length/tree_depth/table_bits: {best.settings}"
    front = f"The front is in {folder / results.FRONT} and {folder / results.PLOT}."
    return "\n".join([lines[0], settings, front, lines[1], f"  {found.command}"])


def run(options: Namespace) -> int:
    if str(options.model) in FLOWS and not options.model.exists():
        raise LutmuError(
            f"explore takes a trained model. Run 'lutmu build {options.model}', then give its "
            "checkpoints/base_model.onnx."
        )
    values = {name: value for name in _PASSED_ON if (value := getattr(options, name)) is not None}
    try:
        found = explore(options.model, user_config(options), **values)
    except BuildFailure as failure:
        print(f"lutmu: error: {failure}", file=sys.stderr)
        return 1
    if found.report:
        print(render_report(found.report))
    print(_verdict(found))
    return 0 if found.met else 1
