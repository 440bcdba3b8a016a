"""LUT-MU for FINN. Importing this package registers its ops with FINN."""

import importlib
from typing import TYPE_CHECKING, Any

from finn_lutmu import finn_compat
from finn_lutmu.util.errors import LutmuError

if TYPE_CHECKING:
    from finn_lutmu.build_flows.trees import build_trees, save_trees
    from finn_lutmu.config import LayerConfig, LutmuConfig
    from finn_lutmu.runtime.built_model import BuiltModel, load
    from finn_lutmu.steps.placement import add_lutmu_steps

__all__ = ["BuiltModel", "LayerConfig", "LutmuConfig", "LutmuError", "add_lutmu_steps", "load"]
__all__ += ["build_trees", "save_trees"]

# Loaded on first use: FINN takes seconds to import, and `lutmu --help` must not wait for it.
_LAZY_MODULES = dict.fromkeys(("LayerConfig", "LutmuConfig"), "config")
_LAZY_MODULES |= dict.fromkeys(("build_trees", "save_trees"), "build_flows.trees")
_LAZY_MODULES |= {"add_lutmu_steps": "steps.placement"}
_LAZY_MODULES |= dict.fromkeys(("BuiltModel", "load"), "runtime.built_model")


def __getattr__(name: str) -> Any:
    if name not in _LAZY_MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if _LAZY_MODULES[name] != "config":
        finn_compat.require_finn()
    return getattr(importlib.import_module(f"{__name__}.{_LAZY_MODULES[name]}"), name)


# Each of our modules adds its op to the FINN package beside it.
finn_compat.install_import_hooks(
    {
        finn_compat.OP_DOMAIN: "finn_lutmu.custom_op.lutmu",
        f"{finn_compat.OP_DOMAIN}.hls": "finn_lutmu.custom_op.lutmu_hls",
        f"{finn_compat.OP_DOMAIN}.rtl": "finn_lutmu.custom_op.lutmu_rtl",
    }
)
