"""The attributes that the plugin adds to hardware nodes, its own and FINN's."""

from types import ModuleType
from typing import Any, TypedDict

PREFIX = "lutmu_"  # FINN copies attributes that it does not know when it specialises a node


class Notes(TypedDict, total=False):
    layer: str  # its name in options and reports
    origin: str  # its node in the exact network
    is_narrowed: int  # an exact layer that a search has cut or trained
    is_thinned: int  # one whose weights of zero must stay so
    reason: str  # why it stays exact
    outputs: int  # before pruning
    error: float  # the share of its sums' variance that the fit misses
    damage: float  # what replacing it added to the network's error
    column_bits: list[int]  # of each column of a table, as the input port packs them
    fixed_S: int  # the user's choices, which folding keeps
    fixed_E: int
    fixed_folding: int
    module: str  # its node in the dataflow partition
    module_type: str
    # How the whole design in RTL builds one of FINN's nodes: its Style, and any folding of its own.
    whole_design: int
    datapath: str
    family: str
    clock_ns: float
    ram_style: str
    max_dsp: int
    SIMD: int
    PE: int
    cycles: int


_KINDS = {str: "s", int: "i", float: "f", list[int]: "ints"}
_TYPES = {
    PREFIX + key: (_KINDS[kind], False, kind()) for key, kind in Notes.__annotations__.items()
}


def declare_notes(module: ModuleType) -> None:
    """`get_nodeattr` raises for an attribute that its op does not declare."""
    own = module.HWCustomOp.get_nodeattr_types

    def get_nodeattr_types(op: Any) -> dict[str, tuple]:
        return {**own(op), **_TYPES}

    module.HWCustomOp.get_nodeattr_types = get_nodeattr_types
