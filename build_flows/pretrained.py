"""Starts a ResNet from timm's ImageNet weights on Hugging Face."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import nn

from finn_lutmu.util.errors import LutmuError


class Preprocessing(NamedTuple):
    """How the weights' own config says to prepare an image."""

    interpolation: str
    crop_share: float
    mean: list[float]
    std: list[float]

    @classmethod
    def from_timm(cls, config: dict[str, Any]) -> "Preprocessing":
        stated = config["pretrained_cfg"]
        return cls(*(stated[key] for key in ("interpolation", "crop_pct", "mean", "std")))


def _fetched(repository: str, name: str) -> Path:
    try:
        import safetensors  # noqa: F401  (missed now, and not after the data is read)
        from huggingface_hub import hf_hub_download

        return Path(hf_hub_download(repository, name))
    except ImportError:
        raise LutmuError("--pretrained needs: pip install huggingface_hub safetensors") from None
    except Exception as error:  # the hub's client raises the errors of several HTTP libraries
        raise LutmuError(
            f"cannot fetch {repository} from huggingface.co ({type(error).__name__}). Check the "
            "connection, or drop --pretrained."
        ) from None


def preprocessing_of(repository: str) -> Preprocessing:
    path = _fetched(repository, "config.json")
    try:
        return Preprocessing.from_timm(json.loads(path.read_bytes()))
    except (ValueError, LookupError, TypeError):
        raise LutmuError(f"{path} is no config of timm's. Delete it, and try again.") from None


def load_timm_weights(network: nn.Module, repository: str, preprocessing: Preprocessing) -> None:
    from safetensors.torch import load_file

    adopt_weights(network, load_file(_fetched(repository, "model.safetensors")), preprocessing)


def adopt_weights(
    network: nn.Module, weights: dict[str, torch.Tensor], preprocessing: Preprocessing
) -> None:
    """Copy what fits; a classifier for other classes does not. Ours takes raw pixels, so the
    normalisation moves into the first layer.
    """
    mean, std = torch.tensor([preprocessing.mean, preprocessing.std]).view(2, 1, 3, 1, 1)
    first = weights["conv1.weight"] / std
    offset = (first * mean).sum((1, 2, 3))
    weights = {
        **weights,
        "conv1.weight": first,
        "bn1.running_mean": weights["bn1.running_mean"] + offset,
    }
    own = dict(network.named_parameters()) | dict(network.named_buffers())
    with torch.no_grad():
        for name, values in weights.items():
            if own[name].shape == values.shape:
                own[name].copy_(values)
