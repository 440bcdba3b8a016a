"""`lutmu synth`"""

from argparse import Namespace

from finn_lutmu.checks.synth import synthesise_build
from finn_lutmu.eda.tools import ToolFailure
from finn_lutmu.report.terminal import render_synthesis


def run(options: Namespace) -> int:
    layers = []
    try:
        for layer in synthesise_build(options.folder, options.layers):
            print(f"ok   {layer['name']} as {layer['node']}", flush=True)
            layers.append(layer)
    except ToolFailure as failure:
        print(f"FAIL {failure}")
        return 1
    print(render_synthesis(layers))
    return 0
