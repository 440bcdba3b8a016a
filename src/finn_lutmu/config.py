"""The plugin's options, and the YAML or JSON file that holds them."""

import io
import json
import os
import re
import reprlib
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import yaml
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    create_model,
    field_serializer,
    field_validator,
    model_validator,
)

from finn_lutmu.util.errors import LutmuError, suggest

CONFIG_VERSION = 1
CONFIG_VARIABLE = "LUTMU_CONFIG"
GOAL_OPTIONS = ("max_lut", "max_bram18", "max_dsp", "max_accuracy_drop")


def _refuse_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("should be a number")
    return value


def _as_list(value: Any) -> Any:
    if isinstance(value, str):
        return value.replace(",", " ").split()
    return [_refuse_boolean(value)] if isinstance(value, int | float) else value


def _as_names(value: Any) -> Any:
    """Column names may hold commas and spaces, so one string is one name."""
    names = [value] if isinstance(value, str | int) else value
    return [str(name).strip() for name in names] if isinstance(names, list | tuple) else names


_Numbers = BeforeValidator(_as_list)
_Positive = Annotated[float, Field(gt=0)]
_Word = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)
_Integer = Annotated[int, BeforeValidator(_refuse_boolean)]
_Count = Annotated[_Integer, Field(ge=1)]
_Depth = Annotated[_Integer, Field(ge=1, le=6)]
_TableBits = Annotated[_Integer, Field(ge=1, le=16)]
_Limit = Annotated[_Integer, Field(ge=0)]
_Flag = Annotated[bool, _Word]
_SplitValues = Annotated[Literal["auto", "per_position", "shared"], _Word]
_RamStyle = Annotated[Literal["auto", "distributed", "block", "ultra"], _Word]


class _Options(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    def __init__(self, /, **options: Any) -> None:
        try:
            super().__init__(**options)
        except ValidationError as error:
            raise LutmuError(_explain(error, type(self))) from None


def _explain(error: ValidationError, owner: type[BaseModel]) -> str:
    problem = error.errors()[0]
    path = [str(part) for part in problem["loc"]]
    if problem["type"] == "extra_forbidden":
        return f"unknown option '{path[-1]}'. {suggest(path[-1], owner.model_fields)}"
    advice = problem["msg"].removeprefix("Value error, ").removeprefix("Input ")
    if not path:
        return advice
    value = "empty" if problem["input"] is None else reprlib.repr(problem["input"])
    return f"option '{path[0]}' is {value}, but {advice}."


class _LayerOptions(_Options):
    """What can be stated for all layers or for one, with the defaults for all."""

    codebook_length: _Count = 8
    codebooks: _Count | None = None
    tree_depth: _Depth = 4
    table_bits: _TableBits = 4
    split_values: _SplitValues = "auto"
    S: _Count | None = None
    E: _Count | None = None
    ram_style: _RamStyle = "auto"

    @model_validator(mode="after")
    def _one_way_to_cut(self) -> "_LayerOptions":
        if self.codebooks and self.codebook_length and "codebook_length" in self.model_fields_set:
            raise ValueError("give 'codebook_length' or 'codebooks', not both.")
        return self


if TYPE_CHECKING:
    _OptionalLayerOptions = _LayerOptions
else:
    _OptionalLayerOptions = create_model(
        "_OptionalLayerOptions",
        __base__=_LayerOptions,
        **{name: (kind | None, None) for name, kind in _LayerOptions.__annotations__.items()},
    )


class LayerConfig(_OptionalLayerOptions):
    """Options of one layer. What is left out is None, and comes from the `LutmuConfig`."""

    keep_exact: _Flag = False


class LutmuConfig(_LayerOptions):
    """All options of a LUT-MU build. docs/configuration.md describes each."""

    version: _Integer = CONFIG_VERSION
    data: Any = None  # a Path, or samples in memory
    task: Annotated[Literal["auto", "classes", "values"], _Word] = "auto"
    input_scale: Annotated[float, Field(gt=0)] | None = None
    input_mean: Annotated[tuple[float, ...], _Numbers, Field(min_length=1)] | None = None
    input_std: Annotated[tuple[_Positive, ...], _Numbers, Field(min_length=1)] | None = None
    input_type: str | None = None
    target_columns: Annotated[tuple[str, ...], BeforeValidator(_as_names)] = ()
    quantise: Annotated[_Integer, Field(ge=2, le=8)] | None = None
    adapt_images: _Flag = False
    interpolation: Annotated[Literal["bilinear", "bicubic"], _Word] = "bilinear"
    crop_share: Annotated[float, Field(gt=0, le=1)] = 1.0
    seed: Annotated[_Integer, Field(ge=0, lt=2**32)] = 0

    max_lut: _Limit | None = None
    max_bram18: _Limit | None = None
    max_dsp: _Limit | None = None
    max_accuracy_drop: Annotated[float, BeforeValidator(_refuse_boolean), Field(ge=0)] | None = None
    minimise: Annotated[Literal["area", "bits"], _Word] = "area"
    trials: _Count = 3

    exact: _Flag = False
    layers: Literal["inner", "all"] | tuple[str, ...] = "inner"
    convolution: Annotated[Literal["kn2col", "im2col"], _Word] = "kn2col"
    tie_split_dims: _Flag = False
    narrow_exact_layers: _Flag = False
    fit_rows: _Count = 65536
    prune: _Flag = True

    epochs: Annotated[_Integer, Field(ge=0)] = 20
    schedule: Annotated[Literal["joint", "layerwise"], _Word] = "joint"
    epochs_per_layer: _Count | None = None
    loss: Annotated[Literal["auto", "labels", "distillation", "both"], _Word] = "auto"
    learning_rate: Annotated[float, Field(gt=0, le=1)] = 0.02
    exact_learning_rate: Annotated[float, Field(gt=0, le=1)] | None = None
    batch_size: Annotated[_Integer, Field(ge=2)] | None = None
    shift_pixels: Annotated[_Integer, Field(ge=0, le=64)] = 0
    flip: _Flag = False
    checkpoint_dir: Path | None = None
    device: Annotated[str, _Word] = "auto"

    backend: Annotated[Literal["hls", "rtl"], _Word] = "hls"
    datapath: Annotated[Literal["auto", "portable", "amd"], _Word] = "auto"
    module_prefix: Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9_]*$")] | None = None
    encode_early: Annotated[Literal["auto"] | bool, _Word] = "auto"
    fuse_encoders: _Flag = True
    power_watts: Annotated[float, Field(gt=0)] | None = None

    overrides: dict[str, LayerConfig] = {}

    @field_validator("version")
    @classmethod
    def _known_version(cls, version: int) -> int:
        if version != CONFIG_VERSION:
            raise ValueError(f"this finn-lutmu reads version {CONFIG_VERSION}; upgrade it")
        return version

    @field_validator("device")
    @classmethod
    def _known_device(cls, device: str) -> str:
        if not re.fullmatch(r"auto|cpu|cuda(:[0-9]{1,3})?", device):
            raise ValueError("should be 'auto', 'cpu', 'cuda' or a numbered GPU such as 'cuda:1'")
        return device

    @field_validator("input_type")
    @classmethod
    def _integer_type(cls, name: str | None) -> str | None:
        if name is None:
            return None
        found = re.fullmatch(r"U?INT([0-9]{1,2})", name.strip().upper())
        if not found or not 2 <= int(found[1]) <= 24:
            raise ValueError("should be an integer type of 2 to 24 bits, such as UINT8 or INT16")
        return found[0]

    @field_validator("data", mode="before")
    @classmethod
    def _path_or_samples(cls, data: Any) -> Any:
        if isinstance(data, str | os.PathLike):
            return Path(data)
        arrays = data if isinstance(data, tuple | list) and len(data) == 2 else [data]
        from_torch = any(kind.__module__.startswith("torch.") for kind in type(data).__mro__)
        if data is None or from_torch or all(hasattr(part, "__array__") for part in arrays):
            return data
        raise ValueError("should be a path, an array, an (x, y) pair, a Dataset or a DataLoader")

    @field_serializer("data", when_used="json-unless-none")
    def _name_of_data(self, data: Any) -> str:
        return str(data) if isinstance(data, Path) else f"a {type(data).__name__} in memory"

    @field_validator("layers", mode="before")
    @classmethod
    def _split_names(cls, layers: Any) -> Any:
        if isinstance(layers, str):
            if layers.strip().lower() in ("inner", "all"):
                return layers.strip().lower()
            layers = layers.replace(",", " ").split()
        listed = isinstance(layers, list | tuple) and all(isinstance(n, str) for n in layers)
        if not layers or not listed:
            raise ValueError("should be 'inner', 'all' or a list of layer names")
        return tuple(name.strip() for name in layers)

    @field_validator("overrides", mode="before")
    @classmethod
    def _name_the_layer(cls, overrides: Any) -> Any:
        if overrides is None:  # in YAML, with every layer commented out
            return {}
        if not isinstance(overrides, dict):
            raise ValueError("should map layer names to their options")
        parsed = {}
        for name, options in overrides.items():
            try:
                known = isinstance(options, LayerConfig)
                parsed[str(name).strip()] = options if known else LayerConfig(**_keyed(options))
            except LutmuError as error:
                raise LutmuError(f"overrides of {name}: {error}") from None
        return parsed

    @model_validator(mode="after")
    def _default_backend(self) -> "LutmuConfig":
        if (has_goal(self) or self.exact) and "backend" not in self.model_fields_set:
            vars(self)["backend"] = "rtl"  # budgets and comparisons are about the whole design
        return self

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> "LutmuConfig":
        """Read a YAML or JSON file. A relative path in it starts at the file's folder."""
        path = Path(path)
        content = read_document(path)
        try:
            options = _keyed({} if content is None else content)
            for key in ("data", "checkpoint_dir"):
                if isinstance(options.get(key), str):
                    options[key] = path.parent / Path(options[key].strip()).expanduser()
            return cls(**options)
        except LutmuError as error:
            raise LutmuError(f"{path}: {error}") from None


def has_goal(config: LutmuConfig) -> bool:
    """Whether training is to find the design. An exact build only folds within the budget."""
    return not config.exact and any(getattr(config, name) is not None for name in GOAL_OPTIONS)


def is_stated(config: LutmuConfig, layer: str, *names: str) -> bool:
    """Whether any of these options is given, for all layers or for this one."""
    own = config.overrides.get(layer, LayerConfig()).model_dump(exclude_none=True)
    return not (config.model_fields_set | own.keys()).isdisjoint(names)


def _keyed(content: Any) -> dict[str, Any]:
    if not isinstance(content, dict):
        raise LutmuError(f"expected 'option: value' pairs, found {reprlib.repr(content)}.")
    return {str(key).strip(): value for key, value in content.items()}


def _unique(pairs: list[tuple[Any, Any]]) -> dict[Any, Any]:
    """Both parsers would keep the last of two equal keys in silence."""
    for key, count in Counter(str(key).strip() for key, _ in pairs).items():
        if count > 1:
            raise ValueError(f"'{key}' is given twice. Keep one.")
    return dict(pairs)


class _Loader(yaml.SafeLoader):
    def compose_mapping_node(self, anchor: Any) -> yaml.MappingNode:
        node = super().compose_mapping_node(anchor)
        _unique([(key.value, None) for key, _ in node.value if isinstance(key, yaml.ScalarNode)])
        return node


def _parse(text: str, path: Path) -> Any:
    if path.suffix.lower() == ".json":
        return json.loads(text, object_pairs_hook=_unique)
    # Text pasted from a web page has no-break spaces, and YAML takes no tabs.
    text = re.sub(
        r"(?m)(^|:)[ \t\xa0]+", lambda gap: gap[0].replace("\xa0", " ").expandtabs(), text
    )
    stream = io.StringIO(text)
    stream.name = path.name
    return yaml.load(stream, _Loader)


def read_document(path: Path) -> Any:
    """Parse YAML or JSON, in UTF-8 or UTF-16, with or without a byte-order mark."""
    try:
        raw = path.read_bytes()
        return _parse(raw.decode(json.detect_encoding(raw)), path)
    except OSError as error:
        raise LutmuError(f"cannot read {path}: {error.strerror}. Check the path.") from None
    except UnicodeDecodeError as error:
        line = 1 + error.object[: error.start].count(b"\n")
        raise LutmuError(f"{path} is not UTF-8 text in line {line}. Save it as UTF-8.") from None
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise LutmuError(f"{path} has a syntax error: {' '.join(str(error).split())}") from None


def config_from_environment() -> LutmuConfig:
    if not os.environ.get(CONFIG_VARIABLE):
        raise LutmuError(
            f"the LUT-MU steps have no options. Set {CONFIG_VARIABLE} to a YAML file with at "
            "least 'data: PATH', or use add_lutmu_steps."
        )
    return LutmuConfig.from_file(os.environ[CONFIG_VARIABLE])


def overlay(base: LutmuConfig, top: LutmuConfig) -> LutmuConfig:
    """The base config with every option that `top` states."""
    options = _overlay(*({key: getattr(c, key) for key in c.model_fields_set} for c in (base, top)))
    layers = {name: layer.model_dump(exclude_unset=True) for name, layer in base.overrides.items()}
    if top.model_fields_set & _CUTS:
        layers = {name: _without_cuts(layer) for name, layer in layers.items()}
    for name, layer in top.overrides.items():
        layers[name] = _overlay(layers.get(name, {}), layer.model_dump(exclude_unset=True))
    return LutmuConfig(**{**options, "overrides": layers})


def with_checkpoints(config: LutmuConfig, folder: Path) -> LutmuConfig:
    """With this `checkpoint_dir`, unless the config states one."""
    return overlay(LutmuConfig(checkpoint_dir=folder), config)


def without(config: LutmuConfig, *names: str) -> LutmuConfig:
    """The config as if these options had not been stated, for all layers or for any one."""
    options = {key: getattr(config, key) for key in config.model_fields_set.difference(names)}
    if "overrides" in options:
        options["overrides"] = {
            name: layer.model_dump(exclude_unset=True, exclude=set(names))
            for name, layer in config.overrides.items()
        }
    return LutmuConfig(**options)


def options_of_layer(config: LutmuConfig, name: str) -> LayerConfig:
    """One layer's options, with the config's defaults filled in."""
    defaults = config.model_dump(include=set(LayerConfig.model_fields), exclude_none=True)
    if config.codebooks:
        del defaults["codebook_length"]
    own = config.overrides.get(name, LayerConfig()).model_dump(exclude_none=True)
    return LayerConfig(**_overlay(defaults, own))


_CUTS = {"codebook_length", "codebooks"}  # two ways to say one thing: either replaces the other


def _without_cuts(options: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in options.items() if key not in _CUTS}


def _overlay(base: dict[str, Any], top: dict[str, Any]) -> dict[str, Any]:
    return {**(_without_cuts(base) if _CUTS & top.keys() else base), **top}
