"""A computation as tables, and passes of elementwise PyTorch over their items.

A pass reads its item's fields by name, those of a linked item as "link:field", and those of the
one item of the table `CLOCK` as "clock:field". It returns new values for its item's own fields,
and under "+link:field" what to add to a linked item's.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

from torch import Tensor

CLOCK = "clock"
Field: TypeAlias = tuple[str, str]  # a table's name, and the field's
Rule: TypeAlias = Callable[[Mapping[str, Tensor]], Mapping[str, Tensor]]


class Link(NamedTuple):
    table: str
    items: Any  # an array: for each item of its owner, an item of that table


@dataclass(eq=False)
class Table:
    """`fields` holds the values at the start, as (size, scenarios) or (size, 1).

    A table with `levels` is passed through in their order: an item may read what the items of
    earlier levels added. They are the bounds, from 0 to the size.
    """

    name: str
    size: int
    fields: dict[str, Tensor]
    links: dict[str, Link] = field(default_factory=dict)
    levels: Sequence[int] | None = None

    def target(self, label: str) -> Field:
        """The field that a pass over this table means by a label."""
        link, _, name = label.removeprefix("+").rpartition(":")
        return (self.links[link].table if link in self.links else link or self.name), name


@dataclass(frozen=True, eq=False)
class Pass:
    """Apply a rule to each item of a table.

    Attributes:
        key: Settles what the rule computes, so that it is traced once. The default is the rule
            itself; with None it is traced for every run.
        count: Only so many items, from the first.
        backwards: From the last level to the first.
        series: Record the rule's results under this name, as sample "clock:sample".
    """

    table: Table
    rule: Rule
    key: Hashable = ()
    count: int | None = None
    backwards: bool = False
    series: str | None = None

    @property
    def items(self) -> int:
        return self.table.size if self.count is None else self.count


class When(NamedTuple):
    """Skip the body unless a field of the clock is positive.

    Scenarios run in company, so the body must change nothing that matters where it is not.
    """

    flag: str
    body: Sequence[Operation]


Operation: TypeAlias = "Pass | When"


class Outcome(NamedTuple):
    final: dict[Field, Tensor]  # (items, scenarios)
    series: dict[str, Tensor]  # (scenarios, samples, items, results)


@dataclass(frozen=True, eq=False)
class Plan:
    """Run `start`, which only records, and then `step` so many times.

    Attributes:
        weights: Tensors that every rule can read whole, by name.
        results: The fields whose final values are wanted.
        sound: From those, which scenarios ran well. The others get no gradient.
    """

    tables: Mapping[str, Table]
    weights: Mapping[str, Tensor]
    start: Sequence[Pass]
    step: Sequence[Operation]
    steps: int
    samples: int
    scenarios: int
    results: Sequence[Field]
    sound: Callable[[Mapping[Field, Tensor]], Tensor]

    def inputs(self) -> dict[Field, Tensor]:
        tables = self.tables.values()
        return {(table.name, name): x for table in tables for name, x in table.fields.items()}

    def passes(self) -> list[Pass]:
        return list(dict.fromkeys(flattened([*self.start, *self.step])))


def flattened(operations: Sequence[Operation]) -> Iterator[Pass]:
    for operation in operations:
        if isinstance(operation, When):
            yield from flattened(operation.body)
        else:
            yield operation
