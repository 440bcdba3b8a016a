"""Takes up a fine-tuning run from a checkpoint of version 1.

That version trained the split values, and had another rule for the tables. So the split values are
taken as they stand, and the optimiser starts with an empty memory.
"""

from dataclasses import replace
from typing import Any

import torch

from finn_lutmu.training.checkpoint import RunState


def tuning_text(convolutional: bool) -> bytes:
    """The constants of version 1, as they went into a checkpoint's file name."""
    width, margin = (1.75, 0.2) if convolutional else (0.7, 0.0)
    return (
        "Tuning(table_rate=0.4, weight_rate=0.5, split_rate=0.25, norm_rate=0.5, score_inputs=256, "
        f"leaf_sharing=2.0, bump_width={width}, margin={margin}, teacher_share=0.5, "
        "teacher_spread=3.0, label_smoothing=0.05)"
    ).encode()


def _upgraded_module(module: dict[str, Any]) -> dict[str, Any]:
    module = dict(module)
    for trees in [key.removesuffix("dims") for key in module if key.endswith(".trees.dims")]:
        depth = module.pop(trees + "dims").shape[1]
        moves, deviations = module.pop(trees + "moves"), module[trees + "deviations"]
        by_node = deviations.repeat_interleave(2 ** torch.arange(depth), dim=1)
        values = module.pop(trees + "initial_values")
        moved = (values + moves * by_node).floor() + 0.5
        module[trees + "midpoints"] = torch.where(moves == 0, values, moved)
    return module


def upgraded(state: RunState) -> RunState:
    module, best = _upgraded_module(state.module), _upgraded_module(state.best_module)
    return replace(state, module=module, best_module=best, optimiser={})
