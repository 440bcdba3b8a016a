"""The constants of fine-tuning. benchmarks/ablate.py measures what each is worth."""

from dataclasses import dataclass

from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu.graph.ops import plain_type


@dataclass(frozen=True)
class Tuning:
    # Multiples of the learning rate. Tables and weights span -1 to 1; gains, biases and split
    # values are measured in standard deviations.
    table_rate: float = 0.4
    weight_rate: float = 0.5
    split_rate: float = 0.25
    norm_rate: float = 0.5
    score_inputs: int = 256  # an exact last layer with more inputs is slowed in proportion
    leaf_sharing: float = 2.0  # see PooledAdam

    bump_width: float = 0.7  # of a decision's surrogate, in standard deviations of its input
    margin: float = 0.0  # gradients pass an activation this share of its range beyond either end
    teacher_share: float = 0.5  # of the loss, when labels and distillation are both used
    teacher_spread: float = 3.0  # the standard deviation to which the teacher's scores are scaled
    label_smoothing: float = 0.05


_CONVOLUTIONAL = Tuning(bump_width=1.75, margin=0.2)


def is_convolutional(model: ModelWrapper) -> bool:
    return any(plain_type(node) == "ConvolutionInputGenerator" for node in model.graph.node)


def tuning_for(model: ModelWrapper) -> Tuning:
    return _CONVOLUTIONAL if is_convolutional(model) else Tuning()
