"""One build's options, folder, data and state."""

import copy
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu import finn_compat
from finn_lutmu.config import LutmuConfig
from finn_lutmu.data.samples import Dataset
from finn_lutmu.estimate.constraints import Constraints
from finn_lutmu.finn_compat.shortcuts import qonnx_shortcuts
from finn_lutmu.graph.batches import input_name
from finn_lutmu.graph.frames import with_frame
from finn_lutmu.graph.layers import DATA_RECORD, metadata_of
from finn_lutmu.model_files.onnx_files import load_model
from finn_lutmu.tasks.datasets import dataset_for
from finn_lutmu.transformations.exact_passes import apply_exact_passes
from finn_lutmu.transformations.pixel_output import PixelOutput
from finn_lutmu.util.build_folder import BuildFolder
from finn_lutmu.util.errors import LutmuError

CONVERSION = "lutmu_conversion"  # metadata: "finn" if FINN alone builds the model, or "plugin"

_BUILDS: dict[int, "Build"] = {}  # by their configs of FINN's, for as long as those live


class Command(NamedTuple):
    """What `lutmu build` knows beyond FINN's config."""

    board: str | None = None  # whose DMA counts in the frame rate
    source: Path | None = None  # the model, as advice is to name it


def earlier_network(path: Path) -> ModelWrapper:
    if not path.is_file():
        raise LutmuError(f"{path} is missing. Put step_lutmu_substitute earlier in the steps.")
    return load_model(path)


class Build:
    """What must outlast a run, as FINN's `start_step` needs, is in the model or in the folder."""

    def __init__(self, cfg: Any) -> None:
        self._cfg = weakref.ref(cfg)
        self.config = LutmuConfig()  # each step sets it
        self.command: Command | None = None  # None for a user who could build with FINN alone
        self._parent: Build | None = None  # of a trial
        self._users_files: dict[str, Any] = {}  # the options of FINN's that now name ours
        self._data: tuple[object, Dataset] | None = None

    @classmethod
    def of(cls, cfg: Any) -> "Build":
        """Steps that are called by name get nothing but FINN's config."""
        if id(cfg) not in _BUILDS:
            _BUILDS[id(cfg)] = cls(cfg)
            weakref.finalize(cfg, _BUILDS.pop, id(cfg))
        return _BUILDS[id(cfg)]

    @property
    def cfg(self) -> Any:
        return self._cfg()

    @property
    def folder(self) -> BuildFolder:
        return BuildFolder(Path(self.cfg.output_dir))

    @property
    def constraints(self) -> Constraints:
        return Constraints.of(self.cfg, self.config)

    def stays_as_finn(self, model: ModelWrapper) -> bool:
        """Whether all but the replaced layers is to stay as FINN alone makes it."""
        return not self.command and model.get_metadata_prop(CONVERSION) == "finn"

    def exact_network(self) -> ModelWrapper:
        if self._parent:
            return self._parent.exact_network()
        return earlier_network(self.folder.exact_network)

    def data_for(self, model: ModelWrapper) -> Dataset:
        """Once a model has the record of how its data is read, its weights play no part."""
        ports = input_name(model), *(output.name for output in model.graph.output)
        shapes = [model.get_tensor_shape(port) for port in ports]
        key = repr(self.config), metadata_of(model), shapes, model.get_tensor_datatype(ports[0])
        if not (self._data and self._data[0] == key and model.get_metadata_prop(DATA_RECORD)):
            self._data = key, dataset_for(model, self.config)
        return self._data[1]

    def framed(self, network: ModelWrapper) -> ModelWrapper:
        """A copy with pixels for its output, if it is a filter, and with the build's frame size."""
        network, frame = network.transform(PixelOutput(), cleanup=False), self.config.frame_size
        return with_frame(network, frame) if frame else network

    def pruned(self, network: ModelWrapper) -> ModelWrapper:
        """A trained network as it goes into FINN's partitioning."""
        return self.framed(apply_exact_passes(network, self.config))

    def users_file(self, option: str) -> Path | None:
        """The file that the user gave, even after the option was pointed at one of ours."""
        path = self._users_files.get(option, getattr(self.cfg, option))
        return Path(path) if path else None

    def redirect(self, option: str, path: Path | None) -> None:
        given = self._users_files.setdefault(option, getattr(self.cfg, option))
        setattr(self.cfg, option, str(path) if path and isinstance(given, str) else path)

    def finish(self) -> None:
        """Point FINN's config at the user's files again, and let go of the data."""
        vars(self.cfg).update(self._users_files)
        self._users_files, self._data = {}, None

    @contextmanager
    def trial(self) -> Iterator["Build"]:
        """The same build in a folder that is thrown away, and with none of FINN's chatter."""
        with tempfile.TemporaryDirectory() as folder, finn_compat.silenced(), qonnx_shortcuts():
            cfg = copy.copy(self.cfg)
            cfg.output_dir, cfg.verify_steps, cfg.save_intermediate_models = folder, None, False
            trial = Build.of(cfg)
            trial.config, trial.command, trial._parent = self.config, self.command, self
            trial._users_files = dict(self._users_files)
            yield trial
