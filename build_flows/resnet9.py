"""ResNet-9 for CIFAR-10, with all convolutions but the first replaced."""

from dataclasses import replace

from torch import Tensor, nn

from finn_lutmu.build import Target
from finn_lutmu.build_flows import quantised_layers as layers
from finn_lutmu.build_flows.flow import Flow, FlowOptions, Setup
from finn_lutmu.config import LutmuConfig, overlay
from finn_lutmu.training.augment import Augmentation
from finn_lutmu.training.loop import Recipe

XCZU19EG = "xczu19eg-ffvc1760-2-i"
_FULL_WIDTH = 64
_POOL = 2
_SCORE_SCALE = 0.25  # maxima of ReLUs are large, and would start the softmax saturated
# How the shipped networks were trained. First the paper's form: its base's epochs, and its runs.
_LONG_BASE = 8
_LONG_RUNS = LutmuConfig(epochs=14), LutmuConfig(epochs=30, learning_rate=0.01, batch_size=128)
# The others are cut from a narrow base, each to an area at a frame rate.
_NARROW_WIDTH, NARROW_BASE_EPOCHS = 24, 70
_GOAL_RUN = LutmuConfig(epochs=50, batch_size=128)
_GOALS = {"compact": (80_000, 170_000), "small": (20_000, 6565)}


def _normalised(inputs: int, outputs: int, bits: int = layers.BITS) -> list[nn.Module]:
    return [layers.convolution(inputs, outputs, 3, bits=bits), layers.normalisation(outputs)]


class _Stage(nn.Module):
    """A convolution, a pool and a residual block. One quantiser ends both inputs of the add."""

    def __init__(self, inputs: int, outputs: int, bits: int) -> None:
        super().__init__()
        self.entry = nn.Sequential(*_normalised(inputs, outputs, bits))
        first, second = (_normalised(outputs, outputs, bits) for _ in range(2))
        self.branch = nn.Sequential(*first, layers.relu(bits), *second)
        self.shared = layers.relu(bits)

    def forward(self, x: Tensor) -> Tensor:
        x = self.shared(self.entry(x), _POOL)
        return x + self.shared(self.branch(x))


class ResNet9(nn.Sequential):
    """Activations and inner weights have `bits`. The first and last layers' weights keep 4."""

    def __init__(self, classes: int, width: int, image_size: int, bits: int = layers.BITS) -> None:
        super().__init__(
            *(layers.pixels(), *_normalised(3, width), layers.relu(bits)),
            _Stage(width, 2 * width, bits),
            *(*_normalised(2 * width, 4 * width, bits), layers.relu(bits)),
            _Stage(4 * width, 4 * width, bits),
            *(nn.MaxPool2d(image_size // 8), nn.Flatten(), layers.linear(4 * width, classes)),
        )

    def forward(self, x: Tensor) -> Tensor:
        *first, relu, stage, pool, flatten, linear = self
        for layer in first:
            x = layer(x)
        x = stage(relu(x, _POOL))
        return _SCORE_SCALE * linear(flatten(pool(x)))


def _trained_as(setup: Setup, options: FlowOptions, base_epochs: int, run: LutmuConfig) -> Setup:
    if options.trial:
        return setup
    recipe = replace(setup.recipe, epochs=options.epochs_for_base(base_epochs))
    return replace(setup, recipe=recipe, config=overlay(setup.config, run))


def _with_goal(setup: Setup, options: FlowOptions, area: int, fps: int) -> Setup:
    config = overlay(setup.config, LutmuConfig(max_area=area, input_type="UINT8"))
    setup = replace(setup, config=config, target=replace(RESNET9_FLOW.target, fps=fps))
    return _trained_as(setup, options, NARROW_BASE_EPOCHS, _GOAL_RUN)


def _long(setup: Setup, options: FlowOptions) -> Setup:
    first, *runs = _LONG_RUNS
    runs = [LutmuConfig(epochs=setup.config.epochs) if options.trial else run for run in runs]
    return _trained_as(replace(setup, further_runs=tuple(runs)), options, _LONG_BASE, first)


def _setup(options: FlowOptions) -> Setup:
    options.refuse("resnet9", "pretrained")
    usual_width = _NARROW_WIDTH if options.preset in _GOALS else _FULL_WIDTH
    width = options.width or (8 if options.trial else usual_width)
    size = options.checked_image_size(16 if options.trial else 32, multiple_of=8)
    augmentation = Augmentation(size // 16, flip=not options.trial)  # mirrored digits are no digits
    epochs = 4 if options.trial else 30
    setup = Setup(
        network=lambda classes: ResNet9(classes, width, size, options.bits or layers.BITS),
        input_shape=(3, size, size),
        recipe=Recipe(options.epochs_for_base(epochs), 128, 0.008, augmentation, weight_decay=0.1),
        config=LutmuConfig(
            adapt_images=True,
            epochs=epochs,
            tie_split_dims=True,
            # Fewer features leave none to spare.
            narrow_exact_layers=width >= _FULL_WIDTH or "auto",
            shift_pixels=size // 16,
            flip=augmentation.flip,
        ),
        muon=True,
    )
    if options.preset in _GOALS:
        return _with_goal(setup, options, *_GOALS[options.preset])
    return _long(setup, options) if options.preset == "long" else setup


RESNET9_FLOW = Flow("resnet9", Target(XCZU19EG, clock_mhz=200, fps=6565), _setup)
