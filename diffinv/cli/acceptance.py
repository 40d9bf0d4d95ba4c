"""diffinv acceptance"""

from __future__ import annotations

import argparse
import functools
from typing import Any

import torch

import diffinv
from diffinv.analysis.acceptance.result import NOTICE, Check, in_words
from diffinv.cli.display import Display
from diffinv.cli.inputs import faults_of, input_files, source_of
from diffinv.cli.main import ACCEPTANCE_TESTS
from diffinv.screening.cases import Case
from diffinv.screening.summary import LISTED
from diffinv.values import as_number

_TOGETHER = 16  # scenarios; each keeps a minute of samples


def run(arguments: argparse.Namespace) -> bool:
    source = source_of(arguments, setpoints=False)
    display = Display(arguments, [], input_files(arguments, source))
    source.check_fits_in_memory("acceptance")
    builder = source.builder(source.table.whole())
    names = [ACCEPTANCE_TESTS[word] for word in arguments.test or ACCEPTANCE_TESTS]
    options: dict[str, Any] = {
        name: as_number(f"--{name.replace('_', '-')}", value, unit)
        for name, unit in (("max_power_pu", "per unit"), ("frequency_droop", "percent"))
        if (value := getattr(arguments, name)) is not None
    }

    def screen(case: Case) -> diffinv.Acceptance:
        if case.options["grid"].events or case.options["plant"] is not None:
            raise ValueError("acceptance makes the grid and its events itself; remove those given.")
        kept: dict[str, Any] = {
            key: case.options.get(key) for key in ("dt", "rtol", "requirements")
        }
        return diffinv.acceptance_tests(case.inverter, case.controller, names, **options, **kept)

    sound = builder.cells.sound()
    tests: dict[str, _Tally] = {}
    with display.progress("Testing", len(sound)) as progress:
        for start in range(0, len(sound), _TOGETHER):
            for result in builder.each(screen, sound[start : start + _TOGETHER]):
                for name, test in result.tests.items():
                    tests.setdefault(name, _Tally(test)).add(test)
            faults = faults_of(source, builder)
            progress(start + _TOGETHER)
    if not tests:
        first = "".join(faults_of(source, builder)[:1])
        raise ValueError(f"{source.table.name} has no sound row to test. {first}")

    for tally in tests.values():
        rows = [check.row() for check in tally.checks]
        display.say(f"{tally.shown.name} ({tally.shown.conditions}): {in_words(tally.passed)}")
        display.table(list(rows[0]), (list(row.values()) for row in rows))
    if faults:
        display.bad_rows(len(faults), faults[:LISTED])
    display.say(NOTICE)
    display.draw(*(functools.partial(_draw, tally.shown) for tally in tests.values()))
    passed = torch.stack([tally.passed for tally in tests.values()]).all(0)
    display.finish(
        {
            "notice": NOTICE,
            "scenarios": len(passed),
            "passed": bool(passed.all()),
            "tests": [tally.as_json() for tally in tests.values()],
            "bad_rows": faults[:LISTED],
        }
    )
    return bool(passed.all()) and not faults


class _Tally:
    """One test's numbers for every scenario, but the traces of only the first to fail."""

    def __init__(self, first: diffinv.AcceptanceTest) -> None:
        self.shown, self.passed = first, first.passed[:0]
        self._checks: dict[tuple[str, float], Check] = {}

    def add(self, test: diffinv.AcceptanceTest) -> None:
        if self.shown and not test:
            self.shown = test
        self.passed = torch.cat([self.passed, test.passed])
        for check in test.checks:
            if earlier := self._checks.get(key := (check.name, check.limit)):
                check = check._replace(value=torch.cat([earlier.value, check.value]))
            self._checks[key] = check

    @property
    def checks(self) -> list[Check]:
        return list(self._checks.values())

    def as_json(self) -> dict[str, Any]:
        checks = [
            check._asdict() | {"value": check.worst, "passed": int(check.passed.sum())}
            for check in self.checks
        ]
        named = {"test": self.shown.name, "conditions": self.shown.conditions}
        return named | {"passed": int(self.passed.sum()), "checks": checks}


def _draw(test: diffinv.AcceptanceTest, ax: Any) -> None:
    diffinv.plot.acceptance(test, ax)
    ax.figure.suptitle(NOTICE.partition(". ")[0] + ".")
