"""What a torch device can do, and where new tensors go."""

from __future__ import annotations

import sys
from typing import Any


def default_device() -> Any:
    """Where torch puts a new tensor, after `set_default_device` or inside `with torch.device`."""
    return sys.modules["torch"].empty(0).device


def has_double(device: Any) -> bool:
    """Whether a torch device holds float64. Apple's GPUs do not, and nor do some of Intel's."""
    if device.type in ("cpu", "cuda", "meta"):
        return True
    if device.type == "mps":
        return False
    torch = sys.modules["torch"]
    try:
        torch.empty(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True
