"""A table's columns as numbers or as text. Errors name the line and the column."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from finn_lutmu.util.errors import LutmuError

_SPACES = " '\u2019\xa0\u202f\u2009"  # these group thousands under either decimal mark
_OTHER = {".": ",", ",": "."}
_NUMBERS = {
    mark: rf"[-+−]?((\d+|[1-9]\d?\d?([{other}{_SPACES}]\d\d\d)+)([{mark}]\d*)?|[{mark}]\d+)"  # noqa: RUF001
    r"([eE][-+−]?\d+)?|(?i:true|false)"  # noqa: RUF001
    for mark, other in _OTHER.items()
}
_NUMBER = f"({'|'.join(_NUMBERS.values())})"
is_number = re.compile(rf"\s*{_NUMBER}\s*").fullmatch
is_missing = re.compile(r"\s*(|n/?a|nan|null|\?|-|#n/a|#[a-z/0]+[!?])\s*", re.I).fullmatch
_AMOUNT = rf"[-($€£¥ ]*{_NUMBER} ?[-)$€£%°µ/a-zA-Z]{{0,4}}"  # as in (5), 5-, $5 or 5 kg
_FEW_LABELS = 20
_FEW_UNITS = 3  # as in 5K, 5M and 5B. More letters make codes, such as seats.
_LARGEST = float(np.finfo(np.float32).max)


def _reading(cells: pa.ChunkedArray, mark: str) -> np.ndarray:
    """Each cell's value under this decimal mark, or NaN."""
    if mark == "." or not pc.any(pc.match_substring(cells, ".")).as_py():
        with suppress(pa.ArrowInvalid):  # most columns need nothing more
            spelled = cells if mark == "." else pc.replace_substring(cells, ",", ".")
            return spelled.cast(pa.float64(), safe=False).to_numpy()
    fits = pc.match_substring_regex(cells, f"^({_NUMBERS[mark]})$")
    cells = pc.ascii_lower(pc.if_else(fits, cells, None))
    cells = pc.replace_substring_regex(cells, f"[+{_OTHER[mark]}{_SPACES}]", "")
    for old, new in ((",", "."), ("\u2212", "-"), ("true", "1"), ("false", "0")):
        cells = pc.replace_substring(cells, old, new)
    return cells.cast(pa.float64()).to_numpy()


def _gaps(cells: pa.Array) -> set[str]:
    """Those of these cells that stand for no value. pandas takes None so, too."""
    short = cells.filter(pc.less(pc.utf8_length(cells), 10)).unique().to_pylist()
    return {text for text in short if is_missing(text) or text == "None"}


@dataclass(frozen=True)
class Table:
    name: str
    columns: dict[str, pa.ChunkedArray]  # of numbers, or of stripped text
    places: Sequence[int]  # of the rows in the file
    unit: str = "row"  # of the places
    separator: str = ""

    def _refuse(self, column: str, row: int, problem: str = "", advice: str = "") -> LutmuError:
        cell = self.columns[column][row].as_py()
        if cell is None or is_missing(str(cell)):
            problem = f"has no value ('{cell}')" if cell else "has no value"
            advice = "Fill it in, or remove the row."
        elif not problem:
            problem = f"holds '{str(cell)[:40]}', which is no number that a model can take"
            advice = (
                "Mend it, remove the row, give --drop-column or, if the column holds the classes, "
                "name it with --target-column."
            )
        place = f"{self.name}, {self.unit} {self.places[row]}"
        return LutmuError(f"{place}: column '{column}' {problem}. {advice}")

    def _is_text(self, column: str) -> bool:
        return bool(self.columns[column].type == pa.string())

    def holds_names(self, column: str) -> bool:
        """Whether it has labels such as 1, 2 and 3+, and not measurements with a slip."""
        labels = self.columns[column].unique() if self._is_text(column) else []
        if len(labels) > max(_FEW_LABELS, len(self.places) / 10):
            return not any(is_number(label.as_py() or "") for label in labels[:_FEW_LABELS])
        texts = (label.as_py() or "" for label in labels)
        return not all(is_number(text) or is_missing(text) for text in texts)

    def holds_categories(self, column: str) -> bool:
        """As `holds_names`, for an input. Among many numbers, a few words are slips. Many amounts
        with a sign or a unit are no categories either: as such, each would be too rare to be read.
        """
        if not self._is_text(column):
            return False
        cells = self.columns[column].unique()
        letters = pc.extract_regex(cells, r"^\d+(?P<letter>[A-Z])$").drop_null().field(0).unique()
        numbers = _AMOUNT if len(cells) > _FEW_LABELS and len(letters) <= _FEW_UNITS else _NUMBER
        words = pc.invert(pc.match_substring_regex(cells, f"^{numbers}$"))
        count = len(cells := cells.filter(words)) - len(_gaps(cells))
        return count > 0 and len(words) <= max(_FEW_LABELS, 2 * count)

    def categories(self, column: str) -> set[str]:
        cells = self.columns[column].cast(pa.string()).unique().drop_null()
        return set(cells.to_pylist()) - _gaps(cells)

    def places_among(self, column: str, categories: list[str]) -> np.ndarray:
        """NaN for a missing value."""
        cells = self.columns[column].cast(pa.string())
        return pc.index_in(cells, pa.array(categories, pa.string())).cast(pa.float64()).to_numpy()

    def text(self, column: str) -> np.ndarray:
        cells = self.columns[column].cast(pa.string()).fill_null("")
        if (row := pc.index(cells, "").as_py()) >= 0:
            raise self._refuse(column, row)
        return cells.to_numpy().astype(str)

    def _marks(self, columns: list[str]) -> set[str]:
        """The decimal marks that some cell can only be read with, as 0,5 and 1,234,567 can."""
        cells = pa.chunked_array([part for c in columns for part in self.columns[c].chunks], "utf8")
        if self.separator != ";" and not pc.any(pc.match_substring(cells, ",")).as_py():
            return {"."}
        point, comma = (pc.match_substring_regex(cells, f"^({_NUMBERS[m]})$") for m in ".,")
        only = {".": pc.and_not(point, comma), ",": pc.and_not(comma, point)}
        return {mark for mark in only if pc.any(only[mark]).as_py()}

    def _either(self, column: str, marks: set[str]) -> np.ndarray:
        """For a table that shows no decimal mark, or both."""
        point, comma = (_reading(self.columns[column], mark) for mark in ".,")
        # Spreadsheets turn to semicolons because the comma is taken, so 1,095 is about 1 there.
        unclear = abs(comma) > abs(point)
        if marks or self.separator != ";":
            unclear |= abs(comma) < abs(point)
        for row in np.flatnonzero(unclear)[:1]:
            readings = f"which may be {point[row]:g} or {comma[row]:g}"
            advice = "Save the table with one decimal mark, and no separator of thousands."
            raise self._refuse(
                column, row, f"holds {self.columns[column][row]}, {readings}", advice
            )
        return np.where(np.isnan(comma), point, comma)

    def numbers(
        self, columns: Sequence[str], with_gaps: Sequence[str] = ()
    ) -> Iterable[np.ndarray]:
        """Each of these columns in float64. One decimal mark serves them all.

        In those `with_gaps`, a missing value is NaN, and infinity the largest float32.
        """
        marks = self._marks(list(filter(self._is_text, columns)))
        for column in columns:
            if not self._is_text(column):
                values = _reading(self.columns[column], ".")
            elif len(marks) == 1:
                values = _reading(self.columns[column], *marks)
            else:
                values = self._either(column, marks)
            values = values.clip(-_LARGEST, _LARGEST) if column in with_gaps else values
            wrong = np.flatnonzero(~(abs(values) <= _LARGEST))
            if column in with_gaps:
                cells = self.columns[column].take(wrong).cast(pa.string()).fill_null("")
                gaps = pa.array(_gaps(cells.unique()), pa.string())
                wrong = wrong[~pc.is_in(cells, gaps).to_numpy()]
            for row in wrong[:1]:
                raise self._refuse(column, row)
            yield values
