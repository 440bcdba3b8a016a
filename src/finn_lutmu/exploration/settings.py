"""The settings that a layer can be given, and the config that states a choice of them."""

from collections.abc import Mapping
from contextlib import suppress
from itertools import product
from typing import NamedTuple

from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu.config import LayerConfig, LutmuConfig, options_of_layer, overlay
from finn_lutmu.fitting.plan import LayerPlan, plan_layers
from finn_lutmu.util.errors import LutmuError

_LENGTHS, _DEPTHS, _WIDTHS = (2, 4, 8, 16, 32), (1, 2, 3, 4, 5, 6), (2, 3, 4, 6)
_MOST_LEAVES_PER_INPUT, _MOST_INPUTS_PER_LEVEL = 4, 8
_MOST_TABLE_ROWS = 10_000  # larger normal equations are no quick fit


class Setting(NamedTuple):
    codebook_length: int | None  # None where the user gave `codebooks`
    tree_depth: int
    table_bits: int


Choice = Mapping[str, Setting | None]  # by layer; None keeps it exact


def describe_setting(setting: Setting | None) -> str:
    return "exact" if setting is None else "/".join(str(value or "C") for value in setting)


def config_with(config: LutmuConfig, choice: Choice) -> LutmuConfig:
    """Layers that the choice does not name stay exact."""
    overrides = {
        name: LayerConfig(**{key: value for key, value in setting._asdict().items() if value})
        if setting
        else LayerConfig(keep_exact=True)
        for name, setting in choice.items()
    }
    return overlay(config, LutmuConfig(layers=tuple(choice), overrides=overrides))


def open_layers(exact: ModelWrapper, config: LutmuConfig) -> list[LayerPlan]:
    """The layers that can be replaced and may be."""
    if config.S or config.E or any(own.S or own.E for own in config.overrides.values()):
        raise LutmuError("the search chooses S and E for the frame rate. Take them out.")
    coarse = LutmuConfig(codebook_length=_LENGTHS[-1], tree_depth=1)  # too small for any limit
    return plan_layers(exact, overlay(config, coarse)).replaced


def uniform_setting(config: LutmuConfig, name: str) -> Setting:
    """What a build would give this layer without a search."""
    options = options_of_layer(config, name)
    assert options.tree_depth and options.table_bits, "the config has defaults for both"
    return Setting(options.codebook_length, options.tree_depth, options.table_bits)


def _grid(config: LutmuConfig, name: str) -> list[Setting]:
    """An option that the user stated, for all layers or for this one, is held."""
    own = config.overrides.get(name, LayerConfig()).model_dump(exclude_none=True)
    stated, uniform = config.model_fields_set | own.keys(), uniform_setting(config, name)
    lengths = [uniform.codebook_length] if stated & {"codebook_length", "codebooks"} else _LENGTHS
    depths = [uniform.tree_depth] if "tree_depth" in stated else _DEPTHS
    widths = [uniform.table_bits] if "table_bits" in stated else _WIDTHS
    grid = [Setting(*values) for values in product(lengths, depths, widths)]
    return list(filter(_is_balanced, grid)) or grid


def _is_balanced(setting: Setting) -> bool:
    length, depth, _ = setting
    return length is None or (
        depth <= length <= depth * _MOST_INPUTS_PER_LEVEL
        and 2**depth <= length * _MOST_LEAVES_PER_INPUT
    )


def plan_settings(exact: ModelWrapper, config: LutmuConfig, name: str) -> dict[Setting, LayerPlan]:
    """The distinct settings that this layer can be built with."""
    grid = _grid(config, name)
    distinct: dict[tuple[int, ...], tuple[Setting, LayerPlan]] = {}
    for setting in grid:
        with suppress(LutmuError):
            (plan,) = plan_layers(exact, config_with(config, {name: setting})).replaced
            # Lengths beyond the layer's channels all cut it alike.
            distinct.setdefault((plan.codebooks, *setting[1:]), (setting, plan))
    if not distinct:
        plan_layers(exact, config_with(config, {name: grid[-1]}))  # raises with the reason
    plans = dict(distinct.values())
    quick = {
        s: plan for s, plan in plans.items() if plan.codebooks << plan.depth <= _MOST_TABLE_ROWS
    }
    return quick or plans
