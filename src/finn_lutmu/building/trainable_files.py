"""When and where a build writes lutmu_trainable.onnx, so that no trained network is lost."""

from dataclasses import dataclass
from pathlib import Path

from google.protobuf.message import DecodeError
from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu.graph.layers import training_record
from finn_lutmu.model_files.fits import network_digest
from finn_lutmu.model_files.onnx_files import save_model
from finn_lutmu.util.atomic import file_digest, save_bytes
from finn_lutmu.util.build_folder import BuildFolder
from finn_lutmu.util.progress import say
from finn_lutmu.util.seal import is_sealed

RUN = "lutmu_run"  # metadata of a snapshot: a digest of what its run started from


def _stored(path: Path) -> ModelWrapper | None:
    try:
        return ModelWrapper(path.read_bytes())
    except (OSError, DecodeError):
        return None


def keep_earlier(folder: BuildFolder, successor: ModelWrapper) -> None:
    """Copy a lutmu_trainable.onnx that is trained, or a user's own, among the checkpoints."""
    if not folder.trainable.is_file():
        return
    stored, content = _stored(folder.trainable), folder.trainable.read_bytes()
    if stored and is_sealed(content):
        unchanged = network_digest(stored) == network_digest(successor)
        if unchanged or not training_record(stored):
            return
    path = folder.checkpoints / f"earlier_{folder.trainable.name}"
    if path.is_file() and path.read_bytes() != content:
        path.replace(path.with_stem(f"{path.stem}-{file_digest(path)[:12]}"))
    save_bytes(content, path)
    say(f"The earlier {folder.trainable.name} is kept as {path}.")


@dataclass
class TrainableFiles:
    """The files of one run. Until it has finished, it overwrites only its own snapshots."""

    folder: BuildFolder  # the one that the steps write to, which may be a draft
    run: str

    def __post_init__(self) -> None:
        self._snapshot = self.folder.published.trainable
        if self._snapshot.exists() and not self._is_own(self._snapshot):
            self._snapshot = self.folder.published.checkpoints / f"latest-{self.run}.onnx"

    def _is_own(self, path: Path) -> bool:
        stored = _stored(path)
        return stored is not None and stored.get_metadata_prop(RUN) == self.run

    def write(self, model: ModelWrapper, finished: bool) -> None:
        published = self.folder.published
        if not finished:
            model.set_metadata_prop(RUN, self.run)
            save_model(model, self._snapshot)
            return
        if self._snapshot == published.trainable:  # a draft is lost if a later step fails
            save_model(model, published.trainable)
        else:
            keep_earlier(published, model)
            self._snapshot.unlink(missing_ok=True)
        if self.folder.trainable != self._snapshot:
            save_model(model, self.folder.trainable)
