"""Keeps FINN's `verify_steps` meaningful in a build that changes the network."""

from typing import Any

import numpy as np
from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu import finn_compat
from finn_lutmu.building.build import Build
from finn_lutmu.building.step_lists import (
    step_names,
)
from finn_lutmu.eda import cpp_simulation
from finn_lutmu.graph.batches import BatchGraph, sample_shape
from finn_lutmu.graph.layers import is_approximate, unit_nodes
from finn_lutmu.tasks.input_port import InputPort
from finn_lutmu.util.errors import LutmuError
from finn_lutmu.util.progress import say

_CPPSIM = "folded_hls_cppsim"
_AFTER_SUBSTITUTION = (_CPPSIM, "node_by_node_rtlsim", "stitched_ip_rtlsim")
_INPUT, _EXPECTED = "verify_input_npy", "verify_expected_output_npy"


def _asked(cfg: Any, *checks: str) -> list[str]:
    return [check for check in checks if check in (cfg.verify_steps or ())]


def verify_import(model: ModelWrapper, cfg: Any) -> None:
    """step_qonnx_to_finn passes over its check if our passes have left it no quantiser."""
    from finn.builder.build_dataflow_steps import verify_step

    if _asked(cfg, "finn_onnx_python"):
        verify_step(model, cfg, "finn_onnx_python", need_parent=False)


def check_setup(dataflow: ModelWrapper, build: Build) -> None:
    """Refuse now what would stop one of FINN's checks of this partition after the training."""
    if not (checks := _asked(build.cfg, *_AFTER_SUBSTITUTION)):
        return
    for option in (_INPUT, _EXPECTED):
        if not ((path := build.users_file(option)) and path.is_file()):
            raise LutmuError(f"the check {checks[0]} reads {path}, which is missing. Set {option}.")
    if _CPPSIM in checks and "step_minimize_bit_width" in step_names(build.cfg, reached=True):
        in_hls = [node.name for node in dataflow.graph.node if node.op_type.endswith("_hls")]
        ours = {node.name for node in unit_nodes(dataflow)}
        if finns := [name for name in in_hls if name not in ours]:
            finn_compat.check_cppsim_setup(finns[0])
        if in_hls:
            cpp_simulation.check_setup()


def _as_stored(x: np.ndarray, port: InputPort) -> np.ndarray:
    mean, deviation = port.scaling.per_channel(x.shape[1:])
    stored = np.rint((x * deviation + mean) * port.scaling.divisor)
    return stored.clip(port.datatype.min(), port.datatype.max()).astype(np.float32)


def expect_outputs_of(network: ModelWrapper, build: Build) -> None:
    """Have the checks that follow compare with this network, on the user's inputs."""
    checks, port = _asked(build.cfg, *_AFTER_SUBSTITUTION), InputPort.of(network)
    if not (checks and (is_approximate(network) or port)):
        return
    given, expected = (build.users_file(option) for option in (_INPUT, _EXPECTED))
    x, graph = np.load(str(given)).reshape(-1, *sample_shape(network)), BatchGraph(network)
    arrays = {_INPUT: (x := _as_stored(x, port))} if port else {}
    starts = range(0, len(x), graph.batch_size)
    arrays[_EXPECTED] = np.concatenate([graph(x[i : i + graph.batch_size]) for i in starts])
    (folder := build.folder.root / "verification_output").mkdir(exist_ok=True)
    for option, values in arrays.items():
        name = option.removeprefix("verify_").removesuffix("_npy")
        np.save(path := folder / f"lutmu_{name}.npy", values)
        build.redirect(option, path)
    say(
        f"From here on, FINN's checks ({', '.join(checks)}) compare with the network as it is "
        f"built, in {path}, and not with {expected}."
    )
