"""A build's report and its design's manifest, as earlier releases wrote them."""

import shlex
from typing import Any

_DESIGN_NOTE = "The whole design in RTL is in"
_LATER_KEYS = ("advice", "accelerator", "vivado")


def current_report(stored: dict[str, Any]) -> dict[str, Any]:
    """With the keys that came later, and with no path that a move of the folder would outdate."""
    notes = [
        f"{_DESIGN_NOTE} the build's accelerator/." if note.startswith(_DESIGN_NOTE) else note
        for note in stored.get("notes") or ()
    ]
    report: dict[str, Any] = dict.fromkeys(_LATER_KEYS) | stored
    report["notes"] = notes
    backend = (stored.get("config") or {}).get("backend", "hls")
    report["hardware"] = {"backend": backend} | stored.get("hardware", {})
    if (advice := report["advice"]) and "folder" not in advice:
        words = shlex.split(advice["command"])
        if "--out" in words:
            folder = words[words.index("--out") + 1].removesuffix("-goal")
            report["advice"] = advice | {"folder": folder}
    return report


def current_manifest(stored: dict[str, Any]) -> dict[str, Any]:
    """Version 1 had no module prefix, and no top for a DMA. Version 2 had no port for a table."""
    inputs = [{"columns": None, **port} for port in stored["inputs"]]
    return {"module_prefix": "", "dma_top": None, "categories": None, **stored, "inputs": inputs}
