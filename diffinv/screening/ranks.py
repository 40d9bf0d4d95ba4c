"""The processes that `torchrun` started, or this one alone."""

from __future__ import annotations

import contextlib
import datetime
import json
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import torch.distributed as dist

from diffinv.screening.cells import Array

# After a restart one rank may have hours left while the others wait. A dead one is noticed at once.
_PATIENCE = datetime.timedelta(days=7)


@dataclass(frozen=True)
class Ranks:
    rank: int = 0
    size: int = 1
    device: str = "cpu"

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def shard(self, index: Array) -> Array:
        return np.array_split(index, self.size)[self.rank % self.size]

    def gather(self, value: Any) -> list[Any]:
        """Every rank's value, sent as JSON. It returns once all have called it."""
        if self.size == 1:
            return [value]
        text = torch.frombuffer(bytearray(json.dumps(value).encode()), dtype=torch.uint8)
        longest = torch.tensor(len(text))
        try:
            dist.all_reduce(longest, dist.ReduceOp.MAX)
            padded = torch.nn.functional.pad(text, (0, int(longest) - len(text)), value=ord(" "))
            texts = [torch.empty_like(padded) for _ in range(self.size)]
            dist.all_gather(texts, padded)
        except RuntimeError as error:
            raise ConnectionError(
                "Another rank has stopped; repeat the command to resume."
            ) from error
        return [json.loads(each.numpy().tobytes()) for each in texts]

    def agree_on(self, job: str) -> None:
        if len(set(self.gather(job))) > 1:
            raise ValueError(
                "The ranks see different inputs, settings or versions; make them alike."
            )


@contextlib.contextmanager
def joined() -> Iterator[Ranks]:
    """Join the process group, if there is one, and take this rank's GPU, if there is one."""
    device = "cpu"
    if torch.cuda.is_available():
        device = f"cuda:{int(os.environ.get('LOCAL_RANK', 0)) % torch.cuda.device_count()}"
        torch.cuda.set_device(device)
    if int(os.environ.get("WORLD_SIZE", 1)) == 1 or "RANK" not in os.environ:
        yield Ranks(device=device)
        return
    from torch.distributed import PrefixStore, rendezvous  # type: ignore[attr-defined]

    # A store that outlives a restart still holds the addresses of the ranks that died.
    store, rank, size = next(rendezvous("env://", timeout=datetime.timedelta(minutes=30)))
    store = PrefixStore(f"diffinv/{os.environ.get('TORCHELASTIC_RESTART_COUNT', 0)}", store)
    backend = "gloo" if device == "cpu" else "cpu:gloo,cuda:nccl"
    dist.init_process_group(backend, store=store, rank=rank, world_size=size, timeout=_PATIENCE)
    try:
        yield Ranks(rank, size, device)
    finally:
        dist.destroy_process_group()
