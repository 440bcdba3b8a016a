"""Starts a ResNet from timm's ImageNet weights on Hugging Face."""

import torch
from torch import nn

from finn_lutmu.util.errors import LutmuError

_IMAGENET_MEAN = torch.tensor([0.485, 0.456, 0.406]).view(1, 3, 1, 1)
_IMAGENET_DEVIATION = torch.tensor([0.229, 0.224, 0.225]).view(1, 3, 1, 1)


def load_timm_weights(network: nn.Module, repository: str) -> None:
    try:
        from huggingface_hub import hf_hub_download
        from safetensors.torch import load_file

        weights = load_file(hf_hub_download(repository, "model.safetensors"))
    except ImportError:
        raise LutmuError("--pretrained needs: pip install huggingface_hub safetensors") from None
    except Exception as error:  # the hub's client raises the errors of several HTTP libraries
        raise LutmuError(
            f"cannot fetch {repository} from huggingface.co ({type(error).__name__}). Check the "
            "connection, or drop --pretrained."
        ) from None
    adopt_weights(network, weights)


def adopt_weights(network: nn.Module, weights: dict[str, torch.Tensor]) -> None:
    """Copy what fits; a classifier for other classes does not. Ours takes raw pixels, so
    ImageNet's normalisation moves into the first layer.
    """
    first = weights["conv1.weight"] / _IMAGENET_DEVIATION
    offset = (first * _IMAGENET_MEAN).sum((1, 2, 3))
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
