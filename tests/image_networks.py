"""Random convolutional and residual graphs of FINN's hardware layers."""

import numpy as np

from tests.networks import GraphBuilder


class ImageGraphBuilder(GraphBuilder):
    def pad(self, x, padding):
        _, height, width, channels = self.shape(x)
        top, left, bottom, right = padding
        return self.add(
            *("FMPadding", [x], [], [1, height + top + bottom, width + left + right, channels]),
            self.kind(x),
            ImgDim=[height, width],
            Padding=list(padding),
            NumChannels=channels,
            inputDataType=self.kind(x),
        )

    def window(self, x, kernel, stride=(1, 1), dilation=(1, 1), depthwise=0):
        _, *size, channels = self.shape(x)
        geometry = zip(size, kernel, stride, dilation, strict=True)
        positions = [(n - (k - 1) * d - 1) // s + 1 for n, k, s, d in geometry]
        return self.add(
            *(
                "ConvolutionInputGenerator",
                [x],
                [],
                [1, *positions, kernel[0] * kernel[1] * channels],
            ),
            self.kind(x),
            ConvKernelDim=kernel,
            Stride=stride,
            Dilation=dilation,
            SIMD=1,
            IFMChannels=channels,
            IFMDim=size,
            OFMDim=positions,
            inputDataType=self.kind(x),
            outputDataType=self.kind(x),
            depthwise=depthwise,
        )

    def convolve(self, x, outputs, kernel=3, activation="UINT2"):
        if kernel > 1:
            x = self.window(self.pad(x, [kernel // 2] * 4), (kernel, kernel))
        return self.mvau(x, outputs, activation=activation)

    def max_pool(self, x):
        channels, windows = self.shape(x)[-1], self.window(x, (2, 2), (2, 2), depthwise=1)
        size = self.shape(windows)[1:3]
        return self.add(
            *("Pool", [windows], [], [1, *size, channels], self.kind(x)),
            Channels=channels,
            PE=channels,
            KernelSize=[2, 2],
            OutImgDims=size,
            Function="MaxPool",
            InputDataType=self.kind(x),
            OutputDataType=self.kind(x),
        )

    def _per_channel(self, op_type, x, shape, datatype, **attributes):
        *vectors, channels = self.shape(x)
        attributes.update(NumChannels=channels, PE=1, numInputVectors=vectors)
        return self.add(op_type, [x], [], shape, datatype, inputDataType=self.kind(x), **attributes)

    def global_sum(self, x):
        return self._per_channel("GlobalAccPool", x, [1, 1, 1, self.shape(x)[-1]], "INT16")

    def fork(self, x):
        shape, kind = self.shape(x), self.kind(x)
        return self._per_channel("DuplicateStreams", x, shape, kind, outputs=2, NumOutputStreams=2)

    def sum(self, x, other):
        """`other` is a tensor, or an array with a constant for each channel."""
        constant = isinstance(other, np.ndarray)
        return self.add(
            "ElementwiseAdd",
            *(([x], [other]) if constant else ([x, other], [])),
            *(self.shape(x), "INT8"),
            lhs_shape=self.shape(x),
            out_shape=self.shape(x),
            out_dtype="INT8",
            lhs_dtype=self.kind(x),
            rhs_dtype="INT8" if constant else self.kind(other),
            rhs_shape=list(other.shape) if constant else self.shape(other),
            rhs_style="const" if constant else "input",
        )

    def residual_block(self, x, bits=2):
        """Identity or projection, unsigned or signed, with or without an activation after."""
        projects, signed, activates = self.random.integers(2, size=3)
        channels, kind = self.shape(x)[-1] + 4 * int(projects), f"{'U' * (not signed)}INT{bits}"
        shortcut, branch = self.fork(x)
        branch = self.convolve(
            self.convolve(branch, 8, int(self.random.choice([1, 3])), f"UINT{bits}"),
            channels,
            3,
            kind,
        )
        total = self.sum(
            self.convolve(shortcut, channels, 1, kind) if projects else shortcut, branch
        )
        return self.threshold(total, around=(1 if signed else 3, 2)) if activates else total


def random_residual_network(seed, bits=2):
    """Returns the model and its builder, which makes samples."""
    builder = ImageGraphBuilder([6, 4, 3], "UINT3", seed)
    x = builder.residual_block(builder.convolve("x", 12, 3, f"UINT{bits}"), bits)
    if seed % 2:
        x = builder.sum(x, builder.random.integers(-2, 3, builder.shape(x)[-1]))
        builder.model.set_tensor_datatype(
            builder.model.graph.node[-1].input[1], builder.model.get_tensor_datatype(x)
        )
    x = builder.residual_block(builder.max_pool(x), bits)
    x = builder.global_sum(x) if seed % 3 else x
    return builder.finish(builder.mvau(x, 5, activation=None, flatten=True)), builder
