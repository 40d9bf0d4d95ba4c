"""Units in column headers."""

from __future__ import annotations

import math
import re
import unicodedata
from typing import Any, NamedTuple


class Scale(NamedTuple):
    """Multiply, then divide: 1.5/1000 is the same float as 0.0015, which 1.5·0.001 need not be."""

    times: float = 1.0
    over: float = 1.0

    def to_si(self, values: Any) -> Any:
        return values if self == (1.0, 1.0) else values * self.times / self.over

    def from_si(self, values: Any) -> Any:
        return values if self == (1.0, 1.0) else values * self.over / self.times


_PREFIXES = {
    "": Scale(),
    "G": Scale(1e9),
    "M": Scale(1e6),
    "k": Scale(1e3),
    "m": Scale(1, 1e3),
    "u": Scale(1, 1e6),
    "n": Scale(1, 1e9),
    "p": Scale(1, 1e12),
}


def _prefixed(symbols: str, prefixes: str) -> dict[str, Scale]:
    return {p + symbol: _PREFIXES[p] for symbol in symbols.split() for p in ["", *prefixes]}


# By the first word of a unit as messages give it. Each has only the prefixes that make sense, so
# that a header in capitals is seldom in doubt.
_SPELLINGS = {
    "ohms": _prefixed("Ω ohm Ohm ohms Ohms", "mkMu"),
    "henries": _prefixed("H henry henries", "mun"),
    "farads": _prefixed("F farad farads", "munp"),
    "volts": _prefixed("V Vrms volt volts", "mk"),
    "amperes": _prefixed("A Arms amp amps ampere amperes", "mk"),
    "hertz": _prefixed("Hz hertz", "mk") | {"rad/s": Scale(1, 2 * math.pi)},
    "W": _prefixed("W watt watts", "mkMG"),
    "var": _prefixed("var", "kMG"),
    "volt-amperes": _prefixed("VA", "kMG"),
    "seconds": _prefixed("s sec seconds", "mun") | {"min": Scale(60), "h": Scale(3600)},
    "degrees": _prefixed("° deg degrees", "") | {"rad": Scale(180, math.pi)},
    "per unit": _prefixed("pu p.u.", "") | {"%": Scale(1, 100)},
    "percent": _prefixed("% percent", "") | {"pu": Scale(100)},
    "hertz per second": _prefixed("Hz/s", "m"),
    "1/s": _prefixed("1/s /s s-1 s^-1", "") | {"1/ms": Scale(1e3)},
    "rad/s": _prefixed("rad/s 1/s", "k") | {"Hz": Scale(2 * math.pi)},
    "rad/(s·W)": {"rad/sW": Scale(), "rad/Ws": Scale(), "rad/skW": Scale(1, 1e3)}
    | {"Hz/W": Scale(2 * math.pi), "Hz/kW": Scale(2 * math.pi, 1e3)},
    "V/var": {"V/var": Scale(), "V/kvar": Scale(1, 1e3), "mV/var": Scale(1, 1e3)},
}
_ALL = {name.lower() for names in _SPELLINGS.values() for name in names}
NO_UNIT = ("", "-", "–", "—")


def _tidy(unit: str) -> str:
    text = unicodedata.normalize("NFKC", unit).replace("−", "-")
    text = re.sub(r"[\s·⋅*()\[\]]", "", re.sub("[μΜ]", "u", text))
    above, slash, below = text.partition("/")
    return above + slash + below.replace("/", "")


def _spellings(wanted: str) -> dict[str, Scale]:
    starts = [name for name in _SPELLINGS if re.match(rf"{re.escape(name)}($|[ ,])", wanted)]
    return (_SPELLINGS[max(starts, key=len)] if starts else {}) | {_tidy(wanted): Scale()}


def is_unit(text: str) -> bool:
    return _tidy(text).lower() in _ALL


def scale_of(written: str, wanted: str) -> Scale:
    """What turns a number in the unit `written` into one in `wanted`."""
    tidy, known = _tidy(written), _spellings(wanted)
    if tidy in NO_UNIT or tidy in known:
        return known.get(tidy, Scale())
    close = {scale: name for name, scale in known.items() if name.lower() == tidy.lower()}
    if len(close) == 1:
        return next(iter(close))
    if close:
        raise ValueError(f"the unit {written!r} could be {' or '.join(close.values())}; write one")
    usable = ", ".join([*{scale: name for name, scale in reversed(known.items())}.values()][::-1])
    remedy = f"use one of {usable}" if wanted else "remove it"
    raise ValueError(f"the unit {written!r} cannot be converted to {wanted or 'none'}; {remedy}")


def split_unit(header: str) -> tuple[str, str]:
    """'L (mH)' as ('L', 'mH'); the unit is empty if the header has no brackets."""
    text = unicodedata.normalize("NFKC", header).strip()
    found = re.fullmatch(r"([^(\[{]+)[(\[{](.*)[)\]}]", text, re.DOTALL)
    return (found[1].strip(), found[2].strip()) if found else (text, "")


def key_of(name: str) -> str:
    """A name without its letter case, spacing and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).lower())
