"""Fetches the public data sets that the flows are known by."""

import os
from pathlib import Path
from typing import NamedTuple

from finn_lutmu.util.errors import LutmuError

MIRROR_VARIABLE = "LUTMU_DATA_MIRROR"


class Source(NamedTuple):
    url: str
    sha256: dict[str, str]  # by file name


SOURCES = {
    "mnist": Source(
        "https://ossci-datasets.s3.amazonaws.com/mnist",
        {
            "train-images-idx3-ubyte.gz": (
                "440fcabf73cc546fa21475e81ea370265605f56be210a4024d2ca8f203523609"
            ),
            "train-labels-idx1-ubyte.gz": (
                "3552534a0a558bbed6aed32b30c495cca23d567ec52cac8be1a0730e8010255c"
            ),
            "t10k-images-idx3-ubyte.gz": (
                "8d422c7b0a1c1c79245a5bcf07fe86e33eeafee792b84584aec276f5a2dbc4e6"
            ),
            "t10k-labels-idx1-ubyte.gz": (
                "f7ae60f92e00ec6debd23a6088c31dbd2371eca3ffa0defaefb259924204aec6"
            ),
        },
    ),
    "cifar10": Source(
        "https://www.cs.toronto.edu/~kriz",
        {
            "cifar-10-python.tar.gz": (
                "6d958be074577803d12ecdefd02955f39262c83c16fe9348329d7fe0b5c001ce"
            )
        },
    ),
}


def download(name: str, folder: Path | None = None) -> Path:
    """Fetch the files that the folder lacks. By default it is in the user's cache."""
    import pooch  # here, because `lutmu --help` reads SOURCES

    from finn_lutmu.util.progress import say

    source = SOURCES[name]
    folder = folder or Path(pooch.os_cache("finn-lutmu")) / name
    pooch.get_logger().setLevel("WARNING")
    for file, checksum in source.sha256.items():
        url = f"{(os.environ.get(MIRROR_VARIABLE) or source.url).rstrip('/')}/{file}"
        if (folder / file).exists():
            if pooch.file_hash(folder / file) != checksum:
                raise LutmuError(
                    f"{folder / file} is not the published file. Remove it, or drop --download."
                )
            continue
        say(f"Downloading {url} to {folder}")
        try:
            folder.mkdir(parents=True, exist_ok=True)
            pooch.retrieve(url, f"sha256:{checksum}", file, folder)
        except (OSError, ValueError) as error:
            cause = "its checksum is wrong" if "SHA256" in str(error) else error
            raise LutmuError(
                f"cannot download {url}: {cause}. Try again, set {MIRROR_VARIABLE} to another "
                "address, or give the files with --data."
            ) from None
    return folder
