"""Arguments of the commands that take a model: build and eval."""

from pathlib import Path
from typing import Any

from finn_lutmu.cli.arguments.data import add_data_arguments
from finn_lutmu.cli.arguments.goals import add_goal_arguments
from finn_lutmu.cli.arguments.values import positive

FLOWS = ("sfc", "resnet9", "resnet18", "resnet50")


def _epochs(text: str) -> int:
    return 0 if text.strip() == "0" else positive(int)(text)


def add_commands(commands: Any) -> None:
    _add_build(commands)
    evaluate = commands.add_parser("eval", help="measure a model's accuracy or error")
    evaluate.add_argument("model", type=Path, metavar="MODEL.onnx")
    add_data_arguments(evaluate)


def _add_build(commands: Any) -> None:
    build = commands.add_parser("build", help="build a flow or an ONNX model with LUT-MUs")
    add = build.add_argument
    add(
        "model",
        metavar="FLOW|MODEL.onnx",
        help=f"{', '.join(FLOWS)}, a quantised ONNX model, or a build's lutmu_trainable.onnx",
    )
    add_data_arguments(build)
    add("--out", type=Path, metavar="DIR", help="the output folder (default: out/NAME)")
    add("--config", type=Path, metavar="FILE", help="LUT-MU options in YAML or JSON")
    add("--layers", metavar="all|NAMES", help="the layers to replace, with commas between them")
    add("--epochs", type=int, metavar="N", help="epochs of fine-tuning; 0 fits only")
    add("--learning-rate", type=positive(float), metavar="X", help="its peak in fine-tuning")
    add("--exact-learning-rate", type=positive(float), metavar="X", help="that of exact layers")
    add("--batch-size", type=positive(int), metavar="N", help="the samples of a fine-tuning step")
    add("--target-fps", type=positive(int), metavar="N", help="the frame rate to fold for")
    add("--backend", choices=("hls", "rtl"), help="the kind of hardware source")
    add("--no-prune", dest="prune", action="store_false", default=None, help="keep all channels")
    add("--device", metavar="NAME", help="where to train: auto, cpu, cuda or cuda:N")
    add("--seed", type=int, metavar="N", help="the seed of all random choices")
    add("--folding", type=Path, metavar="FILE", help="a FINN folding file, with S and E")
    add("--part", help="the FPGA part")
    add("--clock-mhz", type=positive(float), metavar="X", help="the clock rate")
    add("--board", help="with Vivado: go on to a bitstream for this FINN board")
    add("--exact", action="store_true", default=None, help="replace no layer, for comparison")
    add("--quantise", type=int, metavar="BITS", help="quantise a float model, with the samples")
    add("--input-type", metavar="TYPE", help="make the input port take integers, such as UINT8")
    add("--datapath", choices=("auto", "portable", "amd"), help="the form of the RTL's adders")
    add("--module-prefix", metavar="NAME", help="start the whole design's module names with this")
    add_goal_arguments(build.add_argument_group("goals: training finds the design"))
    flows = build.add_argument_group("flows only").add_argument
    flows("--trained", action="store_true", help="take the trained sfc or resnet9 that is shipped")
    flows("--base-epochs", type=_epochs, metavar="N", help="epochs to train the base model")
    flows("--base-batch-size", type=positive(int), metavar="N", help="the samples of its steps")
    flows("--width", type=positive(int), metavar="N", help="a ResNet's first channels (full: 64)")
    bits = "ResNet-9's inner weights and activations (default: 4)"
    flows("--bits", type=int, choices=range(2, 9), metavar="N", help=bits)
    flows("--image-size", type=positive(int), metavar="N", help="a ResNet's input height and width")
    flows("--pretrained", action="store_true", default=None, help="start from timm's weights")
    flows(
        "--preset",
        choices=("paper", "long", "compact"),
        help="paper: the paper's schedule; long: the shipped ResNet-9's; compact: small and fast",
    )
