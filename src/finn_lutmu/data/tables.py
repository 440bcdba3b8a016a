"""Tables with a row for each sample: one, or one for each split."""

from collections.abc import Iterable, Sequence

import numpy as np

from finn_lutmu.data.arrays import (
    MissingTarget,
    Names,
    Reading,
    Split,
    StoredData,
    checked_split,
    plain,
)
from finn_lutmu.data.columns import Table
from finn_lutmu.data.listing import File
from finn_lutmu.data.split_names import by_split
from finn_lutmu.data.table_files import tables_in
from finn_lutmu.util.errors import LutmuError, suggest
from finn_lutmu.util.progress import say

_Kinds = dict[int, list[str]]  # the categories of each text column, by its place among the inputs
_FEWEST_PIXELS = 64  # fewer columns of whole numbers up to 255 are not taken for an image


def matches(table: Table, names: Iterable[str]) -> list[str]:
    """Each name as this table spells it, or empty."""
    spellings = {plain(column): column for column in table.columns}
    return [name if name in table.columns else spellings.get(plain(name), "") for name in names]


def target_columns(table: Table, targets: Sequence[str]) -> list[str]:
    for target, match in zip(targets, found := matches(table, targets), strict=True):
        if not match:
            advice = suggest(target, list(table.columns)[-100:])
            if next(iter(table.columns)) == "1":
                advice = f"It has no header, so give a number from 1 to {len(table.columns)}."
            raise MissingTarget(f"{table.name} has no column '{target}'. {advice}")
    return list(dict.fromkeys(found))


def _narrowed(values: np.ndarray) -> np.ndarray:
    """In float32, unless that changes whole numbers such as Unix times."""
    is_wide = abs(values).max() > 2**24 and np.array_equal(values, values.round())
    return values if is_wide else values.astype(np.float32)


def _split(
    table: Table, features: list[str], targets: list[str], named: bool, kinds: _Kinds | None
) -> Split:
    """With `kinds`, inputs may be categories, or be missing."""
    texts = {features[place]: names for place, names in (kinds or {}).items()}
    numeric = [column for column in features if column not in texts]
    values = iter(table.numbers(numeric + targets * (not named), () if kinds is None else numeric))
    columns = (table.places_among(c, texts[c]) if c in texts else next(values) for c in features)
    x = np.stack(list(map(_narrowed, columns)), axis=1)
    if len(features) >= _FEWEST_PIXELS and x.min() >= 0 and 127 < x.max() <= 255:
        x = x.astype(np.uint8) if np.array_equal(x, x.round()) else x
    y = list(map(table.text, targets) if named else values)
    return checked_split(x, np.stack(y, axis=1) if y else None, table.name, kinds is not None)


def _kinds(tables: list[tuple[Table, list[str]]]) -> _Kinds:
    """From each split's table and its input columns."""
    by_place = zip(*([(table, column) for column in own] for table, own in tables), strict=True)
    return {
        place: sorted(set().union(*(table.categories(column) for table, column in parts)))
        for place, parts in enumerate(by_place)
        if parts[0][0].holds_categories(parts[0][1])
    }


def from_tables(tables: dict[str, Table], name: str, reading: Reading) -> StoredData:
    """The named columns are the labels or targets, and the others the inputs, in their order."""
    first = next(iter(tables.values()))
    answers, wanted = target_columns(first, reading.targets), set(matches(first, reading.inputs))
    has_all = wanted and "" not in wanted
    kept = wanted if has_all else first.columns.keys() - target_columns(first, reading.dropped)
    if not (features := [c for c in first.columns if c in kept and c not in answers]):
        raise LutmuError(f"{first.name} has no column beside its targets. Check its separator.")
    found, count = {}, len(features)
    for split, table in tables.items():
        own = matches(table, features + answers)
        if answers and not any(own[count:]):  # as competitions publish their test split
            say(f"{table.name} is not used: it has no column '{answers[0]}'.")
            continue
        odd = [column for column, match in zip(features + answers, own, strict=True) if not match]
        others = table.columns.keys() - own - set(matches(table, reading.dropped))
        if odd := odd or ([] if has_all else sorted(others)):
            raise LutmuError(
                f"only one of {first.name} and {table.name} has a column '{odd[0]}'. Make them "
                "alike."
            )
        found[split] = own[:count], own[count:]
    named = len(answers) == 1 and any(tables[s].holds_names(*found[s][1]) for s in found)
    kinds = _kinds([(tables[s], found[s][0]) for s in found]) if reading.as_it_is else None
    splits = {split: _split(tables[split], *found[split], named, kinds) for split in found}
    categories = {features[place]: names for place, names in kinds.items()} if kinds else None
    return StoredData.of(name, splits, Names((), tuple(features), tuple(answers), categories))


def read_tables(files: dict[str, File], name: str, reading: Reading) -> StoredData:
    """From a file for each split. A workbook that is alone may have a sheet for each."""
    tables, targets = {}, reading.targets
    for split, file in files.items():
        sheets = tables_in(file, targets)
        if len(files) == 1 and len(sheets) > 1 and (named := by_split(sheets, str(file))):
            return from_tables(named, name, reading)
        fitting = [table for table in sheets.values() if all(matches(table, targets))]
        if len(fitting) > 1:
            raise LutmuError(
                f"{file} has tables on the sheets {', '.join(sheets)}. Keep one, or name them "
                "train, val and test."
            )
        tables[split] = next(iter(fitting or sheets.values()))
    return from_tables(tables, name, reading)
