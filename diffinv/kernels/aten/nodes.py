"""Arrays of scalar nodes, on which the operators' rules work."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from diffinv.kernels.graph import Node, const

Array = np.ndarray[Any, Any]  # of nodes
Operators = dict[str, Callable[..., Any]]


class UntraceableError(ValueError):
    """The equations do something that a kernel for one scenario cannot."""


def as_node(value: Node | float) -> Node:
    if isinstance(value, Node):
        return value
    return const(value, "bool" if isinstance(value, bool | np.bool_) else "real")


def real(value: Node | float) -> Node:
    return value.to("real") if isinstance(value, Node) else const(value)


def truth(value: Node | float) -> Node:
    return as_node(value).to("bool")


def array(nodes: Any) -> Array:
    return np.asarray(nodes, dtype=object)


def mapped(rule: Callable[..., Node], *args: Any) -> Array:
    """A scalar rule, broadcast over arrays."""
    return array(np.frompyfunc(rule, len(args), 1)(*args))


def each(rule: Callable[..., Node], convert: Callable[..., Node] = real) -> Callable[..., Array]:
    """A scalar rule as an operator, whose positional arguments are converted first."""

    def operator(*args: Any, **options: Any) -> Array:
        def scalar(*values: Any) -> Node:
            return rule(*[v if v is None else convert(v) for v in values], **options)

        return mapped(scalar, *args)

    return operator
