"""What an acceptance test measured, against its criteria."""

from __future__ import annotations

import functools
import math
import operator
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

NOTICE = (
    "This is a screening on an averaged model, not a certification. The tests are second-hand, "
    "from a third party's text of MISO's BPM-015, Appendix H. Figures marked ours are not in it."
)


class Check(NamedTuple):
    """One number against its criterion.

    Attributes:
        name: What was measured.
        value: One for each scenario, and NaN where the simulation failed.
        relation: "≤" or "≥".
        limit: What `value` is compared with.
        unit: That of both.
        ours: Whether the limit is this library's choice, where the test's text gives none.
    """

    name: str
    value: Tensor
    relation: str
    limit: float
    unit: str
    ours: bool = True

    @property
    def margin(self) -> Tensor:
        """Negative where it fails."""
        room = self.limit - self.value if self.relation == "≤" else self.value - self.limit
        return room.nan_to_num(-math.inf, math.inf, -math.inf)

    @property
    def passed(self) -> Tensor:
        return self.margin >= 0

    @property
    def worst(self) -> float:
        """The value with the least margin."""
        return float(self.value.flatten()[self.margin.argmin()])

    def row(self) -> dict[str, str]:
        return {
            "check": self.name,
            "measured": _quantity(self.worst, self.unit),
            "criterion": f"{self.relation} {self.limit:g} {self.unit}".strip(),
            "whose": "ours" if self.ours else "MISO's",
            "verdict": in_words(self.passed),
        }


@dataclass(frozen=True, eq=False)
class AcceptanceTest:
    """One test. `diffinv.plot.acceptance` draws it.

    Attributes:
        name: Such as "phase jumps".
        conditions: The grid and dispatch, in words.
        checks: Its numbers and criteria.
        t: (T,), in seconds.
        traces: "P", "Q" and "V" at the terminal, per unit of the rating, and "I" per unit of i_max.
            Each is (..., T).
        events: What happens, by its time in seconds.
        detail: A short span of time on which a criterion turns, if there is one.
    """

    name: str
    conditions: str
    checks: tuple[Check, ...]
    t: Tensor
    traces: dict[str, Tensor]
    events: dict[float, str] = field(default_factory=dict)
    detail: tuple[float, float] | None = None

    @property
    def passed(self) -> Tensor:
        """For each scenario, whether every check did."""
        return functools.reduce(operator.and_, (check.passed for check in self.checks))

    def __bool__(self) -> bool:
        return bool(self.passed.all())

    def rows(self) -> list[dict[str, str]]:
        """The checks as a table. Of a batch, each has its worst value."""
        return [check.row() for check in self.checks]

    def __str__(self) -> str:
        rows = [list(row.values()) for row in self.rows()]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
        return "\n".join([f"{self.name} ({self.conditions}): {in_words(self.passed)}", *lines])

    def __repr__(self) -> str:
        return f"AcceptanceTest({self.name}: {in_words(self.passed)})"


@dataclass(frozen=True, eq=False)
class Acceptance:
    """A screening, not a certification. `print` shows every number, and `bool` says if all passed.

    Attributes:
        tests: Each `AcceptanceTest`, by its name.
        notice: What to print beside the results.
    """

    tests: dict[str, AcceptanceTest]
    notice: ClassVar[str] = NOTICE

    @property
    def passed(self) -> Tensor:
        """For each scenario, whether every test did."""
        return torch.stack([test.passed for test in self.tests.values()]).all(0)

    def __bool__(self) -> bool:
        return bool(self.passed.all())

    def __str__(self) -> str:
        return "\n".join([*map(str, self.tests.values()), self.notice])

    def __repr__(self) -> str:
        verdicts = (f"{name}: {in_words(test.passed)}" for name, test in self.tests.items())
        return f"Acceptance({'; '.join(verdicts)})"


def in_words(passed: Tensor) -> str:
    if passed.all():
        return "passed"
    return (
        "failed"
        if passed.numel() == 1
        else f"{int((~passed).sum()):,} of {passed.numel():,} failed"
    )


def _quantity(value: float, unit: str) -> str:
    if math.isnan(value):
        return "diverged"
    if math.isinf(value):
        return "never" if unit in ("ms", "s") else "none"
    return f"{round(value, 4) + 0.0:.4g} {unit}".strip()
