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

from diffinv.screening import liveness
from diffinv.screening.cells import Array

# After a restart one rank may have hours left while the others wait; `liveness` notices a dead one.
_WAIT = datetime.timedelta(days=7)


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
        dist.all_reduce(longest, dist.ReduceOp.MAX)
        padded = torch.nn.functional.pad(text, (0, int(longest) - len(text)), value=ord(" "))
        texts = [torch.empty_like(padded) for _ in range(self.size)]
        dist.all_gather(texts, padded)
        return [json.loads(each.numpy().tobytes()) for each in texts]

    def agree_on(self, job: str) -> None:
        if len(set(self.gather(job))) > 1:
            raise ValueError(
                "The ranks see different inputs, settings or versions; make them alike."
            )


@contextlib.contextmanager
def joined() -> Iterator[Ranks]:
    """Join the process group, if there is one. Ranks exchange only small values, on the host."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1 or "RANK" not in os.environ:
        yield Ranks()
        return
    from torch.distributed import PrefixStore, rendezvous  # type: ignore[attr-defined]

    try:
        patience = datetime.timedelta(seconds=liveness.patience())
        store, rank, size = next(rendezvous("env://", timeout=patience))
        store = PrefixStore("diffinv", store)
        store = PrefixStore(liveness.meet(store, rank, size), store)
        with liveness.watched(store, rank, size):
            with _output_to_errors():
                dist.init_process_group("gloo", None, _WAIT, size, rank, store)
            try:
                yield Ranks(rank, size)
            finally:
                dist.destroy_process_group()
    except RuntimeError as error:
        # Gloo's errors have no class of their own.
        if isinstance(error, dist.DistError) or "gloo" in str(error).lower():
            raise ConnectionError(liveness.STOPPED) from error
        raise


@contextlib.contextmanager
def _output_to_errors() -> Iterator[None]:
    """Some versions of Gloo announce themselves on the standard output, where our JSON goes."""
    output = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(output, 1)
        os.close(output)
