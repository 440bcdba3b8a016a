"""`lutmu synth`"""

from argparse import Namespace

from finn_lutmu.checks.synth import Synthesiser
from finn_lutmu.eda.tools import ToolFailure
from finn_lutmu.report.terminal import render_synthesis


def run(options: Namespace) -> int:
    seeds = options.seeds or int(options.timing)
    synthesiser, layers = Synthesiser(options.folder, options.layers, seeds), []
    try:
        for layer in synthesiser.units():
            print(f"ok   {layer['name']} as {layer['node']}", flush=True)
            layers.append(layer)
        whole = synthesiser.whole_design()
    except ToolFailure as failure:
        print(f"FAIL {failure}")
        return 1
    print(render_synthesis(layers, whole))
    return 0
