"""Eager PyTorch, the LLVM kernels and the printed C agree, in values and gradients."""

from unittest import mock

import pytest
import torch

from diffinv.kernels import aten
from diffinv.kernels.trace import trace
from tests.kernels import programs
from tests.kernels.operators import CASES

both_dtypes = pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=["64", "32"])
both_back_ends = pytest.mark.parametrize("back_end", programs.BACK_ENDS)
GROUPS = 6


@both_back_ends
@both_dtypes
@pytest.mark.parametrize("group", range(GROUPS))
def test_each_operator_at_every_edge(group, dtype, back_end):
    steps, inputs = programs.each_on_every_pair(list(CASES)[group::GROUPS], dtype)
    assert programs.faults(steps, inputs, back_end) == []


@both_back_ends
@pytest.mark.parametrize("seed", range(6))
def test_random_programs(seed, back_end):
    steps, inputs = programs.drawn(seed, (torch.float64, torch.float32)[seed % 2])
    assert programs.faults(steps, inputs, back_end) == []


@both_back_ends
@both_dtypes
@pytest.mark.parametrize("pair", [(1, 2), (2, 1)])
def test_each_operator_on_numbers_known_when_tracing(pair, dtype, back_end):
    one_and_two = [("power 0", 0, 0), ("add", 1, 1)]
    steps = one_and_two + [(name, *pair) for name in CASES]
    assert programs.faults(steps, [torch.ones(3, dtype=dtype)], back_end) == []


def test_a_wrong_rule_is_found():
    with mock.patch.dict(aten.OPERATORS, {"relu": aten.OPERATORS["leaky_relu"]}):
        found = programs.faults(*programs.each_on_every_pair(["relu"], torch.float64), "llvm")
    assert {fault.split()[0] for fault in found} == {"relu", "gradient"}


def test_the_cases_reach_every_operator():
    spies = {name: mock.Mock(wraps=rule) for name, rule in aten.OPERATORS.items()}
    with mock.patch.dict(aten.OPERATORS, spies):
        for case in CASES.values():
            trace(lambda v, case=case: {"z": case(v["x"], v["y"])}, ["x", "y"])
    assert {name for name, spy in spies.items() if not spy.called} == set()
