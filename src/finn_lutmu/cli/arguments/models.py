"""Arguments of the commands that take a model: build, eval and explore."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from finn_lutmu.cli.arguments.options import add_options, count, positive, reader
from finn_lutmu.config import DATA_TOPIC
from finn_lutmu.util.typed_text import Limit

FLOWS = ("sfc", "resnet9", "resnet18", "resnet50")


def _add_target(add: Callable[..., Any], out: str) -> None:
    add("--out", type=Path, metavar="DIR", help=f"the output folder (default: {out})")
    add("--config", type=Path, metavar="FILE", help="options in YAML or JSON; flags outrank it")
    add("--target-fps", type=count, metavar="N", help="the frame rate to fold for")
    add("--part", help="the FPGA part")
    add("--clock-mhz", type=positive, metavar="X", help="the clock rate")


def add_commands(commands: Any) -> None:
    _add_build(commands)
    evaluate = commands.add_parser("eval", help="measure a model's accuracy or error")
    evaluate.add_argument("model", type=Path, metavar="MODEL.onnx")
    add_options(evaluate, DATA_TOPIC)

    explore = commands.add_parser(
        "explore",
        help="train ever smaller designs, and plot their front",
        usage="%(prog)s MODEL.onnx --data PATH [FLAG...]",
        description="By default the goal is to lose at most 1 point, and to fit the part.",
    )
    add = explore.add_argument
    add("model", type=Path, metavar="MODEL.onnx", help="a quantised ONNX model")
    _add_target(add, "out/NAME-explore")
    add("--replace-all", action="store_true", help="make --layers default to all")
    add_options(explore)


def _add_build(commands: Any) -> None:
    build = commands.add_parser(
        "build",
        help="build trees from a table, a flow or an ONNX model with LUT-MUs",
        usage="%(prog)s trees|FLOW|MODEL.onnx [--data PATH] [FLAG...]",
    )
    add = build.add_argument
    add(
        "model",
        metavar="trees|FLOW|MODEL.onnx",
        help=f"trees, which need only --data; {', '.join(FLOWS)}; a quantised ONNX model; or a "
        "build's lutmu_trainable.onnx",
    )
    _add_target(add, "out/NAME")
    add("--folding", type=Path, metavar="FILE", help="a FINN folding file, with S and E")
    add("--board", help="with Vivado: go on to a bitstream for this FINN board")
    add_options(build)
    flows = build.add_argument_group("flows only").add_argument
    flows("--trained", action="store_true", help="take the trained sfc or resnet9 that is shipped")
    epochs = reader(Limit, "a whole number")
    flows("--base-epochs", type=epochs, metavar="N", help="epochs to train the base model")
    flows("--base-batch-size", type=count, metavar="N", help="the samples of its steps")
    flows("--width", type=count, metavar="N", help="a ResNet's first channels (full: 64)")
    bits = "ResNet-9's inner weights and activations (default: 4)"
    flows("--bits", type=int, choices=range(2, 9), metavar="N", help=bits)
    flows("--image-size", type=count, metavar="N", help="a ResNet's input height and width")
    flows("--pretrained", action="store_true", default=None, help="start from timm's weights")
    flows(
        "--preset",
        choices=("paper", "long", "compact", "small"),
        help="paper: the paper's schedule; long: the shipped ResNet-9's; compact: cut for a high "
        "frame rate; small: for a low one",
    )
