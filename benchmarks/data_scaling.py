"""CPU time and peak memory of a build with one epoch, as the data is repeated."""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from finn_lutmu.data.read import read_data


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path)
    parser.add_argument("--data", type=Path, required=True, help="labelled arrays with both splits")
    parser.add_argument("--times", type=int, nargs="+", default=[1, 10])
    options = parser.parse_args()
    data = read_data(options.data)
    for times in options.times:
        with tempfile.TemporaryDirectory() as folder:
            for split, arrays in (("train", data.train), ("test", data.test)):
                for name, array in zip("xy", (arrays.x, arrays.y), strict=True):
                    np.save(Path(folder, f"{name}_{split}.npy"), np.concatenate([array] * times))
            size = sum(file.stat().st_size for file in Path(folder).iterdir())
            command = [sys.executable, "-m", "finn_lutmu", "build", options.model, "--data", folder]
            command += ["--layers", "all", "--epochs", "1", "--out", Path(folder, "out")]
            build = subprocess.Popen(command, stdout=subprocess.DEVNULL)
            _, status, usage = os.wait4(build.pid, 0)
            if status:
                sys.exit("the build failed")
        print(
            f"{times * len(data.train.x):,} training samples, {size / 1e6:,.0f} MB: "
            f"{usage.ru_utime + usage.ru_stime:.0f} s of CPU, peak {usage.ru_maxrss / 1e3:,.0f} MB"
        )


if __name__ == "__main__":
    main()
