"""The trained networks that come with the package. docs/flows.md says how each was trained."""

from importlib import resources
from pathlib import Path

from finn_lutmu.model_files.packing import unpack
from finn_lutmu.util.atomic import save_bytes
from finn_lutmu.util.build_folder import TRAINABLE_NAME
from finn_lutmu.util.errors import LutmuError

# The flags that ask for each, and its name in trained_NAME.zip.
SHIPPED = {
    "sfc": "sfc",
    "sfc --preset compact": "sfc_compact",
    "resnet9": "resnet9",
    "resnet9 --preset long": "resnet9",
    "resnet9 --preset compact": "resnet9_compact",
    "resnet9 --preset small": "resnet9_small",
}


def unpack_trained(flow: str, preset: str | None, folder: Path) -> Path:
    """Write the flow's lutmu_trainable.onnx, which holds its base too, into this folder."""
    asked = f"{flow} --preset {preset}" if preset else flow
    if (name := SHIPPED.get(asked)) is None:
        choices = ", ".join(f"'{known}'" for known in SHIPPED)
        raise LutmuError(
            f"--trained is for {choices}, and not for '{asked}'. Choose one of those, or drop it."
        )
    packed = resources.files("finn_lutmu.build_flows") / f"trained_{name}.zip"
    save_bytes(unpack(packed.read_bytes()).SerializeToString(), folder / TRAINABLE_NAME)
    return folder / TRAINABLE_NAME
