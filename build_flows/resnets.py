"""ResNet-18 and ResNet-50, with the paper's early layers replaced."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

from torch import Tensor, nn

from finn_lutmu.build import Target
from finn_lutmu.build_flows import quantised_layers as layers
from finn_lutmu.build_flows.flow import Flow, FlowOptions, Setup
from finn_lutmu.build_flows.pretrained import load_timm_weights, preprocessing_of
from finn_lutmu.build_flows.resnet9 import XCZU19EG
from finn_lutmu.config import LayerConfig, LutmuConfig, overlay
from finn_lutmu.training.augment import Augmentation
from finn_lutmu.training.loop import Recipe
from finn_lutmu.util.errors import LutmuError

_FULL_WIDTH = 64
_SMALL_IMAGE = 64  # pixels a side
_BLOCKS = {"resnet18": (2, 2, 2, 2), "resnet50": (3, 4, 6, 3)}
# The codebook length of each replaced convolution, block by block.
_CODEBOOK_LENGTHS = {
    "resnet18": ((8, 8), (8, 8), (8, 8, 8)),
    "resnet50": ((8, 8, 8, 8), (16, 8, 8), (16, 8, 8), (16, 16, 16, 16), (32, 16, 16)),
}


class _Block(nn.Module):
    """Both inputs of the add go through one signed quantiser, and a ReLU follows it.

    Parameters have torchvision's names, which timm's weights use too.
    """

    def __init__(self, inputs: int, shapes: Sequence[tuple[int, int, int]]) -> None:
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
    def __init__(self, name: str, classes: int, width: int) -> None:
        super().__init__()
        self.pixels, self.conv1 = layers.pixels(), layers.convolution(3, width, 7, 2)
        self.bn1, self.relu, self.pool = (
            layers.normalisation(width),
            layers.relu(),
            nn.MaxPool2d(3, 2, 1),
        )
        channels = width
        for stage, count in enumerate(_BLOCKS[name]):
            inner, blocks = width * 2**stage, []
            for index in range(count):
                stride = 2 if stage and not index else 1
                basic = (inner, 3, stride), (inner, 3, 1)
                bottleneck = (inner, 1, 1), (inner, 3, stride), (4 * inner, 1, 1)
                blocks.append(_Block(channels, basic if name == "resnet18" else bottleneck))
                channels = blocks[-1].outputs
            self.add_module(f"layer{stage + 1}", nn.Sequential(*blocks))
        self.average, self.flatten = nn.AdaptiveAvgPool2d(1), nn.Flatten()
        self.fc = layers.linear(channels, classes)

    def forward(self, x: Tensor) -> Tensor:
        for part in self.children():
            x = part(x)
        return x


def _replaced_layers(name: str) -> dict[str, LayerConfig]:
    """FINN numbers layers block by block. Where it puts a downsample, all lengths are equal."""
    lengths = chain.from_iterable(_CODEBOOK_LENGTHS[name])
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


def _setup(name: str, options: FlowOptions) -> Setup:
    options.refuse(name, "bits")
    small = options.trial and not options.pretrained
    width = options.width or (8 if small else _FULL_WIDTH)
    if options.pretrained and width != _FULL_WIDTH:
        raise LutmuError(f"--pretrained weights have the width {_FULL_WIDTH}. Drop --width.")
    size = options.checked_image_size(32 if options.trial else 224, multiple_of=1)
    if size < 32:  # FINN's window generator refuses a stride that is larger than its image
        raise LutmuError(f"--image-size {size} is too small for {name}. Give 32 or more.")
    augmentation = Augmentation(min(size // 8, 16), flip=not options.trial)
    repository = f"timm/{name}.a1_in1k"
    wanted = preprocessing_of(repository) if options.pretrained else None
    resizing: dict[str, Any] = {}
    if wanted:
        resizing = {"interpolation": wanted.interpolation, "crop_share": wanted.crop_share}

    def network(classes: int) -> nn.Module:
        resnet = ResNet(name, classes, width)
        if wanted:
            load_timm_weights(resnet, repository, wanted)
        return resnet

    epochs = 3 if options.trial else 30
    # timm's weights are ten times the size of new ones.
    rate = 0.01 if options.pretrained else 0.004
    overrides = _replaced_layers(name)
    setup = Setup(
        network=network,
        input_shape=(3, size, size),
        recipe=Recipe(options.epochs_for_base(epochs), 64, rate, augmentation, weight_decay=0.05),
        config=LutmuConfig(
            layers=tuple(overrides),
            overrides=overrides,
            adapt_images=True,
            **resizing,
            epochs=epochs,
            # Most layers stay exact, and a high rate undoes what they have learnt.
            learning_rate=0.003 if options.pretrained else 0.008,
            tie_split_dims=True,
            shift_pixels=augmentation.shift_pixels // 2,
            flip=augmentation.flip,
        ),
    )
    from_scratch_on_data = not (options.trial or options.pretrained)
    return _with_large_batches(setup) if from_scratch_on_data and size <= _SMALL_IMAGE else setup


RESNET18_FLOW = Flow("resnet18", Target(XCZU19EG, 200, 2003), partial(_setup, "resnet18"))
RESNET50_FLOW = Flow("resnet50", Target(XCZU19EG, 200, 970), partial(_setup, "resnet50"))
