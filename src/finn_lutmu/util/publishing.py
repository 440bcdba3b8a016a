"""Replaces the files that an earlier build wrote with a new build's, and loses no others.

A build folder lists its generated files with their digests. Any other file in a build's way, and
one that was edited, is first copied to kept/N/. The old files go first, the model before all, and
the new model arrives last. So whenever the process is killed, a model lies only beside its own
files, and `finish_publishing` completes the move.
"""

import filecmp
import itertools
import json
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from finn_lutmu.migrations.folders import generated_files
from finn_lutmu.util.atomic import file_digest, remove, write_json
from finn_lutmu.util.build_folder import MODEL_NAME, TRAINABLE_NAME, BuildFolder
from finn_lutmu.util.errors import LutmuError, some_of
from finn_lutmu.util.progress import say

LISTING, _LISTING_VERSION = ".lutmu_files.json", 2
_READY = ".publishing"  # a complete draft, whose files are being moved into place
_SOURCES_DRAFT = ".sources"
# What vendors' tools leave, by the folder of sources that it was made from.
_VENDOR_RESULTS = {
    "accelerator": tuple(f"accelerator/{name}" for name in ("*.rpt", "*.dcp", "*.saif", "ip")),
    "hardware": ("report/*.rpt", "report/ooc_synth*.json", "report/post_synth_*", "stitched_ip"),
}
_BOARD_RESULTS = ("bitfile", "driver", "deploy")
_OF_A_BUILD = (MODEL_NAME, "hardware/", "accelerator/", "report/", "intermediate_models/")


def files_under(root: Path, *patterns: str) -> set[str]:
    paths = (path for pattern in patterns for path in root.glob(pattern) if path.is_file())
    return {path.relative_to(root).as_posix() for path in paths}


def _files_in(root: Path, names: Iterable[str]) -> set[str]:
    """Those names from a list that are files, and that do not lead out of the folder."""
    inside = (name for name in map(Path, names) if not name.anchor and ".." not in name.parts)
    return {name.as_posix() for name in inside if (root / name).is_file()}


def _generated(root: Path) -> dict[str, str]:
    """The files in this folder that a build wrote, with the SHA-256 that each had then."""
    listed = None
    with suppress(FileNotFoundError, ValueError, LookupError, TypeError):
        listing = json.loads((root / LISTING).read_bytes())
        if listing["version"] > _LISTING_VERSION:
            raise LutmuError(f"{root} is from a newer finn-lutmu. Upgrade, or build elsewhere.")
        listed = listing["files"]
    digests = listed if isinstance(listed, dict) else generated_files(root, listed)
    return {name: digests[name] for name in _files_in(root, digests)}


def is_build_folder(root: Path) -> bool:
    return any((root / name).exists() for name in (LISTING, MODEL_NAME, _READY))


def _set_aside(
    root: Path, names: list[str], below: Path, carry: Callable[[Path, Path], object]
) -> Path:
    """Carry files to a new numbered folder, and return that."""
    folders = (below / str(number) for number in itertools.count(1))
    aside = next(folder for folder in folders if not folder.exists())
    for name in names:
        (aside / name).parent.mkdir(parents=True, exist_ok=True)
        carry(root / name, aside / name)
    return aside


def _keep_users_files(root: Path, names: Iterable[str], digests: dict[str, str]) -> None:
    theirs = sorted(n for n in _files_in(root, names) if file_digest(root / n) != digests.get(n))
    if theirs:
        aside = _set_aside(root, theirs, BuildFolder(root).kept, shutil.copy2)
        say(
            f"Kept in {aside}, as they are not known to be as a build wrote them: "
            f"{some_of(theirs)}."
        )


def _set_stale_aside(draft: Path, root: Path, old: set[str], new: set[str]) -> None:
    """Move vendors' results for a design that changes to stale/N/, where no report reads them."""
    patterns: list[str] = []
    for folder, results in _VENDOR_RESULTS.items():
        before, after = ({n for n in names if n.startswith(f"{folder}/")} for names in (old, new))
        if before != after or not all(filecmp.cmp(root / n, draft / n, False) for n in after):
            from_board = folder == "hardware" and (root / _BOARD_RESULTS[0]).is_dir()
            patterns += results + _BOARD_RESULTS * from_board
    names = {path.relative_to(root).as_posix() for p in patterns for path in root.glob(p)}
    if stale := sorted(names - old - new):
        aside = _set_aside(root, stale, BuildFolder(root).stale, shutil.move)
        say(f"The design has changed, so its earlier results move to {aside}: {', '.join(stale)}.")


def record(root: Path, *patterns: str) -> None:
    """List these files, as they are now, among those that a build may replace."""
    now = {name: file_digest(root / name) for name in files_under(root, *patterns)}
    if now:
        write_json(root / LISTING, {"version": _LISTING_VERSION, "files": _generated(root) | now})


def make_way(root: Path, *patterns: str) -> None:
    """Before these files are written in place. `record` them afterwards."""
    _keep_users_files(root, files_under(root, *patterns), _generated(root))
    record(root, *patterns)  # so that a run that fails does not lead to a second copy


@contextmanager
def rewriting(root: Path, *patterns: str) -> Iterator[None]:
    """Around the writing of single files in a build folder."""
    make_way(root, *patterns)
    try:
        yield
    finally:
        record(root, *patterns)


def publish(draft: Path, root: Path, only: tuple[str, ...] = _OF_A_BUILD) -> None:
    """Move a draft's files into the build folder `root`, in place of those of an earlier build.

    Args:
        draft: a folder inside `root` that is laid out like it. It is gone afterwards.
        only: how the paths start that go if the draft lacks them.
    """
    finish_publishing(root)
    listed = _generated(root)
    new = {name: file_digest(draft / name) for name in files_under(draft, "**/*") - {LISTING}}
    # A SAIF file is a result, which lasts as long as its design.
    old = {name for name in listed if name.startswith(only) and not name.endswith(".saif")}
    same = {n for n in _files_in(root, new) if file_digest(root / n) == new[n]}
    # The step that wrote the new trainable file has put the earlier one among the checkpoints.
    _keep_users_files(root, (old | new.keys()) - same - {TRAINABLE_NAME}, listed)
    if (root / MODEL_NAME).exists():
        _set_stale_aside(draft, root, old, set(new))
    files = {name: digest for name, digest in listed.items() if name not in old} | new
    listing = {"version": _LISTING_VERSION, "files": files, "outdated": sorted(old)}
    write_json(draft / LISTING, listing)
    draft.replace(root / _READY)
    finish_publishing(root)


def finish_publishing(root: Path) -> None:
    """Complete a `publish` that was cut short. Otherwise this does nothing."""
    ready = root / _READY
    if not ready.is_dir():
        return
    if (ready / LISTING).is_file():
        outdated = json.loads((ready / LISTING).read_bytes())["outdated"]
        for name in sorted(_files_in(root, outdated), key=lambda name: name != MODEL_NAME):
            (root / name).unlink()
            for parent in list(Path(name).parents)[:-1]:
                with suppress(OSError):  # it still holds something
                    (root / parent).rmdir()
        (ready / LISTING).replace(root / LISTING)
    for name in sorted(files_under(ready, "**/*"), key=lambda name: name == MODEL_NAME):
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.move(ready / name, root / name)
    remove(ready)


@contextmanager
def regenerated(folder: BuildFolder) -> Iterator[BuildFolder]:
    """Yield an empty draft, whose model and sources replace the folder's on success."""
    draft = folder.root / _SOURCES_DRAFT
    remove(draft)
    draft.mkdir(parents=True)
    try:
        yield BuildFolder(draft)
        sources = (f"{part.name}/" for part in (folder.hardware, folder.accelerator))
        publish(draft, folder.root, (MODEL_NAME, *sources))
    finally:
        remove(draft)
