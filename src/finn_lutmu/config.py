"""The plugin's options. The command's flags are made from them."""

import os
import re
import reprlib
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, TypeVar

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    TypeAdapter,
    ValidationError,
    create_model,
    field_serializer,
    field_validator,
    model_validator,
)

from finn_lutmu.migrations.options import current_options
from finn_lutmu.util.documents import read_document
from finn_lutmu.util.errors import LutmuError, suggest
from finn_lutmu.util.typed_text import (
    AnyCase,
    AsText,
    Count,
    FrameSize,
    Integer,
    Labels,
    Liftable,
    Limit,
    Listed,
    Names,
    Points,
    Positive,
    Rate,
    Real,
    Share,
    Switch,
)

CONFIG_VERSION = 2
CONFIG_VARIABLE = "LUTMU_CONFIG"
GOAL_OPTIONS = ("max_lut", "max_bram18", "max_dsp", "max_area", "max_latency", "max_accuracy_drop")
# What says where to build, and is no option: its flag, and its name in FINN's build config.
_OF_THE_TARGET = {
    "--target-fps": "target_fps",
    "--part": "fpga_part",
    "--clock-mhz": "synth_clk_period_ns",
    "--board": "board",
    "--folding": "folding_config_file",
    "--out": "output_dir",
}


def _topic(title: str) -> Any:
    """Declares options that `--help` lists under this title. `shown` stands for a flag's value."""

    def option(default: Any, meaning: str, shown: str | None = None) -> Any:
        return Field(default, description=meaning, json_schema_extra={"in": title, "as": shown})

    return option


Auto = Literal["auto"]  # a goal's search chooses. Any other value pins that part of the design.
# What `auto` is where nothing searches: the paper's form.
_UNSEARCHED = {
    "layers": "inner",
    "codebook_length": 8,
    "tree_depth": 4,
    "table_bits": 4,
    "tie_split_dims": False,
    "narrow_exact_layers": False,
}
_Budget = Annotated[Limit | None, Liftable]
DATA_TOPIC = "data"
_data, _goal = _topic(DATA_TOPIC), _topic("goals: training finds the design")
_tables, _layer = _topic("tables"), _topic("each layer")
_training, _hardware = _topic("fine-tuning"), _topic("hardware")


class _Options(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    def __init__(self, /, **options: Any) -> None:
        try:
            super().__init__(**options)
        except ValidationError as error:
            raise LutmuError(_explain(error, type(self))) from None


def _unknown(name: str, owner: type[BaseModel]) -> str:
    for flag, finns in _OF_THE_TARGET.items():
        if name in (finns, flag[2:], flag[2:].replace("-", "_")):
            return (
                f"'{name}' is no option of LUT-MU. Give {flag} to `lutmu build`, or set {finns} in "
                "FINN's build config."
            )
    return f"unknown option '{name}'. {suggest(name, owner.model_fields)}"


def _explain(error: ValidationError, owner: type[BaseModel]) -> str:
    problem = error.errors()[0]
    path = [str(part) for part in problem["loc"]]
    if problem["type"] == "extra_forbidden":
        return _unknown(path[-1], owner)
    advice = problem["msg"].removeprefix("Value error, ").removeprefix("Input ")
    if not path:
        return advice
    if problem["input"] is None or (isinstance(problem["input"], str) and not problem["input"]):
        return f"option '{path[0]}' is empty. Give it a value, or leave it out."
    advice = advice.partition(", unable to")[0]
    return f"option '{path[0]}' is {reprlib.repr(problem['input'])}, but {advice}."


class _LayerOptions(_Options):
    """What can be stated for all layers or for one, with the defaults for all."""

    codebook_length: Annotated[Count | Auto, AnyCase] = _layer(
        "auto", "the inputs of a codebook; without a goal, 8", "N"
    )
    codebooks: Count | None = _layer(None, "their number, in place of their length", "N")
    tree_depth: Annotated[Annotated[Count, Field(le=6)] | Auto, AnyCase] = _layer(
        "auto", "the levels of a tree; without a goal, 4", "N"
    )
    table_bits: Annotated[Annotated[Count, Field(le=16)] | Auto, AnyCase] = _layer(
        "auto", "the bits of a table entry; without a goal, 4", "N"
    )
    split_values: Annotated[Literal["auto", "per_position", "shared"], AnyCase] = _layer(
        "auto", "whether a window's positions have their own"
    )
    S: Count | None = _layer(None, "the steps through the codebooks", "N")
    E: Count | None = _layer(None, "the steps through the outputs", "N")
    ram_style: Annotated[Literal["auto", "distributed", "block"], AnyCase] = _layer(
        "auto", "where tables are stored"
    )

    @model_validator(mode="after")
    def _one_way_to_cut(self) -> "_LayerOptions":
        if self.codebooks and self.codebook_length not in (None, "auto"):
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

    keep_exact: Switch = False


class LutmuConfig(_LayerOptions):
    """All options of a LUT-MU build. docs/configuration.md describes each."""

    version: Integer = CONFIG_VERSION
    data: Any = _data(None, "a table, a folder or archive, a .npz or a .npy", "PATH")
    task: Annotated[Literal["auto", "classes", "values"], AnyCase] = _data(
        "auto", "what the model's outputs are"
    )
    input_scale: Positive | None = _data(None, "multiply the data by this", "X")
    input_mean: Annotated[tuple[Real, ...], Listed, Field(min_length=1)] | None = _data(
        None, "then subtract this, or one for each channel", "X[,X...]"
    )
    input_std: Annotated[tuple[Positive, ...], Listed, Field(min_length=1)] | None = _data(
        None, "then divide by this, or one for each channel", "X[,X...]"
    )
    input_type: str | None = _hardware(None, "make the port take integers, such as UINT8", "TYPE")
    target_columns: Names = _data((), "a table's column of labels or targets", "NAME")
    drop_columns: Names = _data((), "a table's column to leave out", "NAME")
    positive_class: Annotated[str, AsText] | None = _data(
        None, "which of two classes is to be detected", "LABEL"
    )
    quantise: Annotated[Integer, Field(ge=2, le=8)] | None = _tables(
        None, "first quantise a float model, with the samples", "BITS"
    )
    adapt_images: Switch = _data(False, "bring arrays of images to the model's size and channels")
    interpolation: Annotated[Literal["bilinear", "bicubic"], AnyCase] = _data(
        "bilinear", "how images are resized"
    )
    crop_share: Share = _data(1.0, "the share of an image's shorter side that is kept", "X")
    seed: Annotated[Limit, Field(lt=2**32)] = _training(0, "the seed of all random choices", "N")

    max_lut: _Budget = _goal(None, "the most LUTs to use", "N")
    max_bram18: _Budget = _goal(None, "the most BRAM18s to use", "N")
    max_dsp: _Budget = _goal(None, "the most DSPs to use", "N")
    max_area: _Budget = _goal(None, "the most area: LUTs, with BRAM18s and DSPs priced in", "N")
    max_latency: _Budget = _goal(None, "the most cycles until a frame's result is out", "CYCLES")
    max_accuracy_drop: Annotated[Points | None, Liftable] = _goal(
        None, "the most percentage points to lose", "X"
    )
    max_false_positive_rate: Annotated[Rate | None, Liftable] = _goal(
        None, "set the threshold between two classes for this rate, such as 0.01 or 1%%", "X"
    )
    minimise: Annotated[Literal["area", "bits"], AnyCase] = _goal(
        "area", "area, or table and weight bits"
    )
    trials: Count = _goal(3, "the designs to try from the first miss on", "N")

    exact: Switch = _tables(False, "replace no layer, for comparison")
    layers: Literal["auto", "inner", "all", "none"] | tuple[str, ...] = _tables(
        "auto", "the layers to replace; without a goal, inner", "auto|inner|all|none|A,B..."
    )
    convolution: Annotated[Literal["kn2col", "im2col"], AnyCase] = _tables(
        "kn2col", "how a window is cut into codebooks"
    )
    tie_split_dims: Annotated[bool | Auto, AnyCase] = _tables(
        "auto", "have all readers of a stream read the same channels, as a goal does"
    )
    narrow_exact_layers: Annotated[bool | Auto, AnyCase] = _tables(
        "auto", "have exact layers read only those channels too; a goal narrows them further"
    )
    fit_rows: Count = _tables(65536, "the most input vectors that a layer is fitted on", "N")
    prune: Switch = _tables(True, "remove the channels that nothing reads")

    epochs: Limit = _training(20, "0 fits only; with a goal, those of each run", "N")
    schedule: Annotated[Literal["joint", "layerwise"], AnyCase] = _training(
        "joint", "train all layers at once, or after each replacement"
    )
    epochs_per_layer: Count | None = _training(None, "the epochs after each replacement", "N")
    loss: Annotated[Literal["auto", "labels", "distillation", "both"], AnyCase] = _training(
        "auto", "what training follows"
    )
    learning_rate: Share = _training(0.02, "its peak", "X")
    exact_learning_rate: Share | None = _training(None, "its peak for exact layers", "X")
    batch_size: Annotated[Integer, Field(ge=2)] | None = _training(None, "a step's samples", "N")
    shift_pixels: Annotated[Limit, Field(le=64)] = _training(0, "shift images by up to N", "N")
    flip: Switch = _training(False, "mirror images at random")
    checkpoint_dir: Path | None = _training(None, "where a run keeps its state", "DIR")
    device: Annotated[str, AnyCase] = _training("auto", "auto, cpu, cuda or cuda:N", "NAME")

    backend: Annotated[Literal["auto", "hls", "rtl"], AnyCase] = _hardware(
        "auto", "the kind of source; hls, or rtl with a goal or --exact"
    )
    datapath: Annotated[Literal["auto", "portable", "amd"], AnyCase] = _hardware(
        "auto", "the form of the RTL's adders"
    )
    module_prefix: Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9_]*$")] | None = _hardware(
        None, "start the whole design's module names with this", "NAME"
    )
    encode_early: Literal["auto", False] = _hardware(
        "auto", "encode ahead of a window that shares its split values", "auto|false"
    )
    fuse_encoders: Switch = _hardware(True, "merge thresholds with the next layer's encoders")
    power_watts: Positive | None = _hardware(None, "a power that you measured, for GOPS/W", "X")

    require: Annotated[tuple[Literal["fps", "part"], ...], Listed, AnyCase] = _goal(
        (), "make these limits; --target-fps and --part each do so", "fps,part"
    )
    shrink: Switch = _goal(True, "train towards the limits; if not, only fold within them")
    background: Annotated[Literal["black", "white", "ignore"], AnyCase] | None = _data(
        None, "what lies behind transparent pixels", "black|white|ignore"
    )
    class_names: Labels = _data((), "the label of each output, in order", "A,B...")

    frame_size: FrameSize | None = _hardware(
        None, "build a filter for so many rows and columns, or samples", "HxW|N"
    )

    overrides: dict[str, LayerConfig] = {}

    @field_validator("version")
    @classmethod
    def _known_version(cls, version: int) -> int:
        if not 1 <= version <= CONFIG_VERSION:
            raise ValueError(f"this finn-lutmu reads up to version {CONFIG_VERSION}; upgrade it")
        return CONFIG_VERSION

    @field_validator("encode_early", mode="before")
    @classmethod
    def _on_is_auto(cls, value: Any) -> Any:
        word = str(value).strip().lower()
        return "auto" if word == "auto" or TypeAdapter(bool).validate_python(word) else False

    @field_validator("checkpoint_dir", mode="before")
    @classmethod
    def _not_empty(cls, path: Any) -> Any:
        if isinstance(path, str) and not path.strip():
            raise ValueError("should be a path")
        return path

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
            return Path(cls._not_empty(data))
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
            if layers.strip().lower() in ("auto", "inner", "all", "none"):
                return layers.strip().lower()
            layers = layers.replace(",", " ").split()
        listed = isinstance(layers, list | tuple) and all(isinstance(n, str) for n in layers)
        if not layers or not listed:
            raise ValueError("should be 'auto', 'inner', 'all', 'none' or a list of layer names")
        return tuple(name.strip() for name in layers)

    @field_validator("overrides", mode="before")
    @classmethod
    def _name_the_layer(cls, overrides: Any) -> Any:
        if overrides in (None, ""):  # in YAML, with every layer commented out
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
    def _latency_needs_rtl(self) -> "LutmuConfig":
        if self.max_latency is not None and self.backend == "hls":
            raise LutmuError("max_latency holds for the whole design in RTL. Drop backend 'hls'.")
        return self

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> "LutmuConfig":
        """Read a YAML or JSON file. A relative path in it starts at the file's folder."""
        path = Path(path)
        content = read_document(path)
        try:
            options = _keyed(content or {})
            for key in ("data", "checkpoint_dir"):
                if isinstance(options.get(key), str) and options[key]:
                    options[key] = path.parent / Path(options[key].strip()).expanduser()
            return cls(**current_options(options))
        except LutmuError as error:
            raise LutmuError(f"{path}: {error}") from None


def has_goal(config: LutmuConfig) -> bool:
    """Whether training is to find the design. Other builds only fold within the budget."""
    has_limits = any(getattr(config, name) is not None for name in GOAL_OPTIONS)
    return has_limits and config.shrink and not config.exact


def backend_of(config: LutmuConfig) -> Literal["hls", "rtl"]:
    """Budgets and comparisons are about the whole design, which only RTL gives."""
    if config.backend != "auto":
        return config.backend
    return "rtl" if has_goal(config) or config.exact or config.max_latency is not None else "hls"


_Some = TypeVar("_Some", LutmuConfig, LayerConfig)


def filled_in(options: _Some, **choices: Any) -> _Some:
    """With these choices, or else the paper's form, in place of `auto`. Pins stay."""
    values = (_UNSEARCHED | choices).items()
    return options.model_copy(update={k: v for k, v in values if getattr(options, k, 0) == "auto"})


def _keyed(content: Any) -> dict[str, Any]:
    if not isinstance(content, dict):
        raise LutmuError(f"expected 'option: value' pairs, found {reprlib.repr(content)}.")
    return {str(key).strip(): value for key, value in content.items()}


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
