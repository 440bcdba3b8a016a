"""Writes the plain graph. Its layers take the views of their inputs into their weights."""

from dataclasses import replace
from typing import Any

import numpy as np
from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu.graph.ops.base import Op
from finn_lutmu.graph.rewriter import new_constant
from finn_lutmu.graph.sweep import Sweep
from finn_lutmu.importing.views import View, by_channel

# Sums in float32 lose too much if their inputs lie further from zero, in units of the next layer.
_LARGEST_FOLDED_BIAS = 1e3


class Writer(Sweep[View]):
    def start(self, model: ModelWrapper) -> None:
        super().start(model)
        self._shared: dict[tuple[Any, ...], str] = {}

    def _once(
        self, x: View, op_type: str, source: str, values: Any, shape: Any, **more: Any
    ) -> str:
        """All readers of a view share its nodes, and so its quantiser."""
        key = op_type, source, np.shape(values), np.asarray(values).tobytes(), str(more)
        if key not in self._shared:
            kind = np.float32 if op_type in ("Mul", "Add") else np.int64
            operands = [] if values is None else [new_constant(self.model, values, kind)]
            inputs = [source, *operands]
            self._shared[key] = self.emit(op_type, inputs, list(shape), doc_string=x.origin, **more)
        return self._shared[key]

    def write(self, view: View) -> str:
        """A tensor that holds the view's own values."""
        x, sides = view.cropped()
        name, shape, order = x.base, x.shape, x.transposition()
        assert order is not None
        if order != sorted(order):
            shape = tuple(shape[axis] for axis in order)
            name = self._once(x, "Transpose", name, None, shape, perm=order)
        if shape != x.places.shape:
            shape = x.places.shape
            name = self._once(x, "Reshape", name, shape, shape)
        if (x.scale != 1).any():
            name = self._once(x, "Mul", name, x.seen(x.scale), shape)
        if x.bias.any():
            name = self._once(x, "Add", name, x.seen(x.bias), shape)
        return self._once(x, "Pad", name, sides.ravel(), view.places.shape) if sides.any() else name

    def write_base(self, x: View) -> str:
        """The same, in the base's layout."""
        return self.write(replace(x, places=View.of(x.base, x.shape).places))

    def is_never_negative(self, x: View) -> bool:
        makers = [node.op_type for node in self.nodes if x.base in node.output]
        return makers == ["Relu"] and bool((x.scale >= 0).all() and (x.bias >= 0).all())

    def _store(self, names: tuple[str, str], *constants: np.ndarray) -> None:
        for name, values in zip(names, constants, strict=True):
            self.model.set_initializer(name, values.astype(np.float32))

    def fold_back(self, x: View) -> View:
        """Put a view's normalisation into the layer that made its base, where that can be done."""
        if x.layer is None or not by_channel(x.scale, x.bias):
            return x
        weights, bias = map(self.model.get_initializer, x.layer)
        scale = x.scale.reshape(-1, *[1] * (weights.ndim - 1))
        self._store(x.layer, weights * scale, bias * x.scale.ravel() + x.bias.ravel())
        return replace(x, scale=np.ones(()), bias=np.zeros(()))

    def _layer(self, op: Op, op_type: str, x: View, *constants: np.ndarray, **more: Any) -> View:
        weights, bias = map(self.constant, constants)
        sums = self.emit_for(op, op_type, [self.write(x), weights, bias], **more)
        return replace(View.of(sums, more["shape"], op_type == "Conv"), layer=(weights, bias))

    def linear(self, op: Op, x: View, weights: np.ndarray, bias: np.ndarray) -> View:
        """`weights` are (outputs, inputs), for the view's values in their order."""
        weights = weights[:, np.argsort(x.places.ravel())]
        scale, shift = (np.broadcast_to(values, x.shape).ravel() for values in (x.scale, x.bias))
        flat = replace(View.of(x.base, x.shape).reshaped([1, len(scale)]), origin=x.origin)
        if x.layer and len(x.shape) == 2 and len(scale) == 1:  # one score that is spread over two
            before, own = map(self.model.get_initializer, x.layer)
            op = Op(self.model, next(made for made in self.nodes if x.base in made.output))
            flat = View.of(op.source, op.input_shape)
            weights, bias = weights @ before, bias + weights @ own
        elif np.abs(shift).max() > _LARGEST_FOLDED_BIAS and scale.all():
            flat, weights = replace(flat, bias=(shift / scale).reshape(x.shape)), weights * scale
        else:
            weights, bias = weights * scale, bias + weights @ shift
        return self._layer(op, "Gemm", flat, weights, bias, shape=[1, len(weights)], transB=1)

    def convolution(
        self, op: Op, x: View, weights: np.ndarray, bias: np.ndarray, **window: Any
    ) -> View:
        """Padding keeps a bias out of the weights. Then they take only the signs of the scale, so
        that what stays before the layer's quantiser keeps the order of its values.
        """
        groups, (scale, shift) = window.get("group", 1), map(x.seen, (x.scale, x.bias))

        def times(values: np.ndarray) -> np.ndarray:
            by_group = np.broadcast_to(values.ravel(), groups * weights.shape[1])
            factors = by_group.reshape(groups, 1, -1).repeat(len(weights) // groups, axis=1)
            return weights * factors.reshape(*weights.shape[:2], *[1] * (weights.ndim - 2))

        if by_channel(scale, shift):
            is_far = np.abs(shift).max() > _LARGEST_FOLDED_BIAS
            if shift.any() and (any(window.get("pads", ())) or is_far):
                signs = np.where(x.scale < 0, -1, 1)
                weights = times(x.seen(signs))
                x = replace(x, scale=x.scale * signs, bias=x.bias * signs)
            else:
                bias = bias + times(shift).reshape(len(weights), -1).sum(axis=1)
                weights, x = times(scale), replace(x, scale=np.ones(()), bias=np.zeros(()))
        return self._layer(op, "Conv", x, weights, bias, **window)
