"""How ranks find each other after a restart, and notice that one of them has gone."""

from __future__ import annotations

import contextlib
import os
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from typing import Any

from diffinv.values import as_number

STOPPED = "Another rank has stopped; repeat the command to resume."
_EXIT_CODE = 2


def patience() -> float:
    """The seconds for which a rank may be late or silent."""
    text = os.environ.get("DIFFINV_PATIENCE", "40")
    try:
        return as_number("DIFFINV_PATIENCE", float(text), "seconds")
    except ValueError:
        raise ValueError(f"DIFFINV_PATIENCE must be positive, in seconds; got {text!r}.") from None


def meet(store: Any, rank: int, size: int) -> str:
    """A name for this attempt, which all its ranks share and no earlier attempt had.

    The store outlives a restart, with the keys of the ranks that died, and each node counts its
    own restarts. So a rank trusts only an answer to a word that it has just made up.
    """
    word = uuid.uuid4().hex
    if rank:
        store.set(f"asks/{rank}", word)
        _await(lambda: [] if store.check([f"answer/{word}"]) else [0])
        attempt: str = store.get(f"answer/{word}").decode()
        store.set(f"{attempt}/here/{rank}", "")
        return attempt
    absent = list(range(1, size))

    def answer() -> list[int]:
        absent[:] = [other for other in absent if not store.check([f"{word}/here/{other}"])]
        for other in absent:
            if store.check([f"asks/{other}"]):
                store.set(f"answer/{store.get(f'asks/{other}').decode()}", word)
        return absent

    _await(answer)
    return word


def _await(absent: Callable[[], list[int]]) -> None:
    deadline = time.monotonic() + patience()
    while ranks := absent():
        if time.monotonic() > deadline:
            raise ConnectionError(
                f"Rank {ranks[0]} did not join within {patience():g} s. Repeat the command; if "
                "nodes are slow to start, set DIFFINV_PATIENCE to more seconds."
            )
        time.sleep(0.05)


@contextlib.contextmanager
def watched(store: Any, rank: int, size: int) -> Iterator[None]:
    """End this process if a rank falls silent before the job is done.

    A node that loses power closes no connection, and a rank that waits for it cannot be woken.
    """
    watch = _Watch(store, rank, size)
    # Two threads, since a call to a store that is out of reach may never return.
    threads = [threading.Thread(target=job, daemon=True) for job in (watch.listen, watch.guard)]
    for thread in threads:
        thread.start()
    try:
        yield
        with contextlib.suppress(RuntimeError):  # the store's host may have finished first
            store.add("finished", 1)
    finally:
        watch.over.set()
        for thread in threads:
            thread.join(1)


class _Watch:
    """Each rank listens for the pulse of the next, and the first to miss one tells all."""

    def __init__(self, store: Any, rank: int, size: int) -> None:
        self.store, self.rank, self.next = store, rank, (rank + 1) % size
        self.patience, self.heard = patience(), time.monotonic()
        self.beat = self.patience / 40
        self.agent = os.getppid() if "TORCHELASTIC_RUN_ID" in os.environ else None
        self.over = threading.Event()

    def listen(self) -> None:
        last = 0
        with contextlib.suppress(RuntimeError):  # a lost store is a silence like any other
            while not self.over.wait(self.beat):
                self.store.add(f"pulse/{self.rank}", 1)
                if self.store.add("finished", 0):  # from here on, no rank waits for another
                    self.over.set()
                elif self.store.add("lost", 0):
                    _leave(STOPPED)
                elif self.agent not in (None, os.getppid()):
                    self.store.add("lost", 1)
                    _leave("This node's torchrun has stopped; repeat the command to resume.")
                elif (pulse := self.store.add(f"pulse/{self.next}", 0)) != last:
                    last, self.heard = pulse, time.monotonic()
                elif time.monotonic() - self.heard > self.patience - 2 * self.beat:
                    self.store.add("lost", 1)

    def guard(self) -> None:
        while not self.over.wait(self.beat):
            if time.monotonic() - self.heard > self.patience:
                _leave(STOPPED)


def _leave(message: str) -> None:
    """Every finished piece is on disk already, so nothing needs to be wound up."""
    with contextlib.suppress(OSError):
        print(f"diffinv: error: {message}", file=sys.stderr, flush=True)
    os._exit(_EXIT_CODE)
