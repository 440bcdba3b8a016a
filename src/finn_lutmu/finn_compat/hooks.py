"""Registers our ops, and adapts each FINN module as it is imported."""

import copy
import functools
import importlib
import math
import multiprocessing
import os
from collections import ChainMap
from collections.abc import Iterator, Mapping
from itertools import chain
from types import ModuleType
from typing import Any

from wrapt import register_post_import_hook

from finn_lutmu.finn_compat.environment import without_unit_warnings
from finn_lutmu.finn_compat.fifo_timeout import adapt_fifo_sizing
from finn_lutmu.finn_compat.installed import (
    OP_DOMAIN,
    finn_file,
    has_vivado,
    is_finn_plus,
    require_finn,
)
from finn_lutmu.finn_compat.notes import declare_notes
from finn_lutmu.finn_compat.steps import name_of
from finn_lutmu.util.errors import LutmuError, suggest

_STEP_PREFIX = "finn_lutmu.steps."
_FOLDING_STEP = "step_target_fps_parallelization"  # step_lutmu_fold does what it leaves


def install_import_hooks(op_modules: dict[str, str]) -> None:
    """Adapt each FINN module when it is imported, or now if it already was."""
    register_post_import_hook(_adapt_simulator, "finn.xsi")
    register_post_import_hook(_adapt_conversion, "finn.builder.build_dataflow_steps")
    register_post_import_hook(declare_notes, f"{OP_DOMAIN}.hwcustomop")
    register_post_import_hook(_adapt_pool, f"{OP_DOMAIN}.pool")
    register_post_import_hook(_register_reshape, OP_DOMAIN)
    register_post_import_hook(_adapt_mvau, f"{OP_DOMAIN}.matrixvectoractivation")
    register_post_import_hook(adapt_fifo_sizing, "finn.transformation.fpgadataflow.set_fifo_depths")
    register_post_import_hook(_adapt_builder, "finn.builder.build_dataflow")
    for package, ours in op_modules.items():
        register_post_import_hook(functools.partial(_load, ours), package)
    # `finn build` spawns its workers, so they start without our ops. They unpickle this
    # dictionary first, and to find the function in it they must import this package.
    vars(multiprocessing.current_process())["_config"]["finn_lutmu"] = register_op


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
    if is_finn_plus():
        # Its builder imports this name, which would demand Vivado and a build folder at once.
        vars(xsi).setdefault("SimEngine", _DeferredSimulator)
    elif source := finn_file("xsi"):
        os.environ.setdefault("FINN_ROOT", str(source.parents[2]))  # as its container does


def _with_explicit_relus(model: Any) -> Any:
    """Upstream converts an unsigned quantiser only after a ReLU, which changes nothing there.

    With a zero point it would: such a quantiser has levels below zero.
    """
    from onnx import helper

    for place, node in reversed(list(enumerate(model.graph.node))):
        if node.op_type != "Quant" or model.get_initializer(node.input[0]) is not None:
            continue
        signed = any(entry.name == "signed" and entry.i for entry in node.attribute)
        producer = model.find_producer(node.input[0])
        zero_point = model.get_initializer(node.input[2])
        from_zero = not signed and zero_point is not None and not zero_point.any()
        if from_zero and (producer is None or producer.op_type != "Relu"):
            relu = helper.make_node("Relu", [node.input[0]], [model.make_new_valueinfo_name()])
            node.input[0] = relu.output[0]
            model.graph.node.insert(place, relu)
    return model


def _adapt_conversion(steps: ModuleType) -> None:
    if is_finn_plus():
        return

    original = steps.step_qonnx_to_finn

    @functools.wraps(original)
    def step(model: Any, cfg: Any) -> Any:
        model = original(_with_explicit_relus(model), cfg)
        # Upstream takes a network with none but 1-bit quantisers, such as SFC, for unquantised.
        if model.get_nodes_by_op_type("BipolarQuant"):
            model = steps.cleanup_model(model).transform(steps.ConvertQONNXtoFINN())
        return model

    # Its phases import the function, and its builder looks the name up.
    vars(steps)[step.__name__] = steps.build_dataflow_step_lookup[step.__name__] = step


def _adapt_pool(pool: ModuleType) -> None:
    """Upstream's max pool stays 32 bits wide after a residual sum, whose stream is narrowed."""
    if is_finn_plus():
        return
    annotate_output = pool.Pool.infer_node_datatype

    def follow_input(op: Any, model: Any) -> None:
        datatype = model.get_tensor_datatype(op.onnx_node.input[0])
        if op.get_nodeattr("Function") == "MaxPool" and datatype.is_integer():
            for name in ("InputDataType", "OutputDataType"):
                op.set_nodeattr(name, datatype.name)
        annotate_output(op, model)

    pool.Pool.infer_node_datatype = follow_input


def _register_reshape(package: ModuleType) -> None:
    """FINN+ registers its Reshape only with its builder, though `execute_onnx` needs it too."""
    if finn_file("custom_op/fpgadataflow/reshape.py"):
        importlib.import_module(f"{OP_DOMAIN}.reshape")


def _adapt_mvau(module: ModuleType) -> None:
    """FINN applies the thresholds of a (1, tokens, features) tensor along the tokens."""
    execute = module.MVAU.execute_node

    @functools.wraps(execute)
    def execute_by_rows(op: Any, context: dict[str, Any], graph: Any) -> None:
        vectors = list(op.get_nodeattr("numInputVectors"))
        if len(vectors) != 2 or op.get_nodeattr("noActivation"):
            return execute(op, context, graph)
        node, rows = copy.deepcopy(op.onnx_node), math.prod(vectors)
        flat = module.MVAU(node)
        flat.set_nodeattr("numInputVectors", [rows])
        tensors = {name: context[name] for name in (*node.input, *node.output)}
        tensors[node.input[0]] = tensors[node.input[0]].reshape(rows, -1)
        execute(flat, tensors, graph)
        context[node.output[0]] = tensors[node.output[0]]
        return None

    module.MVAU.execute_node = execute_by_rows


class _StepsByDottedName(Mapping[str, Any]):
    """Imports our steps only when asked, as they import the builder in turn."""

    def _steps(self) -> dict[str, Any]:
        steps = importlib.import_module(_STEP_PREFIX.rstrip("."))
        names = (name for name in steps.__all__ if name.startswith("step_"))
        return {_STEP_PREFIX + name: getattr(steps, name) for name in names}

    def __iter__(self) -> Iterator[str]:
        return iter(self._steps())

    def __len__(self) -> int:
        return len(self._steps())

    def __getitem__(self, name: str) -> Any:
        if name.startswith(_STEP_PREFIX) and name not in self._steps():
            raise LutmuError(f"there is no step '{name}'. {suggest(name, self)}")
        return self._steps()[name]


def _has_our_steps(cfg: Any) -> bool:
    injected = getattr(cfg, "inject_steps_before", None) or {}
    steps = chain(cfg.steps or (), *injected.values())
    return any(name_of(step).startswith("step_lutmu_") for step in steps)


def _adapt_builder(builder: ModuleType) -> None:
    resolve = builder.resolve_build_steps

    @functools.wraps(resolve)
    def resolve_build_steps(cfg: Any, *args: Any, **kwargs: Any) -> Any:
        """The builder calls it with the config alone, once, before the first step runs."""
        if args or kwargs or not _has_our_steps(cfg):
            return resolve(cfg, *args, **kwargs)
        steps = importlib.import_module(f"{_STEP_PREFIX}resuming").start_run(cfg, resolve)
        return [
            without_unit_warnings()(step) if step.__name__ == _FOLDING_STEP else step
            for step in steps
        ]

    vars(builder)["resolve_build_steps"] = resolve_build_steps
    if not is_finn_plus():  # upstream resolves no dotted names
        ours: Any = _StepsByDottedName()
        lookup = ChainMap(builder.build_dataflow_step_lookup, ours)
        vars(builder)["build_dataflow_step_lookup"] = lookup
    # FINN+ asks for Vivado's folder only to record its version when a build ends.
    if not has_vivado() and hasattr(builder, "get_vivado_root"):
        vars(builder)["get_vivado_root"] = lambda: "no Vivado"
