"""The only module that knows which FINN is installed, or that Vivado is absent."""

import functools
import importlib
import importlib.metadata
import importlib.util
import logging
import multiprocessing
import os
import re
import sys
from collections import ChainMap
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

from wrapt import register_post_import_hook

from finn_lutmu.util.errors import LutmuError, suggest

OP_DOMAIN = "finn.custom_op.fpgadataflow"
MAX_STREAM_BITS = 8191  # the widest ap_uint

_SUPPORTED = (
    "finn-lutmu works with FINN+ 1.6 (finn-plus on PyPI), and with the dev branch of Xilinx/finn "
    "from April 2026 (73ba5ed64)"
)
_NEEDED_FILES = ("xsi/__init__.py", "transformation/general.py", "builder/build_dataflow.py")
_STEP_PREFIX = "finn_lutmu.steps."


def has_vivado() -> bool:
    return bool(os.environ.get("XILINX_VIVADO"))


def _finn_file(name: str) -> Path | None:
    """Looks without importing. Upstream's `finn` is a namespace package, in several folders."""
    spec = importlib.util.find_spec("finn")
    folders = (spec and spec.submodule_search_locations) or []
    return next(filter(Path.exists, (Path(folder, name) for folder in folders)), None)


def _is_finn_plus() -> bool:
    return _finn_file("util/settings.py") is not None


def _is_old_finn_plus() -> bool:
    releases = importlib.metadata.distributions(name="finn-plus") if _is_finn_plus() else []
    return any([*map(int, re.findall(r"\d+", found.version)[:2])] < [1, 6] for found in releases)


def require_finn() -> None:
    advice = 'Run pip install "finn-lutmu[finn]", or install finn-lutmu in FINN\'s container.'
    folder = _finn_file("")
    if folder and (not all(map(_finn_file, _NEEDED_FILES)) or _is_old_finn_plus()):
        raise LutmuError(f"the FINN in {folder} is not supported: {_SUPPORTED}. {advice}")
    if folder is None or importlib.util.find_spec("qonnx") is None:
        raise LutmuError(f"FINN is not installed. {advice}")


def install_import_hooks(op_modules: dict[str, str]) -> None:
    """Adapt each FINN module when it is imported, or now if it already was."""
    register_post_import_hook(_adapt_simulator, "finn.xsi")
    register_post_import_hook(_adapt_conversion, "finn.builder.build_dataflow_steps")
    register_post_import_hook(_adapt_pool, f"{OP_DOMAIN}.pool")
    register_post_import_hook(_adapt_builder, "finn.builder.build_dataflow")
    for package, ours in op_modules.items():
        register_post_import_hook(functools.partial(_load, ours), package)
    # `finn build` spawns its workers, so they start without our ops. They unpickle this
    # dictionary first, and to find the function in it they must import this package.
    vars(multiprocessing.current_process())["_config"][__name__] = register_op


def _load(ours: str, package: ModuleType) -> None:
    require_finn()
    importlib.import_module(ours)


def register_op(domain: str, op: type) -> None:
    importlib.import_module(domain).custom_op[op.__name__] = op


class _DeferredSimulator:
    def __new__(cls, *args: object, **kwargs: object) -> Any:
        if not has_vivado():
            raise LutmuError("FINN's rtlsim needs Vivado. Source its settings64.sh and try again.")
        xsi = importlib.import_module("finn.xsi")
        xsi.ensure_available()  # puts the real class in this one's place
        return xsi.SimEngine(*args, **kwargs)


def _adapt_simulator(xsi: ModuleType) -> None:
    if _is_finn_plus():
        # Its builder imports this name, which would demand Vivado and a build folder at once.
        vars(xsi).setdefault("SimEngine", _DeferredSimulator)
    elif source := _finn_file("xsi"):
        os.environ.setdefault("FINN_ROOT", str(source.parents[2]))  # as its container does


def _with_explicit_relus(model: Any) -> Any:
    """Upstream converts an unsigned quantiser only after a ReLU, which changes nothing there."""
    from onnx import helper

    for place, node in reversed(list(enumerate(model.graph.node))):
        if node.op_type != "Quant" or model.get_initializer(node.input[0]) is not None:
            continue
        signed = any(entry.name == "signed" and entry.i for entry in node.attribute)
        producer = model.find_producer(node.input[0])
        if not signed and (producer is None or producer.op_type != "Relu"):
            relu = helper.make_node("Relu", [node.input[0]], [model.make_new_valueinfo_name()])
            node.input[0] = relu.output[0]
            model.graph.node.insert(place, relu)
    return model


def _adapt_conversion(steps: ModuleType) -> None:
    if _is_finn_plus():
        return

    @functools.wraps(steps.step_qonnx_to_finn)
    def step(model: Any, cfg: Any) -> Any:
        model = steps.step_qonnx_to_finn(_with_explicit_relus(model), cfg)
        # Upstream takes a network with none but 1-bit quantisers, such as SFC, for unquantised.
        if model.get_nodes_by_op_type("BipolarQuant"):
            model = steps.cleanup_model(model).transform(steps.ConvertQONNXtoFINN())
        return model

    steps.build_dataflow_step_lookup["step_qonnx_to_finn"] = step


def _adapt_pool(pool: ModuleType) -> None:
    """Upstream's max pool stays 32 bits wide after a residual sum, whose stream is narrowed."""
    if _is_finn_plus():
        return
    annotate_output = pool.Pool.infer_node_datatype

    def follow_input(op: Any, model: Any) -> None:
        datatype = model.get_tensor_datatype(op.onnx_node.input[0])
        if op.get_nodeattr("Function") == "MaxPool" and datatype.is_integer():
            for name in ("InputDataType", "OutputDataType"):
                op.set_nodeattr(name, datatype.name)
        annotate_output(op, model)

    pool.Pool.infer_node_datatype = follow_input


class _StepsByDottedName(dict[str, Any]):
    def __missing__(self, name: str) -> Any:
        if not name.startswith(_STEP_PREFIX):
            raise KeyError(name)
        steps = importlib.import_module(_STEP_PREFIX.rstrip("."))
        known = [_STEP_PREFIX + step for step in steps.__all__ if step.startswith("step_")]
        if name not in known:
            raise LutmuError(f"there is no step '{name}'. {suggest(name, known)}")
        return getattr(steps, name.removeprefix(_STEP_PREFIX))


def _adapt_builder(builder: ModuleType) -> None:
    if not _is_finn_plus():  # upstream resolves no dotted names
        lookup = ChainMap(builder.build_dataflow_step_lookup, _StepsByDottedName())
        vars(builder)["build_dataflow_step_lookup"] = lookup
    # FINN+ asks for Vivado's folder only to record its version when a build ends.
    if not has_vivado() and hasattr(builder, "get_vivado_root"):
        vars(builder)["get_vivado_root"] = lambda: "no Vivado"


def as_finn_error(error: LutmuError) -> Exception:
    """The same error in the form that FINN's builder reports without a traceback."""
    if not _is_finn_plus():
        return error
    from finn.util.exception import FINNUserError

    return type("LutmuError", (LutmuError, FINNUserError), {})(str(error))


def _set_build_dir(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    os.environ["FINN_BUILD_DIR"] = str(folder.resolve())
    if _is_finn_plus():
        from finn.util.settings import get_settings

        get_settings().finn_build_dir = folder.resolve()


def _export_tool_variables() -> None:
    """Set what Vivado's scripts read, as the `finn` command of FINN+ would have."""
    if has_vivado() and _is_finn_plus() and "FINN_RTLLIB" not in os.environ:
        from finn.interface import run_finn
        from finn.util.settings import get_settings

        run_finn.prepend_ld_library_paths(run_finn.xilinx_ld_library_paths())
        os.environ.setdefault("XILINX_LOCAL_USER_DATA", "no")
        os.environ.setdefault("FINN_CUSTOM_HLS", get_settings().finn_custom_hls)
        os.environ["FINN_RTLLIB"] = get_settings().finn_rtllib


def _check_vivado_setup(folder: Path) -> None:
    """Refuse now what would stop FINN only after the training, when it first calls Vivado."""
    if not re.fullmatch(r"[\w/.+@=,-]+", str(folder), re.ASCII):
        raise LutmuError(
            f"FINN's scripts for Vivado do not quote paths, and would break on {folder}. Choose "
            "an --out without spaces, accents or other special characters."
        )
    if _is_finn_plus():
        from finn.util.settings import get_settings

        if not (library := get_settings().finn_deps / "finn-hlslib").is_dir():
            raise LutmuError(
                f"FINN+ needs {library} to build with Vivado. Run `finn deps update` once, or "
                "unset XILINX_VIVADO to stop after code generation."
            )


def ensure_build_dir(fallback: Path) -> None:
    """Give FINN a folder for generated code, unless the user already did."""
    if "FINN_BUILD_DIR" not in os.environ and "FINN_SETTINGS" not in os.environ:
        _set_build_dir(fallback)
    elif folder := os.environ.get("FINN_BUILD_DIR"):
        Path(folder).mkdir(parents=True, exist_ok=True)
    _export_tool_variables()


@contextmanager
def build_dir(folder: Path) -> Iterator[None]:
    """Have FINN generate code in this folder for the length of the block."""
    before = os.environ.get("FINN_BUILD_DIR")
    _set_build_dir(folder)
    try:
        if has_vivado():
            _check_vivado_setup(folder.resolve())
        yield
    finally:
        if before is None:
            del os.environ["FINN_BUILD_DIR"]
        else:
            _set_build_dir(Path(before))


@contextmanager
def silenced() -> Iterator[None]:
    """Keep FINN's chatter off the terminal, and undo what its builder does to streams and logs."""
    streams = sys.stdout, sys.stderr
    root = logging.getLogger()
    handlers, level = root.handlers[:], root.level
    with Path(os.devnull).open("w") as sink:
        sys.stdout = sys.stderr = sink
        root.handlers = [logging.NullHandler()]
        try:
            yield
        finally:
            sys.stdout, sys.stderr = streams
            for handler in root.handlers:
                handler.close()
            root.handlers = handlers
            root.setLevel(level)


def default_steps() -> list[str]:
    """FINN's steps up to the bitstream, or up to code generation where there is no Vivado."""
    from finn.builder import build_dataflow_config as lists

    steps = lists.default_build_dataflow_steps if has_vivado() else lists.hw_codegen_dataflow_steps
    return list(steps)


def run_steps(model: Any, cfg: Any, names: list[str]) -> Any:
    """Run those of FINN's steps that the installed FINN has."""
    from finn.builder.build_dataflow_steps import build_dataflow_step_lookup as lookup

    for name in names:
        if name in lookup:
            model = lookup[name](model, cfg)
    return model


def target_board(cfg: Any, board: str) -> None:
    """Have a build config go on to a bitstream and a driver for one of FINN's boards."""
    from finn.builder.build_dataflow_config import DataflowOutputType, ShellFlowType
    from finn.util.basic import part_map, pynq_part_map

    if board not in part_map:
        raise LutmuError(f"FINN knows no board '{board}'. {suggest(board, part_map)}")
    if not has_vivado():
        raise LutmuError("--board needs Vivado. Source its settings64.sh, or give --part instead.")
    cfg.board, cfg.fpga_part = board, part_map[board]
    zynq = board in pynq_part_map
    cfg.shell_flow_type = ShellFlowType.VIVADO_ZYNQ if zynq else ShellFlowType.VITIS_ALVEO
    cfg.generate_outputs += [
        DataflowOutputType.BITFILE,
        DataflowOutputType.PYNQ_DRIVER,
        DataflowOutputType.DEPLOYMENT_PACKAGE,
    ]
