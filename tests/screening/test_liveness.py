"""Meeting and watching, with a thread for each rank and a store in memory."""

import contextlib
import os
import queue
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from torch.distributed import HashStore

from diffinv.screening import liveness


@pytest.fixture
def last_words(monkeypatch):
    said = queue.Queue()
    monkeypatch.setenv("DIFFINV_PATIENCE", "1")
    monkeypatch.setattr(liveness, "_leave", said.put)
    return said


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 1, 0)])
def test_ranks_meet_afresh_among_the_keys_of_the_dead(order):
    store, names = HashStore(), []
    for _ in range(3):
        with ThreadPoolExecutor(3) as pool:
            found = []
            for rank in order:
                found.append(pool.submit(liveness.meet, store, rank, 3))
                time.sleep(0.06)
        names.append({each.result() for each in found})
    assert [len(agreed) for agreed in names] == [1, 1, 1]
    assert len(set.union(*names)) == 3


@pytest.mark.parametrize("rank", [0, 1])
def test_a_rank_that_never_comes_is_named(rank, monkeypatch):
    monkeypatch.setenv("DIFFINV_PATIENCE", "0.1")
    with pytest.raises(ConnectionError, match=f"Rank {1 - rank} did not join within 0.1 s"):
        liveness.meet(HashStore(), rank, 2)


def test_a_silent_rank_stops_even_those_that_do_not_listen_to_it(last_words, monkeypatch):
    store = HashStore()
    monkeypatch.setattr(liveness, "_leave", lambda _: last_words.put(threading.current_thread()))
    with liveness.watched(store, 0, 3), liveness.watched(store, 1, 3):
        listeners, deadline = set(), time.monotonic() + 30
        while len(listeners) < 2:
            assert time.monotonic() < deadline
            if "listen" in (thread := last_words.get(timeout=30)).name:
                listeners.add(thread)


def test_a_store_that_never_answers(last_words):
    released = threading.Event()

    class Unreachable:
        def add(self, key, amount):
            released.wait()
            return 1

    with liveness.watched(Unreachable(), 0, 2):
        try:
            assert last_words.get(timeout=30) == liveness.STOPPED
        finally:
            released.set()


def test_a_rank_does_not_outlive_its_torchrun(last_words, monkeypatch):
    monkeypatch.setenv("TORCHELASTIC_RUN_ID", "test")
    with liveness.watched(HashStore(), 0, 1):
        monkeypatch.setattr(os, "getppid", lambda: -1)
        assert "torchrun has stopped" in last_words.get(timeout=30)


def test_neither_waiting_nor_leaving_in_good_order_is_an_alarm(last_words):
    store = HashStore()
    with liveness.watched(store, 0, 2), contextlib.ExitStack() as other:
        other.enter_context(liveness.watched(store, 1, 2))
        time.sleep(1.3)
        other.close()
        time.sleep(1.3)
    assert last_words.empty()


@pytest.mark.parametrize("text", ["soon", "0", "nan"])
def test_a_bad_patience(text, monkeypatch):
    monkeypatch.setenv("DIFFINV_PATIENCE", text)
    with pytest.raises(ValueError, match=f"in seconds; got '{text}'"):
        liveness.patience()
