"""The inverter of some rows, and the circuit that is simulated where that differs."""

from __future__ import annotations

from typing import Any

import torch

from diffinv.files.config import fields
from diffinv.model.circuit import GridState
from diffinv.model.datasheet import USUAL_X_OVER_R
from diffinv.model.grid import Grid
from diffinv.model.inverter import Inverter
from diffinv.model.lcl import LCLInverter
from diffinv.model.plant import Plant
from diffinv.screening.cells import Rows
from diffinv.screening.header import FORMS, LCL_SHEET
from diffinv.simulation.settings import FIXED_REACH
from diffinv.values import Batch


def inverter_of(rows: Rows) -> Plant:
    for own in (True, False):
        if forms := [name for name, form in FORMS.items() if rows.has(*form.selectors, own=own)]:
            break
    if len(forms) > 1:
        first, second = (FORMS[name].selectors for name in forms[:2])
        rows.refuse_all(second[0], f"give {', '.join(first)} or {', '.join(second)}, not both")
    name = forms[0] if forms else "RL"
    form = FORMS[name]
    needs = [*form.needs, *LCL_SHEET * (name == "data sheet" and rows.has(*LCL_SHEET))]
    values = {column: rows.number(column) for column in needs}
    values |= {column: rows.number(column, x) for column, x in form.defaults.items()}
    values |= {column: rows.number(column) for column in form.optional if rows.has(column)}
    if "scr" in values:
        values["x_over_r"] = rows.number("x_over_r", USUAL_X_OVER_R)
    if "c_pu" in values:
        values["damping_pu"] = rows.number("damping_pu", 0.0)
    return make_inverter(name, values)


def make_inverter(form: str, values: dict[str, Any]) -> Plant:
    kind: Any = LCLInverter if form == "LCL" or "c_pu" in values else Inverter
    return (kind.from_datasheet if form == "data sheet" else kind)(**values)  # type: ignore[no-any-return]


def plant_of(rows: Rows, inverter: Plant) -> Plant | None:
    columns = {key: field.column for key, field in fields.section("plant").items()}
    if not (given := [key for key, column in columns.items() if rows.has(column)]):
        return None
    kind: Any = LCLInverter if {*given} & {*FORMS["LCL"].selectors, "C"} else type(inverter)
    known = kind.FIELDS | kind.OPTIONAL
    values = {key: x for key, x in inverter.given().items() if key in known}
    for key in given:
        if key not in (*known, "scr", "x_over_r"):
            rows.refuse_all(columns[key], f"an {kind.__name__} has no {key}")
    for key in known:
        if key in given or (key in kind.FIELDS and key not in values):
            values[key] = rows.number(columns[key])
    plant: Plant = kind(**values)
    if not {*given} & {"scr", "x_over_r"}:
        return plant
    if clash := [key for key in given if key in (*kind.LINE, "R_grid", "L_grid")]:
        rows.refuse_all(columns[clash[0]], "give it or plant_scr, not both")
    strength = {"scr": None, "x_over_r": USUAL_X_OVER_R}
    for key, usual in strength.items():
        believed = rows.number(key) if key in rows.read and rows.has(key) else usual
        strength[key] = rows.number(columns[key]) if key in given or believed is None else believed
    return plant.on_grid(**strength)  # type: ignore[arg-type]


def check_circuit(rows: Rows, plant: Plant, grid: Grid, options: dict[str, Any]) -> None:
    """What `simulate` would refuse for the whole batch, row by row."""
    batch = Batch(rows.index.shape, torch.float64, torch.device("cpu"))
    plant = plant.as_tensors(batch)
    if len(changes := [e.sizes for e in grid.events if e.name == "impedance_change"]) == 1:
        added = GridState(R=batch.tensor(changes[0]["R"]), L=batch.tensor(changes[0]["L"]))
        R, L = (total.numpy() for total in added.in_series(*plant.grid_side()))
        rows.refuse(R < 0, "impedance_change_R", "takes away more than there is")
        rows.refuse(L <= 0, "impedance_change_L", "takes away all that there is")
    if options["rtol"] is None:
        longest = (FIXED_REACH / plant.fastest_rate()).expand(batch.shape).numpy()
        if not (too_long := ~(longest >= min(options["dt"], options["t_end"]))).any():
            return
        suspects = (c for c in ("plant_L", "plant_C", "L", "x_pu") if rows.has(c))
        rows.refuse(
            too_long,
            next(suspects, "C"),
            lambda i: (
                f"the circuit needs dt ≤ {longest[i]:.2g} s, and dt is {options['dt']:g} s; "
                "check the unit, shorten dt or set rtol"
            ),
        )
