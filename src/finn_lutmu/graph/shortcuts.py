"""Shortcuts through two qonnx calls that take most of a large network's build time.

FINN repeats both after each small rewrite, and each searches the graph once for every tensor.
Results are the same. FINN's steps in a user's own build do not take them.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

from qonnx.core.modelwrapper import ModelWrapper
from qonnx.transformation.general import GiveReadableTensorNames


def _has_readable_names(model: ModelWrapper) -> bool:
    graph = model.graph
    if [tensor.name for tensor in (*graph.input, *graph.output)] != ["global_in", "global_out"]:
        return False
    constants = {tensor.name for tensor in graph.initializer}
    for node in graph.node:
        parameters = [name for name in node.input if name in constants]
        for role, names in (("out", node.output), ("param", parameters)):
            for place, name in enumerate(names):
                if name not in (f"{node.name}_{role}{place}", "global_out"):
                    return False
    return True


@contextmanager
def qonnx_shortcuts() -> Iterator[None]:
    search_for_shape, rename = ModelWrapper.get_tensor_shape, GiveReadableTensorNames.apply
    places: dict[str, int] = {}  # where each name was last seen; checked before it is trusted

    def shape(model: ModelWrapper, tensor_name: str, *args: Any, **kwargs: Any) -> Any:
        infos, place = model.graph.value_info, places.get(tensor_name, -1)
        if not (0 <= place < len(infos) and infos[place].name == tensor_name):
            places.clear()
            places.update((info.name, index) for index, info in enumerate(infos))
            if tensor_name not in places:
                return search_for_shape(model, tensor_name, *args, **kwargs)
        return [size.dim_value for size in infos[places[tensor_name]].type.tensor_type.shape.dim]

    def rename_if_needed(transformation: Any, model: ModelWrapper) -> Any:
        return (model, False) if _has_readable_names(model) else rename(transformation, model)

    with (
        patch.object(ModelWrapper, "get_tensor_shape", shape),
        patch.object(GiveReadableTensorNames, "apply", rename_if_needed),
    ):
        yield
