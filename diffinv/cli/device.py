"""Where a command's scenarios run: on the device asked for, or on the faster one."""

from __future__ import annotations

import dataclasses
import functools
import os
import re
import time
from typing import NamedTuple

import torch

from diffinv.cli.display import Display
from diffinv.files.storage import versions
from diffinv.kernels.cache import cached
from diffinv.screening.cases import Case
from diffinv.screening.ranks import Ranks
from diffinv.screening.source import Source

_FEWEST_FOR_A_GPU = 256  # each gets one thread, which is far slower than a CPU's core
_MOST_TRIED, _STEPS_TRIED = 2**15, 2000


class Choice(NamedTuple):
    device: str
    reason: str


def name_of(device: str) -> str:
    return "the CPU" if device == "cpu" else f"{device} ({torch.cuda.get_device_name(device)})"


def gpus() -> list[str]:
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    return [f"cuda:{index}" for index in range(count)]


def no_gpu() -> str:
    return "PyTorch sees no GPU" if torch.version.cuda else "this PyTorch is built without CUDA"


def named(wanted: str) -> str:
    """The device that `--device` names. Plain "cuda" deals the GPUs out among a node's ranks."""
    if wanted == "cpu":
        return wanted
    if not re.fullmatch("cuda(:[0-9]+)?", wanted):
        raise ValueError(f"--device must be auto, cpu, cuda or cuda:N; got {wanted!r}.")
    present = gpus()
    if not present:
        raise ValueError(f"--device {wanted} needs a GPU, but {no_gpu()}. Use --device cpu.")
    if wanted == "cuda":
        return present[int(os.environ.get("LOCAL_RANK", 0)) % len(present)]
    if wanted not in present:
        raise ValueError(f"--device must name a GPU here ({', '.join(present)}); got {wanted}.")
    return wanted


def place(wanted: str, source: Source, at_once: int, display: Display, ranks: Ranks) -> Ranks:
    """Give each rank its device, all of one kind. A rank simulates `at_once` rows at a time."""
    if wanted == "auto":
        own = _faster(source, min(at_once, source.table.length))
        reasons = [reason for device, reason in ranks.gather(own) if device == "cpu"]
        device, reason = Choice("cpu", reasons[0]) if reasons else own
        display.say(f"Running on {name_of(device)}: {reason}.")
    else:
        device = named(wanted)
    if device.startswith("cuda"):
        torch.cuda.set_device(device)
    return dataclasses.replace(ranks, device=device)


def _faster(source: Source, rows: int) -> Choice:
    if not gpus():
        return Choice("cpu", no_gpu())
    if rows < _FEWEST_FOR_A_GPU:
        return Choice("cpu", f"a GPU needs at least {_FEWEST_FOR_A_GPU} scenarios at a time")
    gpu, chunk = named("cuda"), next(iter(source.table.spans(min(rows, _MOST_TRIED)))).load()

    def tried(device: str, steps: int) -> list[tuple[str, str]]:
        return list(source.builder(chunk, device).each(functools.partial(_briefly, steps=steps)))

    def seconds(device: str) -> float:
        start = time.perf_counter()
        tried(device, _STEPS_TRIED)
        return time.perf_counter() - start

    def race() -> bytes:
        tried("cpu", 1)
        return str(seconds("cpu") / seconds(gpu)).encode()

    try:
        kinds = tried(gpu, 1)
        if any(engine != "fused" for _, engine in kinds):
            return Choice("cpu", "the fused engine does not run on the GPU; see `diffinv doctor`")
        # The result is kept, so that a repeated command resumes on the same device.
        sharing = torch.get_num_threads(), os.environ.get("LOCAL_WORLD_SIZE")
        ratio = float(cached(f"race {name_of(gpu)} {sharing} {versions()} {kinds} {rows}", race))
    except RuntimeError as error:  # as when the GPU is full, or too old for this PyTorch
        return Choice("cpu", f"the GPU failed ({error!s:.200})")
    if ratio > 1:
        return Choice(gpu, f"on the first rows it was {ratio:.1f} times as fast as the CPU")
    return Choice("cpu", f"on the first rows it was {1 / ratio:.1f} times as fast as the GPU")


def _briefly(case: Case, steps: int) -> tuple[str, str]:
    """The kind of scenario, and the engine that ran it."""
    t_end = min(case.options["t_end"], steps * case.options["dt"])
    run = dataclasses.replace(case, options=case.options | {"t_end": t_end}).simulate()
    run.peak_current.cpu()  # waits for the device
    return case.label, run.engine
