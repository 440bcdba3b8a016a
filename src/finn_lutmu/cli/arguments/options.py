"""A flag for each option. It passes its text on, for the option's own type to read."""

from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction, Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any, get_args

from pydantic import TypeAdapter, ValidationError
from pydantic.fields import FieldInfo

from finn_lutmu.config import DATA_TOPIC, LayerConfig, LutmuConfig
from finn_lutmu.data.download import SOURCES, download
from finn_lutmu.util.errors import LutmuError
from finn_lutmu.util.typed_text import Count, Positive

_DATA_OF_FLOWS = {"sfc": "mnist", "resnet9": "cifar10"}


def reader(kind: Any, wanted: str) -> Callable[[str], Any]:
    """For a flag that is no option."""

    def read(text: str) -> Any:
        try:
            return TypeAdapter(kind).validate_python(text)
        except ValidationError:
            raise ArgumentTypeError(f"'{text}' is not {wanted}") from None

    return read


count, positive = reader(Count, "a positive whole number"), reader(Positive, "a positive number")


def _add_flag(group: Any, name: str, field: FieldInfo, shown: str | None) -> None:
    flag, meaning = f"--{name.replace('_', '-')}", field.description
    if bool in (field.annotation, *get_args(field.annotation)):
        group.add_argument(flag, action=BooleanOptionalAction, help=meaning)
    elif shown == "NAME" and field.default == ():  # names may hold commas, so each has a flag
        meaning = f"{meaning}; repeat it for several"
        group.add_argument(flag[:-1], dest=name, action="append", metavar=shown, help=meaning)
    else:
        default = "" if field.default in (None, ()) else f" (default: {field.default})"
        shown = shown or "|".join(get_args(field.annotation))
        group.add_argument(flag, metavar=shown, help=f"{meaning}{default}")


def add_options(command: ArgumentParser, only_topic: str | None = None) -> None:
    groups: dict[str, Any] = {}
    # The options of each layer are declared first, and are of least interest.
    for name, field in sorted(LutmuConfig.model_fields.items(), key=_is_of_a_layer):
        help_: Any = field.json_schema_extra
        if help_ and only_topic in (None, help_["in"]):
            if help_["in"] not in groups:
                groups[help_["in"]] = command.add_argument_group(help_["in"])
            _add_flag(groups[help_["in"]], name, field, help_["as"])
    groups[DATA_TOPIC].add_argument(
        "--download",
        nargs="?",
        const=True,
        type=lambda name: name.strip().lower().replace("-", ""),
        choices=SOURCES,
        help="fetch this data set, or the flow's own, into --data or else your cache folder",
    )


def _is_of_a_layer(option: tuple[str, FieldInfo]) -> bool:
    return option[0] in LayerConfig.model_fields


def data_path(flags: Namespace) -> Path | None:
    """Where the data is, after any download."""
    name, path = flags.download, LutmuConfig(data=flags.data).data
    if name is True and not (name := _DATA_OF_FLOWS.get(str(flags.model))):
        raise LutmuError(
            f"--download needs a name for {flags.model}. Add {' or '.join(SOURCES)} after it."
        )
    return download(name, path) if name else path


def flagged_options(flags: Namespace) -> LutmuConfig:
    """The options that the command line states."""
    values = {name: getattr(flags, name, None) for name in LutmuConfig.model_fields}
    values["data"] = data_path(flags)
    return LutmuConfig(**{name: value for name, value in values.items() if value is not None})
