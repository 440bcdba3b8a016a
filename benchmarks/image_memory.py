"""Peak memory and speed of one pass over image files at 224 x 224, as their number grows.

The files are links to one generated JPEG of ImageNet's usual size, in folders of a thousand.
"""

import argparse
import multiprocessing
import resource
import tempfile
import time
from pathlib import Path

import numpy as np
from PIL import Image

from finn_lutmu.data.images import Resizing
from finn_lutmu.data.read import read_data
from finn_lutmu.data.samples import prepare

BATCH = 64


def write_images(folder: Path, count: int) -> None:
    noise = np.random.default_rng(0).integers(256, size=(15, 20, 3), dtype=np.uint8)
    for number in range(count):
        path = folder / f"n{number // 1000:08}/{number % 1000}.JPEG"
        if number % 1000:
            path.hardlink_to(path.with_stem("0"))
        else:
            path.parent.mkdir()
            Image.fromarray(noise).resize((500, 375)).save(path)


def one_pass(folder: Path, count: int) -> None:
    resizing = Resizing(interpolation="bicubic", crop_share=0.95)
    samples, start = (
        prepare(read_data(folder), (3, 224, 224), None, resizing).train,
        time.monotonic(),
    )
    parts = [slice(first, first + BATCH) for first in range(0, len(samples), BATCH)]
    rate = sum(map(len, samples.input_batches(parts))) / (time.monotonic() - start)
    own, worker = (
        resource.getrusage(who).ru_maxrss / 1e3
        for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    )
    print(
        f"{count:,} images: {rate:.0f} a second, peak {own:,.0f} MB and {worker:,.0f} MB a worker"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("counts", type=int, nargs="*", default=[8000, 80_000])
    for count in parser.parse_args().counts:
        with tempfile.TemporaryDirectory() as folder:
            write_images(Path(folder), count)
            process = multiprocessing.get_context("spawn").Process(
                target=one_pass, args=(Path(folder), count)
            )
            process.start()
            process.join()


if __name__ == "__main__":
    main()
