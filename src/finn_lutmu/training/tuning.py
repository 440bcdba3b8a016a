"""The constants of fine-tuning. benchmarks/ablate.py measures what each is worth."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # Learning rates, as multiples of the tables'. Tables and weights span -1 to 1; gains, biases
    # and split values are measured in standard deviations.
    weight_rate: float = 0.5
    split_rate: float = 0.25
    norm_rate: float = 0.5

    bump_width: float = 0.7  # of a decision's surrogate, in standard deviations of its input
    teacher_share: float = 0.5  # of the loss, when labels and distillation are both used
    teacher_spread: float = 3.0  # the standard deviation to which the teacher's scores are scaled
    label_smoothing: float = 0.05
