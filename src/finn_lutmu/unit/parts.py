"""How much each FPGA holds."""

DEVICES = {  # LUT, BRAM18 and DSP, from AMD's product tables
    "xc7z010": (17_600, 120, 80),
    "xc7z020": (53_200, 280, 220),
    "xc7z045": (218_600, 1090, 900),
    "xck26": (117_120, 288, 1248),
    "xczu3eg": (70_560, 432, 360),
    "xczu7ev": (230_400, 624, 1728),
    "xczu9eg": (274_080, 1824, 2520),
    "xczu19eg": (522_720, 1968, 1968),
    "xczu28dr": (425_280, 2160, 4272),
    "xczu48dr": (425_280, 2160, 4272),
    "xcu50": (872_000, 2688, 5952),
    "xcu55c": (1_304_000, 4032, 9024),
    "xcu200": (1_182_240, 4320, 6840),
    "xcu250": (1_728_000, 5376, 12_288),
    "xcu280": (1_304_000, 4032, 9024),
    "xcvu9p": (1_182_240, 4320, 6840),
    "xcv80": (2_574_208, 7482, 10_848),
    "xcvc1902": (899_840, 1934, 1968),
    "xcve2802": (520_704, 1200, 1312),
}


def size_of(part: str) -> dict[str, int]:
    """Empty for a part that is not known."""
    for device, cells in DEVICES.items():
        if part.lower().startswith(device):
            return dict(zip(("lut", "bram18", "dsp"), cells, strict=True))
    return {}
