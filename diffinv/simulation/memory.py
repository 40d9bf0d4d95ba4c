"""Refuse a run that cannot fit, before the operating system ends the process for it."""

from __future__ import annotations

import contextlib
import math
import os
from pathlib import Path

import torch

from diffinv.values import Batch

_ALWAYS_FITS = 2**28


def available(device: torch.device) -> float:
    """Bytes that could be allocated now, as far as the system tells."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    limits = [math.inf]
    if device.type == "cpu":
        with contextlib.suppress(AttributeError, ValueError, OSError):
            limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        with contextlib.suppress(OSError, IndexError):
            free = Path("/proc/meminfo").read_text().split("MemAvailable:")[1]
            limits.append(1024 * int(free.split()[0]))
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def check_fits(what: str, numbers: int, batch: Batch, remedy: str) -> None:
    needed = numbers * batch.dtype.itemsize
    if needed > _ALWAYS_FITS and needed > (room := available(batch.device)):
        raise ValueError(
            f"{what} would need {needed / 1e9:,.1f} GB of memory, and {room / 1e9:,.1f} GB is "
            f"available. {remedy}"
        )
