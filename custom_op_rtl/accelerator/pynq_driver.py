"""Runs a finn-lutmu design on a PYNQ board. It needs NumPy, PYNQ and accelerator.json.

In your block design, put the IP whose name ends in _dma between the two channels of an AXI DMA
that has scatter-gather turned off. Copy this file and accelerator.json to the board. Then:

    from pynq import Overlay
    from pynq_driver import Accelerator

    accelerator = Accelerator(Overlay("design.bit").axi_dma_0)
    scores = accelerator.predict(images)

finn-lutmu's own `predict`, `pack` and `eval` take their rules for columns and scale from this file.
"""

from __future__ import annotations

import json
import re
import unicodedata
import warnings
from collections import defaultdict
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

_DEFAULT_TRANSFER_BYTES = 2**14 - 1  # of an AXI DMA with the default length register
_CHUNK_VALUES = 2**14  # packed at a time, as boards have little memory
_WRONG_RATIO = 16  # between the magnitudes of data on two scales
_MANY = 8  # samples, which are unlikely to be all outliers


def _plain(name: str) -> str:
    """Without what differs between readers of one file, such as case, spacing and quotes."""
    words = unicodedata.normalize("NFKC", name).strip("\ufeff#\"' ").split()
    return " ".join(words).casefold().rstrip(".")


def column_places(given: Sequence[Any], record: dict[str, Any]) -> list[int]:
    """Where each of the record's `input_columns` is among a table's columns.

    Columns go by name. They go by place only if either side had no header, and so has numbers.
    """
    names, wanted = [str(name) for name in given], record["input_columns"]
    built = {*wanted, *(record["target_columns"] or ())}
    numbers = [str(number) for number in range(len(built) + 1)]
    if built == set(numbers[1:]) and ("0" in names or not set(names) >= set(wanted)):
        if len(names) == len(built):
            return [int(name) - 1 for name in wanted]
        if len(names) == len(wanted):
            return list(range(len(wanted)))
    exact, alike, taken = defaultdict(list), defaultdict(list), set(wanted)
    for place, name in enumerate(names):
        exact[name].append(place)
        if name not in taken:
            alike[_plain(name)].append(place)
    found = [exact[name] or alike.pop(_plain(name), []) for name in wanted]
    if all(len(places) == 1 for places in found):
        return [places[0] for places in found]
    if len(names) == len(wanted) and set(names) <= set(numbers):
        return list(range(len(wanted)))
    first = next(place for place, places in enumerate(found) if len(places) != 1)
    shown = ", ".join(name[:40] for name in names[:12]) + ", ..." * (len(names) > 12)
    raise ValueError(
        f"the model reads one column '{wanted[first]}', and the table has "
        f"{len(found[first]) or 'none'} among its {len(names)}: {shown}. Name them as in the "
        "data of the build."
    )


def _number_in(text: str) -> float:
    try:
        return float({"true": "1", "false": "0"}.get(text.lower(), text))
    except ValueError:
        return np.nan


def category_numbers(values: Any, categories: Sequence[str]) -> np.ndarray:
    """Each value's place among a column's categories, or NaN. 7.0 finds the category 7."""
    numbers: dict[Any, int] = {_number_in(name): place for place, name in enumerate(categories)}
    numbers.pop(np.nan, None)
    numbers.update(zip(categories, range(len(categories))))  # noqa: B905
    texts, rows = np.unique(np.asarray(values).astype(str), return_inverse=True)
    found = [numbers.get(text.strip(), numbers.get(_number_in(text), np.nan)) for text in texts]
    return np.array(found, np.float32)[rows]


def _with_gaps(values: np.ndarray) -> np.ndarray:
    """Numbers, where text with no digit stands for a missing one."""
    if values.dtype.kind in "biuf":
        return values
    texts, rows = np.unique(values.astype(str), return_inverse=True)
    return np.array([float(t) if re.search(r"\d", t) else _number_in(t) for t in texts])[rows]


def as_array(samples: Any, record: dict[str, Any]) -> np.ndarray:
    """The numbers of an array, or of the columns that the model reads in a table."""
    fields = getattr(getattr(samples, "dtype", None), "names", None)
    names = list(fields or getattr(samples, "column_names", getattr(samples, "columns", ())))
    if not (names and record.get("input_columns")):
        try:
            x = np.asarray(samples)
            return x if x.dtype.kind in "biuf" else x.astype(np.float32)
        except (ValueError, TypeError):
            raise ValueError("the samples are no array of numbers. Give one in each row.") from None
    places = column_places(names, record)
    x = np.empty((len(samples), len(places)), np.float32)
    categories = record.get("categories")  # only grown trees have any, and take missing values
    for column, built in enumerate(record["input_columns"]):
        values = np.asarray(samples[name := names[places[column]]])
        if categories and built in categories:
            values = category_numbers(values, categories[built])
        try:
            x[:, column] = values if categories is None else _with_gaps(values)
        except (ValueError, TypeError):
            raise ValueError(f"column '{name}' holds text or no value. Give numbers.") from None
    return x


def check_values(x: np.ndarray, record: dict[str, Any]) -> None:
    """Refuse samples that are not finite, or are plainly on another scale than the build's.

    In the record's `stored_range`, the largest magnitude in a sample was from `least` to `most`,
    `signed` and `whole` say what kind of numbers they were, and pixels lie from 0 to `limit`.
    """
    if not x.size:
        return
    x = x if record.get("categories") is None else np.nan_to_num(x.astype(np.float32))
    lows, highs = (end(x, tuple(range(1, x.ndim))).astype(np.float32) for end in (np.min, np.max))
    peaks = np.maximum(highs, -lows)
    for place in np.flatnonzero(~np.isfinite(peaks)):
        raise ValueError(f"sample {place} holds NaN or infinity. Remove or fix such samples.")
    if not (built := record.get("stored_range")):
        return
    low, high, some, is_many = lows.min(), highs.max(), x.flat[:_CHUNK_VALUES], len(x) >= _MANY
    too_small = is_many and 0 < peaks.max() < built["least"] / _WRONG_RATIO
    if limit := built["limit"]:
        was = f"{'pixels' if limit > 1 else 'values'} from 0 to {limit}"
        was_scaled = high <= 1 < limit and (some % 1).any()
        is_wrong = low < 0 or high > limit or was_scaled or (too_small and limit > 255)
    else:
        was = f"values {'of magnitudes' if built['signed'] else 'from 0'} up to {built['most']:g}"
        is_unscaled = not built["whole"] and not (some % 1).any()
        too_large = np.median(peaks) > built["most"] * (2 if is_unscaled else _WRONG_RATIO)
        # A few rows of a table may be the very anomalies that the model is to find.
        too_large &= is_many or not record.get("input_columns")
        was_centred = is_many and not built["signed"] and np.mean(some < 0) > 0.25
        is_wrong = too_large or too_small or was_centred
    if is_wrong:
        raise ValueError(
            f"the samples hold values from {low:.4g} to {high:.4g}, and the model was built on "
            f"{was}. Give them as the build's data stored them: its scaling is applied for you."
        )


def _frame_bytes(port: dict[str, Any]) -> int:
    return port["words"] * port["word_bytes"]


def _is_signed(port: dict[str, Any]) -> bool:
    return port["datatype"].startswith(("INT", "TERNARY"))


def _repeated(period: Any, count: int, first: int = 0) -> np.ndarray:
    """The values of `count` elements from the `first` on, or the one value of all."""
    values = np.asarray(period, np.float32)
    return values[np.arange(first, first + count) % len(values)] if len(values) > 1 else values


def _in_port_order(x: np.ndarray, port: dict[str, Any]) -> np.ndarray:
    """A view in the port's order, of samples in the model's shape or the port's."""
    given, model, own = (
        [size for size in shape if size != 1]
        for shape in (x.shape[1:], port["model_shape"], port["shape"])
    )
    is_flat = 1 in (len(given), len(model)) and np.prod(given) == np.prod(model)
    if port["axes"] is not None and (given == model or is_flat):
        x = x.reshape(len(x), *(port["shape"][axis] for axis in port["axes"]))
        x = x.transpose(0, *(1 + np.argsort(port["axes"])))
    elif given != own:
        wanted = port["shape" if port["axes"] is None else "model_shape"]
        raise ValueError(f"expected samples of shape {tuple(wanted)}, and got {x.shape[1:]}")
    return x


def _integer_codes(x: np.ndarray, port: dict[str, Any]) -> np.ndarray:
    codes = (x + 1) / 2 if port["datatype"] == "BIPOLAR" else x
    low = -(2 ** (port["bits"] - 1)) if _is_signed(port) else 0
    if not np.all((codes == np.round(codes)) & (low <= codes) & (codes < low + 2 ** port["bits"])):
        raise ValueError(f"the input takes {port['datatype']}, and the samples have other values")
    return codes.astype("<i8")


def _words(x: np.ndarray, port: dict[str, Any]) -> np.ndarray:
    """(words, bytes) for the values of whole words."""
    if port["datatype"] == "FLOAT32":
        return x.astype("<f4").view(np.uint8).reshape(-1, port["word_bytes"])
    codes = _integer_codes(x, port).reshape(-1, 1).view(np.uint8)
    if port["bits"] % 8 == 0:
        return codes[:, : port["bits"] // 8].reshape(-1, port["word_bytes"])
    bits = np.unpackbits(codes, axis=1, count=port["bits"], bitorder="little")
    return np.packbits(bits.reshape(-1, port["elements"] * port["bits"]), axis=1, bitorder="little")


def column_codes(x: np.ndarray, columns: Sequence[dict[str, Any]]) -> np.ndarray:
    """The integers of a table's port, for (rows, columns) values."""
    keys = "offset", "scale", "low", "high", "missing"
    offset, scale, low, high, missing = np.array([[c[k] for c in columns] for k in keys], "f4")
    with np.errstate(over="ignore"):
        codes = np.floor((x.astype(np.float32) - offset) * scale).clip(low, high)
    return np.where(np.isnan(codes), missing, codes).astype(np.int64)


def column_bytes(codes: np.ndarray, port: dict[str, Any]) -> np.ndarray:
    """(rows, bytes) with each integer at its column's place."""
    bits = np.zeros((len(codes), 8 * _frame_bytes(port)), np.uint8)
    for values, column in zip(codes.T, port["columns"]):  # noqa: B905
        places = np.arange(column["bits"])
        bits[:, column["first_bit"] + places] = values[:, None] >> places & 1
    return np.packbits(bits, axis=1, bitorder="little")


def _check_width(dma: Any, parameter: str, port: dict[str, Any]) -> None:
    """Vivado only warns if a stream's ends differ, and a wider DMA would overrun its buffer."""
    stated = getattr(dma, "description", {}).get("parameters", {})
    wanted = 8 * port["dma_word_bytes"]
    for name, bits in stated.items():
        if name.lower() == parameter and int(bits) != wanted:
            raise ValueError(
                f"{port['port']} has {wanted} bits, and its DMA's stream has {bits}. Set that "
                f"channel's 'Stream Data Width' to {wanted}, and make the bitstream again."
            )


class Accelerator:
    """A design behind one AXI DMA, or one for each output.

    Args:
        dmas: PYNQ's DMA objects. The first sends the input and receives out0_V, the second
            receives out1_V, and so on.
        manifest: the path of accelerator.json; by default, beside this file.
    """

    def __init__(self, *dmas: Any, manifest: str | Path | None = None) -> None:
        path = Path(manifest or Path(__file__).with_name("accelerator.json"))
        self.manifest = json.loads(path.read_text(encoding="utf-8"))
        (self._input,), self._outputs = self.manifest["inputs"], self.manifest["outputs"]
        self.class_names = self.manifest["class_names"]
        if len(dmas) != len(self._outputs):
            raise ValueError(f"the design needs {len(self._outputs)} DMAs, one for each output")
        self._dmas = dmas
        _check_width(dmas[0], "c_m_axis_mm2s_tdata_width", self._input)
        for place, port in enumerate(self._outputs):
            _check_width(dmas[place], "c_s_axis_s2mm_tdata_width", port)
        if ops := self._input["host_ops"]:
            warnings.warn(f"scale the samples and run {', '.join(ops)} on them first", stacklevel=2)
        if ops := [op for port in self._outputs for op in port["host_ops"]]:
            warnings.warn(f"predict gives the values before {', '.join(ops)}", stacklevel=2)

    def pack(self, samples: Any) -> np.ndarray:
        """(frames, bytes) for an array or a DataFrame of samples, as your data stores them."""
        port, scaling = self._input, self._input["scaling"]
        x = _in_port_order(as_array(samples, self.manifest), port)
        check_values(x, {} if port["host_ops"] else self.manifest)
        values = x.reshape(-1) if x.flags.c_contiguous else x.flat
        words = np.empty((len(x) * port["words"], port["word_bytes"]), np.uint8)
        elements, columns = port["elements"], port.get("columns")
        if columns:  # whole rows at a time
            elements, words = len(columns), words.reshape(len(x), _frame_bytes(port))
        step = max(1, _CHUNK_VALUES // elements)
        if scaling:
            mean, std = (np.array(scaling[key], np.float32) for key in ("mean", "std"))
        for start in range(0, len(words), step):
            first = start * elements
            part = values[first : first + step * elements].astype(np.float32)
            if scaling:
                part /= np.float32(scaling["divisor"])
                part -= _repeated(mean, len(part), first)
                part /= _repeated(std, len(part), first)
            if columns:
                codes = column_codes(part.reshape(-1, elements), columns)
            words[start : start + step] = (
                column_bytes(codes, port) if columns else _words(part, port)
            )
        return words.reshape(len(x), _frame_bytes(port))

    def unpack(self, frames: np.ndarray, output: int = 0) -> np.ndarray:
        """The model's values, with its scale and bias applied, from an output's bytes."""
        port = self._outputs[output]
        width, words = port["bits"], frames.reshape(-1, port["word_bytes"])
        bits = np.unpackbits(words, axis=1, count=port["elements"] * width, bitorder="little")
        codes = bits.reshape(-1, width) @ (1 << np.arange(width, dtype=np.int64))
        if port["datatype"] == "BIPOLAR":
            codes = 2 * codes - 1
        elif _is_signed(port):
            codes -= codes >> (width - 1) << width
        values = codes.reshape(-1, port["words"] * port["elements"])
        if port["content"] != "class":
            scale, bias = (_repeated(port[key], values.shape[1]) for key in ("scale", "bias"))
            values = values.astype(np.float32) * scale + bias
        values = values.reshape(-1, *port["shape"]).transpose(0, *(1 + a for a in port["axes"]))
        return values.reshape(-1, *port["model_shape"])

    def _frames_per_transfer(self) -> int:
        limits = [getattr(dma, "buffer_max_size", _DEFAULT_TRANSFER_BYTES) for dma in self._dmas]
        sizes = [_frame_bytes(port) for port in (self._input, *self._outputs)]
        frames = min(limits[max(0, place - 1)] // size for place, size in enumerate(sizes))
        if not frames:
            raise ValueError(
                f"a frame of {max(sizes)} bytes is more than the DMA moves in one transfer. "
                "Raise its 'Width of Buffer Length Register'."
            )
        return frames

    def run(self, frames: np.ndarray) -> list[np.ndarray]:
        """Send (frames, bytes), and return (frames, bytes) for each output."""
        from pynq import allocate  # type: ignore[import-not-found]

        results = [np.empty((len(frames), _frame_bytes(port)), np.uint8) for port in self._outputs]
        step = max(1, min(len(frames), self._frames_per_transfer()))
        with ExitStack() as stack:
            source, *targets = (
                stack.enter_context(allocate((step, array.shape[1]), np.uint8))
                for array in (frames, *results)
            )
            for start in range(0, len(frames), step):
                count = min(step, len(frames) - start)
                source[:count] = frames[start : start + count]
                # The receivers start first, as the design stalls while its results are not taken.
                for place, target in enumerate(targets):
                    self._dmas[place].recvchannel.transfer(target, nbytes=count * target.shape[1])
                self._dmas[0].sendchannel.transfer(source, nbytes=count * source.shape[1])
                self._dmas[0].sendchannel.wait()
                for place, target in enumerate(targets):
                    self._dmas[place].recvchannel.wait()
                    results[place][start : start + count] = target[:count]
        return results

    def predict(self, samples: Any) -> np.ndarray | tuple[np.ndarray, ...]:
        """The model's output for a batch of samples, or a tuple in the order of the ports."""
        results = self.run(self.pack(samples))
        values = tuple(self.unpack(frames, place) for place, frames in enumerate(results))
        return values if len(values) > 1 else values[0]
