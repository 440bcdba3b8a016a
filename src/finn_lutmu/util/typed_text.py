"""Types for options that read their own text, so that a flag, a file and Python mean the same.

YAML's own rules would take 05000 for an octal number, and a column named `no` for false.
"""

import math
import re
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

_THOUSANDS = re.compile(r"[1-9]\d{0,2}([.,'\u2019\s])\d{3}(\1\d{3})*")
_DECIMAL_COMMA = re.compile(r"[-+]?\d*,\d+([eE][-+]?\d+)?")


def _read_real(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("should be a number")
    if not (isinstance(value, str) and _DECIMAL_COMMA.fullmatch(text := value.strip())):
        return value
    if _THOUSANDS.fullmatch(text):
        raise ValueError(f"should be {text.replace(',', '.')} or {text.replace(',', '')}")
    return text.replace(",", ".")


def _read_integer(value: Any) -> Any:
    if not isinstance(value, str):
        return _read_real(value)
    text = value.strip()
    if either := re.fullmatch(r"([1-9]\d{0,2})\.000", text):
        raise ValueError(f"should be {either[1]} or {either[1]}000")
    if grouped := _THOUSANDS.fullmatch(text):
        return text.replace(grouped[1], "")
    try:
        return int(text, 16) if text.startswith("0x") else float(_read_real(text))
    except ValueError:
        raise ValueError("should be a whole number") from None


def _read_list(value: Any) -> Any:
    if isinstance(value, str):
        return value.replace(",", " ").split()
    return [value] if isinstance(value, int | float) else value


def _read_names(value: Any) -> Any:
    """Names may hold commas and spaces, so one string is one name."""
    names = [value] if isinstance(value, str | int) else value
    if isinstance(names, list | tuple) and not any(isinstance(n, list | dict) for n in names):
        return [str(name).strip() for name in names]
    return names


def _read_labels(value: Any) -> Any:
    labels = _read_names(value.split(",") if isinstance(value, str) else value)
    if isinstance(labels, list) and len(set(labels)) < len(labels):
        raise ValueError("should have each label once")
    return labels


def _read_points(value: Any) -> Any:
    return value.strip().removesuffix("%") if isinstance(value, str) else value


def _read_rate(value: Any) -> Any:
    is_percent = isinstance(value, str) and value.strip().endswith("%")
    return float(_read_real(_read_points(value))) / 100 if is_percent else value


def _read_frame(value: Any) -> Any:
    if isinstance(value, str):
        return re.split(r"[x\u00d7*]", value.lower())
    return [value] if isinstance(value, int) else value


def _check_frame(sizes: tuple[int, ...]) -> tuple[int, ...]:
    if len(sizes) not in (1, 2):
        raise ValueError("should be rows and columns, such as 1080x1920, or one number of samples")
    if math.prod(sizes) > 2**25 or (min(sizes) > 1 and max(sizes[1:], default=0) > 2**14):
        raise ValueError("should have at most 33,554,432 pixels, in at most 16,384 columns")
    return sizes


AnyCase = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)
Liftable = BeforeValidator(lambda value: None if str(value).strip().lower() == "none" else value)
AsText = BeforeValidator(lambda value: str(value).strip())
Listed = BeforeValidator(_read_list)

Switch = Annotated[bool, AnyCase]
Integer = Annotated[int, BeforeValidator(_read_integer)]
Real = Annotated[float, BeforeValidator(_read_real), Field(allow_inf_nan=False)]
Count = Annotated[Integer, Field(ge=1)]
Limit = Annotated[Integer, Field(ge=0)]
Positive = Annotated[Real, Field(gt=0)]
Share = Annotated[Positive, Field(le=1)]
Points = Annotated[Real, BeforeValidator(_read_points), Field(ge=0)]
Rate = Annotated[Positive, BeforeValidator(_read_rate), Field(lt=1)]
FrameSize = Annotated[tuple[Count, ...], BeforeValidator(_read_frame), AfterValidator(_check_frame)]
Labels = Annotated[tuple[str, ...], BeforeValidator(_read_labels)]
Names = Annotated[tuple[str, ...], BeforeValidator(_read_names)]
