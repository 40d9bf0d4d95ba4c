"""From the per-unit figures of a data sheet and a grid connection to ohms, henries and farads."""

from __future__ import annotations

import math
from typing import Any

from diffinv.model.circuit import PHASES
from diffinv.values import Rule, Value, alike, as_value

USUAL_X_OVER_R = 10.0
FIGURES: dict[str, tuple[str, Rule]] = {
    "rating": ("volt-amperes", "positive"),
    "line_voltage": ("volts RMS, line to line", "positive"),
    "frequency": ("hertz", "positive"),
    "scr": ("times the rating", "positive"),
    "x_over_r": ("parts of one", "positive"),
    **dict.fromkeys(("r_pu", "r_out_pu", "damping_pu"), ("per unit", "zero or positive")),
    **dict.fromkeys(("x_pu", "x_out_pu", "c_pu", "current_limit_pu"), ("per unit", "positive")),
}


def grid_impedance(base_ohms: Any, omega: Any, scr: Any, x_over_r: Any) -> tuple[Any, Any]:
    R = base_ohms / (scr * (1 + x_over_r**2) ** 0.5)
    return R, R * x_over_r / omega


class Datasheet:
    """Checked figures. A method takes the name of one, and returns it in SI units."""

    def __init__(self, **figures: Value | None) -> None:
        if figures["scr"] is None and figures["x_over_r"] is not None:
            raise ValueError(
                "x_over_r describes the grid behind the terminal, so it needs scr. Give both, or "
                "count the grid in the per-unit impedances."
            )
        if figures["scr"] is not None and figures["x_over_r"] is None:
            figures["x_over_r"] = USUAL_X_OVER_R
        given = {k: as_value(k, v, *FIGURES[k]) for k, v in figures.items() if v is not None}
        for name in figures.keys() - given.keys() - {"scr", "x_over_r"}:
            as_value(name, None, *FIGURES[name])
        self._figures = x = dict(zip(given, alike(**given), strict=True))
        self._ohms = x["line_voltage"] * x["line_voltage"] / x["rating"]
        self._omega = 2 * math.pi * x["frequency"]

    def resistance(self, name: str) -> Any:
        return self._figures[name] * self._ohms

    def inductance(self, name: str) -> Any:
        return self._figures[name] * self._ohms / self._omega

    def capacitance(self, name: str) -> Any:
        return self._figures[name] / (self._ohms * self._omega)

    def connected(self, r_pu: str, x_pu: str) -> tuple[Any, Any, dict[str, Any]]:
        """The R and L of the last inductor with the grid's added, and the fields of any plant."""
        x, R, L = self._figures, self.resistance(r_pu), self.inductance(x_pu)
        E, limit = x["line_voltage"] / math.sqrt(PHASES), x["current_limit_pu"]
        fields = {"E": E, "i_max": limit * x["rating"] / (PHASES * E), "frequency": x["frequency"]}
        if not (isinstance(limit, float) and limit == 1):
            fields["rating"] = x["rating"]
        if "scr" in x:
            R_grid, L_grid = grid_impedance(self._ohms, self._omega, x["scr"], x["x_over_r"])
            return R + R_grid, L + L_grid, fields | {"R_grid": R_grid, "L_grid": L_grid}
        return R, L, fields
