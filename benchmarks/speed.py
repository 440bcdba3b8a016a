"""The CPU time of the commands and of fitting a layer, and the memory of reading images."""

import multiprocessing
import os
import resource
import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from PIL import Image

from benchmarks.options import Measured, Options
from finn_lutmu.data.embedded import write_embedded_digits
from finn_lutmu.data.images import Resizing
from finn_lutmu.data.read import read_data
from finn_lutmu.data.samples import prepare
from finn_lutmu.maddness.fit import fit_table
from finn_lutmu.maddness.learn_trees import Product, learn_trees
from finn_lutmu.maddness.quantise import quantise_table
from finn_lutmu.maddness.trees import blocks_by_count

_BATCH = 64
_FIRST_PREDICTION = """
import os, sys, numpy, finn_lutmu
model, x = finn_lutmu.load(sys.argv[1]), numpy.random.default_rng(0).integers(256, size=(100, 784))
model.predict(x)
start = sum(os.times()[:4])
model.predict(x, engine="rtl")
print(sum(os.times()[:4]) - start)
"""
# In this order, with a cache that is empty at first.
_COMMANDS = {
    "compact SFC: build": "build sfc --trained --preset compact --out sfc",
    "compact SFC: verify": "verify sfc",
    "compact SFC: verify again": "verify sfc",
    "compact SFC: first RTL predict after that": None,
    "compact SFC: report": "report sfc",
    "compact SFC: eval of 1,000 digits": "eval sfc/lutmu_model.onnx --data digits.npz",
    "compact ResNet-9: build": "build resnet9 --trained --preset compact --out resnet9",
    "compact ResNet-9: report": "report resnet9",
}


def _waiting(commands: dict[str, str | None]) -> Iterator[tuple[str, str]]:
    with tempfile.TemporaryDirectory() as folder:
        settings = {"XDG_CACHE_HOME": folder, "OMP_NUM_THREADS": "1"}
        write_embedded_digits(Path(folder, "digits.npz"))

        def python(*words: str) -> bytes:
            command, environment = [sys.executable, *words], os.environ | settings
            return subprocess.check_output(command, cwd=folder, env=environment)

        for name, command in commands.items():
            if command is None:
                yield name, f"{float(python('-c', _FIRST_PREDICTION, 'sfc')):.1f} s"
                continue
            start, words = sum(os.times()[2:4]), shlex.split(command)
            python("-m", "finn_lutmu", *words)
            result = f"{sum(os.times()[2:4]) - start:.1f} s"
            if words[0] == "build":
                size = sum(path.stat().st_size for path in Path(folder, words[-1]).rglob("*"))
                result += f", {size / 1e6:.0f} MB"
            yield name, result


def _fit(count: int) -> str:
    random = np.random.default_rng(0)
    x = random.integers(16, size=(count, 256), dtype=np.uint8).astype(np.float32)
    product, blocks = (
        Product(x, random.integers(-8, 8, (256, 256)).astype(np.float32)),
        blocks_by_count(256, 32),
    )
    times = []
    for _ in range(4):  # the first loads the compiled kernels
        start = time.process_time()
        trees = learn_trees(product, blocks, 4)
        parts = np.array_split(x, -(-count // 16384))
        batches = ((trees.encode(part), part @ product.weights) for part in parts)
        quantise_table(fit_table(product, trees, blocks, batches), 4)
        times.append(time.process_time() - start)
    return f"{np.median(times[1:]):.2f} s"


def _write_images(folder: Path, count: int) -> None:
    """Links to one JPEG of ImageNet's usual size, in folders of a thousand."""
    noise = np.random.default_rng(0).integers(256, size=(15, 20, 3), dtype=np.uint8)
    for number in range(count):
        path = folder / f"n{number // 1000:08}/{number % 1000}.JPEG"
        if number % 1000:
            path.hardlink_to(path.with_stem("0"))
        else:
            path.parent.mkdir()
            Image.fromarray(noise).resize((500, 375)).save(path)


def _one_pass(folder: Path) -> str:
    resizing = Resizing(interpolation="bicubic", crop_share=0.95)
    samples = prepare(read_data(folder), (3, 224, 224), None, resizing).train
    parts = [slice(first, first + _BATCH) for first in range(0, len(samples), _BATCH)]
    start = time.monotonic()
    rate = sum(map(len, samples.input_batches(parts))) / (time.monotonic() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    return f"{rate:.0f} a second, peak {peak:,.0f} MB"


def _images(count: int) -> str:
    with tempfile.TemporaryDirectory() as folder:
        _write_images(Path(folder), count)
        # In a process of its own, so that the peak is this pass's.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(_one_pass, Path(folder)).result()


def rows(options: Options) -> Iterator[Measured]:
    commands = {"start": "--version"} if options.tiny else _COMMANDS
    # A network's commands need each other, so they are chosen together.
    chosen = {name: words for name, words in commands.items() if options.wants(name.split(":")[0])}
    for name, result in _waiting(chosen):
        yield "speed", {"work": name, "result": result}
    fits, images = ([500], [40]) if options.tiny else ([20_000, 200_000], [8000, 80_000])
    cases = {f"fit a 256 x 256 layer on {count:,} rows": (_fit, count) for count in fits}
    cases |= {f"read {count:,} image files at 224 x 224": (_images, count) for count in images}
    for name in filter(options.wants, cases):
        measure, count = cases[name]
        yield "speed", {"work": name, "result": measure(count)}
