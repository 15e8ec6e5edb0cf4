"""The ways for GTSGD to send less that the benchmarks compare."""

from typing import Any

from torchgt.compression import Quantize, TopK

# name: (label, options)
SAVINGS: dict[str, tuple[str, dict[str, Any]]] = {
    "gtsgd": ("GTSGD", {}),
    "8-bits": ("GTSGD, 8 bits", {"compressor": Quantize(8)}),
    "3-bits": ("GTSGD, 3 bits", {"compressor": Quantize(3)}),
    "2-bits": ("GTSGD, 2 bits", {"compressor": Quantize(2)}),
    "top-5": ("GTSGD, top 5%", {"compressor": TopK(0.05)}),
    "4-steps": ("GTSGD, 4 local steps", {"local_steps": 4}),
    "4-bits-2-steps": ("GTSGD, 4 bits, 2 local steps", {"compressor": Quantize(4), "local_steps": 2}),
}
