"""Interleaved timings, so that a slow spell of the machine falls on all contestants alike."""

from __future__ import annotations

import gc
import math
import time
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple, TypeVar

import torch

Key = TypeVar("Key", bound=Hashable)
_SHORTEST_SAMPLE = 0.02  # seconds: quicker runs are repeated, and averaged


class Timed(NamedTuple):
    seconds: float
    answer: Any


def race(
    runs: Mapping[Key, Callable[[], Any]], rounds: int = 25, patience: float = 2.0
) -> dict[Key, Timed]:
    """Each run's best round. A run drops out once it has had `patience` seconds."""
    results, spent = dict.fromkeys(runs, Timed(math.inf, None)), dict.fromkeys(runs, 0.0)
    for _ in range(rounds):
        for name, run in runs.items():
            if spent[name] < patience:
                time.sleep(0.005)  # the last contestant's threads may still be spinning
                seconds, calls, answer = _sample(run)
                spent[name] += seconds
                results[name] = Timed(min(results[name].seconds, seconds / calls), answer)
    return results


def _sample(run: Callable[[], Any]) -> tuple[float, int, Any]:
    gc.disable()
    try:
        began, calls = time.perf_counter(), 0
        while True:
            answer, calls = run(), calls + 1
            if torch.cuda.is_initialized():
                torch.cuda.synchronize()
            if (seconds := time.perf_counter() - began) >= _SHORTEST_SAMPLE:
                return seconds, calls, answer
    finally:
        gc.enable()
