"""What each ATen operator does to arrays of scalar nodes.

A rule gives the values alone. Their dtype is whatever PyTorch says it is: see `dtypes.py`.
"""

from __future__ import annotations

from diffinv.kernels.aten import layers, lookup, pointwise, reductions, shapes
from diffinv.kernels.aten.nodes import Array, Operators, UntraceableError, as_node
from diffinv.kernels.aten.pointwise import QUICK

__all__ = ["MOVES", "OPERATORS", "QUICK", "Array", "UntraceableError", "as_node"]

MOVES: Operators = shapes.OPERATORS | lookup.OPERATORS | pointwise.SELECTIONS  # they round nothing
OPERATORS: Operators = MOVES | pointwise.OPERATORS | reductions.OPERATORS | layers.OPERATORS
