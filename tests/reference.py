"""A LUT-MU in plain Python, written from docs/formats.md. It shares no code with the product."""


def leaf_of(x, dims, values):
    node = 0
    for dim in dims:
        node = 2 * node + (2 if x[dim] > values[node] else 1)
    return node - len(values)


def lutmu(x, case):
    """One vector through a case from tests/cases.py."""
    width = len(x) // case.positions
    pixels = [x[start : start + width] for start in range(0, len(x), width)]
    trees = list(zip(case.dims.tolist(), case.values.tolist(), strict=True))
    leaves = [leaf_of(pixel, dims, values) for pixel in pixels for dims, values in trees]
    outputs = []
    for column in range(case.outputs):
        total = sum(int(case.table[book, leaf, column]) for book, leaf in enumerate(leaves))
        if case.output is None:
            outputs.append(total * 2**case.shift + int(case.offsets[column]))
            continue
        reached = sum(total >= threshold for threshold in case.thresholds[column].tolist())
        outputs.append(2 * reached - 1 if case.output == "BIPOLAR" else reached + case.bias)
    return outputs
