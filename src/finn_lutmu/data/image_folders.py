"""Image files, whose folders say which split and class they belong to."""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from finn_lutmu.data import imagenet
from finn_lutmu.data.arrays import Split, StoredData
from finn_lutmu.data.images import ImageFiles
from finn_lutmu.data.listing import File
from finn_lutmu.util.errors import LutmuError
from finn_lutmu.util.progress import say, warn

_IMAGE = re.compile(r"\.(jpe?g|jfif|png|bmp|gif|p[bgp]m|tiff?|webp)$", re.I)
_SPLIT = re.compile(r"(?:.*[-_ ])?(train|test|val)(?:ing|id|idation)?(?:[-_ ]?(?:set|data))?", re.I)
_CLASS_NUMBER = re.compile(r"0*[0-9]{1,4}")  # longer numbers are identifiers

_Folders = dict[tuple[str, ...], list[File]]


def _split_of(folder: str) -> str | None:
    match = _SPLIT.fullmatch(folder)
    return match[1].lower() if match else None


def _shared_depth(folders: _Folders) -> int:
    first, last = min(folders), max(folders)
    return max(depth for depth in range(len(first) + 1) if first[:depth] == last[:depth])


def _by_split(folders: _Folders) -> dict[str, _Folders]:
    """Splits are named where the paths first part, or above that if there is only one."""
    depth = _shared_depth(folders)
    splits: dict[str | None, _Folders] = defaultdict(dict)
    for path, files in folders.items():
        splits[_split_of(path[depth]) if path[depth:] else None][path] = files
    rest = splits.pop(None, {})
    # A class can be called train, too: then it has no classes inside and no test split beside it.
    train = splits.get("train")
    if train and (len(splits) > 1 or len(train) > 1 or all(len(path) == depth for path in rest)):
        if rest:
            warn(f"{next(iter(rest.values()))[0]} and its like are in no split, and are left out.")
    elif rest or not splits:
        named = [_split_of(name) for name in next(iter(folders))[:depth]]
        return {next(filter(None, reversed(named)), "train"): folders}
    return {split: _one_copy(part, depth) for split, part in splits.items() if split}


def _one_copy(split: _Folders, depth: int) -> _Folders:
    """An archive often lies beside the folder that it was unpacked into, under another name."""
    unpacked = {path[depth] for path, files in split.items() if files[0].is_unpacked}
    return {path: files for path, files in split.items() if not unpacked or path[depth] in unpacked}


def _by_class(folders: _Folders, known: dict[str, list[File]]) -> dict[str, list[File]]:
    """The files by the name of their class, which is empty if they have none."""
    depth = _shared_depth(folders)
    if len(folders) == 1:
        ((path, files),) = folders.items()
        return {next((name for name in reversed(path) if name in known), ""): files}
    classes: dict[str, list[File]] = defaultdict(list)
    for path, files in folders.items():
        if len(path) == depth:
            raise LutmuError(
                f"{files[0]} lies beside the folders of the classes, so its class is unknown. "
                "Move it into one, or remove it."
            )
        classes[path[depth]] += files
    return classes


def _labelled(classes: dict[str, list[File]], numbers: dict[str, int]) -> Split:
    if "" in classes:
        return Split(ImageFiles(classes[""]))
    for name in sorted(classes.keys() - numbers.keys()):
        raise LutmuError(
            f"{classes[name][0]} is of the class '{name}', which the training split lacks. "
            "Give both splits the same folder names."
        )
    names = sorted(classes, key=numbers.__getitem__)
    labels = np.repeat([numbers[name] for name in names], [len(classes[name]) for name in names])
    return Split(ImageFiles([file for name in names for file in classes[name]]), labels)


def _sorted_into_classes(
    images: list[File], known: list[str], files: list[File], name: str
) -> dict[str, list[File]]:
    """With `known` classes, such as a subset's, the images of all others are left out."""
    labels, listed = imagenet.class_names(images, files, Path(name))
    classes: dict[str, list[File]] = {label: [] for label in known or listed}
    for image, label in zip(images, labels, strict=True):
        classes.get(label, []).append(image)
    if not (kept := sum(map(len, classes.values()))):
        raise LutmuError(
            f"no validation image of {name} is of a class that its training split has. Name the "
            f"training folders as the labels do, such as {labels[0]}."
        )
    if kept < len(images):
        say(f"{name}: {kept:,} of {len(images):,} validation images are of the training classes.")
    return classes


def read_image_folders(files: list[File], name: str) -> StoredData | None:
    folders: _Folders = defaultdict(list)
    for file in files:
        if _IMAGE.search(file.name):
            folders[tuple(file.name.split("/")[:-1])].append(file)
    if not folders:
        return None
    splits = _by_split(folders)
    train = _by_class(splits["train"], {}) if "train" in splits else {}
    held_back = {key: _by_class(splits[key], train) for key in ("test", "val") if key in splits}
    # Competitions publish the labels of their validation split only.
    test = min(held_back.values(), key=lambda classes: "" in classes, default={})
    known = [label for label in train if label]
    if "" in test and "val" in held_back:
        if known or imagenet.is_imagenet(held_back["val"][""][0]):
            test = _sorted_into_classes(held_back["val"][""], known, files, name)
    elif "" in test and known:
        warn(f"the test images of {name} lie in one folder with no labels, so give no accuracy.")
    elif not test and "" in train and imagenet.is_imagenet(train[""][0]):
        train = _sorted_into_classes(train[""], [], files, name)
    names = sorted(test if "" in train or not train else train)
    numbered = all(map(_CLASS_NUMBER.fullmatch, names))
    numbers = {name: int(name) if numbered else rank for rank, name in enumerate(names)}
    return StoredData(name, *(_labelled(part, numbers) if part else None for part in (train, test)))
