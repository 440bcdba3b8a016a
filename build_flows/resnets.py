"""ResNet-18 and ResNet-50, with the paper's early layers replaced."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

from torch import Tensor, nn

from finn_lutmu.build import Target
from finn_lutmu.build_flows import quantised_layers
from finn_lutmu.build_flows.flow import Flow, FlowOptions, Setup
from finn_lutmu.build_flows.pretrained import FloatLayers, preprocessing_of, weights_of
from finn_lutmu.build_flows.resnet9 import XCZU19EG
from finn_lutmu.config import LayerConfig, LutmuConfig, overlay, without
from finn_lutmu.training.augment import Augmentation
from finn_lutmu.training.loop import Recipe
from finn_lutmu.util.errors import LutmuError

_FULL_WIDTH, _IMAGENET_CLASSES = 64, 1000
_SMALL_IMAGE = 64  # pixels a side
_BLOCKS = {"resnet18": (2, 2, 2, 2), "resnet50": (3, 4, 6, 3)}
# The paper's codebook length of each replaced convolution, block by block.
_CODEBOOK_LENGTHS = {
    "resnet18": ((8, 8), (8, 8), (8, 8, 8)),
    "resnet50": ((8, 8, 8, 8), (16, 8, 8), (16, 8, 8), (16, 16, 16, 16), (32, 16, 16)),
}
# For 1,000 classes, ResNet-50's pass too few bits, most of all where a layer has few inputs.
_SHORTER_LENGTHS = {"resnet50": ((4, 4, 8, 4), (8, 8, 4), (8, 8, 4), (8, 8, 8, 4), (16, 8, 4))}


class _Block(nn.Module):
    """Both inputs of the add go through one signed quantiser, and a ReLU follows it.

    Parameters have torchvision's names, which timm's weights use too.
    """

    def __init__(self, inputs: int, shapes: Sequence[tuple[int, int, int]], layers: Any) -> None:
        """`shapes` has (outputs, kernel, stride) for each convolution."""
        super().__init__()
        channels, stride = inputs, max(shape[2] for shape in shapes)
        for number, shape in enumerate(shapes, 1):
            self.add_module(f"conv{number}", layers.convolution(channels, *shape))
            self.add_module(f"bn{number}", layers.normalisation(channels := shape[0]))
            self.add_module(f"relu{number}", layers.relu())
        self.convolutions, self.outputs, self.shared = len(shapes), channels, layers.signed()
        projects = stride > 1 or channels != inputs
        projection = layers.convolution(inputs, channels, 1, stride), layers.normalisation(channels)
        self.downsample = nn.Sequential(*projection if projects else ())

    def forward(self, x: Tensor) -> Tensor:
        branch = x
        for number in range(1, self.convolutions + 1):
            convolve, normalise, relu = (
                self.get_submodule(f"{kind}{number}") for kind in ("conv", "bn", "relu")
            )
            branch = normalise(convolve(branch))
            if number == self.convolutions:
                branch = self.shared(branch) + self.shared(self.downsample(x))
            branch = relu(branch)
        return branch


class ResNet(nn.Module):
    def __init__(self, name: str, classes: int, width: int, layers: Any = quantised_layers) -> None:
        super().__init__()
        self.pixels, self.conv1 = layers.pixels(), layers.convolution(3, width, 7, 2)
        self.bn1, self.relu = layers.normalisation(width), layers.relu()
        self.pool = nn.MaxPool2d(3, 2, 1)
        channels = width
        for stage, count in enumerate(_BLOCKS[name]):
            inner, blocks = width * 2**stage, []
            for index in range(count):
                stride = 2 if stage and not index else 1
                basic = (inner, 3, stride), (inner, 3, 1)
                bottleneck = (inner, 1, 1), (inner, 3, stride), (4 * inner, 1, 1)
                blocks.append(_Block(channels, basic if name == "resnet18" else bottleneck, layers))
                channels = blocks[-1].outputs
            self.add_module(f"layer{stage + 1}", nn.Sequential(*blocks))
        self.average, self.flatten = nn.AdaptiveAvgPool2d(1), nn.Flatten()
        self.fc = layers.linear(channels, classes)

    def forward(self, x: Tensor) -> Tensor:
        for part in self.children():
            x = part(x)
        return x


def _replaced_layers(name: str, as_in_paper: bool) -> dict[str, LayerConfig]:
    """The lengths are in FINN's order, where a block's downsample follows its first layer."""
    blocks = (_CODEBOOK_LENGTHS if as_in_paper else _CODEBOOK_LENGTHS | _SHORTER_LENGTHS)[name]
    lengths = chain.from_iterable(blocks)
    return {f"MVAU_{i}": LayerConfig(codebook_length=n) for i, n in enumerate(lengths, 1)}


def _with_large_batches(setup: Setup) -> Setup:
    """On small images a step's fixed cost is most of its time, so more samples should share it."""
    return replace(
        setup,
        recipe=replace(setup.recipe, batch_size=256, learning_rate=0.01, weight_decay=0.1),
        config=overlay(setup.config, LutmuConfig(batch_size=128)),
        muon=True,
        on_few_samples=setup,
    )


def _pretrained(setup: Setup, name: str, options: FlowOptions) -> Setup:
    """timm's float network, which is then quantised as any other float model is."""
    if options.width not in (None, _FULL_WIDTH):
        raise LutmuError(f"--pretrained weights have the width {_FULL_WIDTH}. Drop --width.")
    repository = f"timm/{name}.a1_in1k"
    wanted = preprocessing_of(repository)

    def network(classes: int) -> nn.Module:
        resnet = ResNet(name, classes, _FULL_WIDTH, FloatLayers(wanted))
        weights = weights_of(repository)
        if classes != _IMAGENET_CLASSES:
            weights |= resnet.fc.state_dict(prefix="fc.")
        resnet.load_state_dict(weights)
        return resnet

    resizing = LutmuConfig(interpolation=wanted.interpolation, crop_share=wanted.crop_share)
    # On labels, a high rate would undo what the many exact layers have learnt.
    on_labels = LutmuConfig(learning_rate=0.003)
    training = on_labels if options.preset == "paper" else LutmuConfig(loss="distillation")
    config = overlay(without(setup.config, "epochs", "learning_rate"), resizing)
    return replace(
        setup,
        network=network,
        recipe=replace(setup.recipe, learning_rate=0.01),  # its weights are ten times a new one's
        config=overlay(overlay(config, training), LutmuConfig(quantise=4, task="classes")),
        trained_classes=_IMAGENET_CLASSES,
    )


def _setup(name: str, options: FlowOptions) -> Setup:
    options.refuse(name, "bits")
    width = options.width or (8 if options.trial else _FULL_WIDTH)
    size = options.checked_image_size(32 if options.trial else 224, multiple_of=1)
    if size < 32:  # FINN's window generator refuses a stride that is larger than its image
        raise LutmuError(f"--image-size {size} is too small for {name}. Give 32 or more.")
    augmentation = Augmentation(min(size // 8, 16), flip=not options.trial)
    epochs = 3 if options.trial else 30
    overrides = _replaced_layers(name, options.preset == "paper")
    setup = Setup(
        network=lambda classes: ResNet(name, classes, width),
        input_shape=(3, size, size),
        recipe=Recipe(options.epochs_for_base(epochs), 64, 0.004, augmentation, weight_decay=0.05),
        config=LutmuConfig(
            layers=tuple(overrides),
            overrides=overrides,
            adapt_images=True,
            epochs=epochs,
            learning_rate=0.008,  # most layers stay exact, and a high rate undoes what they know
            tie_split_dims=True,
            shift_pixels=augmentation.shift_pixels // 2,
            flip=augmentation.flip,
        ),
    )
    if options.pretrained:
        return _pretrained(setup, name, options)
    return _with_large_batches(setup) if not options.trial and size <= _SMALL_IMAGE else setup


RESNET18_FLOW = Flow("resnet18", Target(XCZU19EG, 200, 2003), partial(_setup, "resnet18"))
RESNET50_FLOW = Flow("resnet50", Target(XCZU19EG, 200, 970), partial(_setup, "resnet50"))
