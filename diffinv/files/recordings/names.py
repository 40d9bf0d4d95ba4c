"""What a channel measures, as far as its name, unit and phase field tell."""

from __future__ import annotations

import functools
import itertools
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np

from diffinv.files.recordings.record import Channel, Quantity
from diffinv.files.units import is_unit, split_unit

Kind = Literal["phase", "line", "positive", "negative", "neutral", "unknown"]


class Role(NamedTuple):
    quantity: Quantity
    kind: Kind = "unknown"
    place: int = 0  # a, b, c; or ab, bc, ca
    sign: int = 1  # −1 for ba, cb and ac
    stem: str = ""  # what is left of the name, which the channels of one bus share
    letters: str = ""  # the alphabet of its phase


_LONGEST = 200  # characters of a name that are looked at
_LOOKALIKES = str.maketrans("авсо", "abco")
_ALPHABETS = ("abc", "123", "rst", "ryb")
_VOLTS = {"": 1.0, "k": 1e3, "к": 1e3, "m": 1e-3}
_VOLT_UNIT = re.compile(
    r"(k|к|m|)(?:ilo)? ?(?:v|в|volts?)(?:[ _(/].*|rms|ac|pk|peak|ln|ll|pri|sec)?"
)
_PER_UNIT = {"pu": 1.0, "p.u.": 1.0, "p.u": 1.0, "%": 0.01}
_DEGREES = re.compile(r"°|º|deg(rees?)?\.?|grad|град\.?|度")
_RADIANS = re.compile(r"rad(ians?|s)?")


def _word(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![a-z])(?:{pattern})(?![a-z])")


_ANGLE = _word(r"[vu]?ang(les?)?|v?phi|theta|winkel|deg(rees)?|rad(ians)?|phase(?= ?$)")
_RECTANGULAR = _word(r"re(?:al)?|im(?:ag(?:inary)?)?")
_MAGNITUDE = _word(r"mag(nitudes?)?|rms|amplitude|abs")
_FREQUENCY = re.compile(r"freq|frecuencia|частот|频率|^(f|hz|fr|df|f ?[56]0)$|^f |\bf$")
_DEVIATION = re.compile(r"dev|offset|delta|error|^df$")
_VOLTAGE = re.compile(
    r"volt|spannung|tensi[oó]n|tensão|напряж|电压|(?<![a-z])[uv](rms|mag|m)?(?![a-z])"
)
_CURRENT = _word(r"current|amps?|i ?l?[abcn0-3]?n?|c[123]|power|[pq]")
_OTHER = _word(
    r"rocof|d ?fr?(eq)? ?/? ?dt|dfreq|rate|thd\w*|harm\w*|unbalance|flicker|v? ?dc|batt\w*|"
    r"ref|setpoint|status|quality|flags?|nominal|base"
)
_U = r"(?<![a-z])(?:[uv]|volt(?:age)?s?)[ -]?(?:rms ?)?"
_SEQUENCES: dict[Kind, re.Pattern[str]] = {
    "neutral": re.compile(
        rf"zero|neutral(?<!to neutral)|residual|零序|{_U}(?:[0o]|n[eg]?|e|en|g|res|rsd)(?![a-z0-9])"
    ),
    "negative": re.compile(rf"negative|负序|(?<![a-z])[uv]?neg(?![a-z])|{_U}-$"),
    "positive": re.compile(rf"positive|正序|(?<![a-z])[uv]?pos(?![a-z])|{_U}\+"),
}
_LINE = re.compile(
    rf"(?:{_U}|(?<![a-z0-9])(?=l ?\d|(?:ab|bc|ca)\b))(?:l ?)?"
    r"(?:([abcrsty])-?([abcrsty])(?![a-z])|([123])(?:[ -]?l ?|-)?([123])(?![0-9]))"
)
_PHASES = [
    re.compile(rf"{lead}(?:([abcrst])(?:[ -]?[neg])?(?![a-z])|([123])(?![0-9])(?:[ -]?[neg]\b)?)")
    for lead in (rf"{_U}(?:l|ph|)[ -]?", r"(?<![a-z])(?:phase|fase|ph|l)[ -]?")
] + [re.compile(r"(?<![a-z0-9])([abc])(?:-?[ng])?(?![a-z0-9])()")]


def name_and_unit(header: str) -> tuple[str, str]:
    """A header's name and its unit, which is in brackets or is its last word."""
    name, unit = split_unit(header[:_LONGEST])
    found = re.fullmatch(r"(.+?)[\s_/]+([^\s_]+)", name)
    if unit or not found or not is_unit(found[2]):
        return name, unit
    # The last word of V_a or U_S is a phase, but that of i_d_A or time_s a unit.
    letter, before = found[2].lower(), found[1].lower()
    is_phase = (letter == "a" and before[-1] not in "dq") or (letter == "s" and before[-1] in "uv")
    return (name, "") if is_phase or letter in ("f", "h") else (found[1], found[2])


def volts_in(unit: str) -> float | None:
    """How many volts, or per unit, one of a unit of voltage is."""
    found = _VOLT_UNIT.fullmatch(unit := unit.strip().lower())
    return _VOLTS[found[1]] if found else _PER_UNIT.get(unit)


def is_per_unit(unit: str) -> bool:
    return unit.strip().lower() in _PER_UNIT


def radians_in(unit: str) -> float | None:
    unit = unit.strip().lower()
    return (
        0.017453292519943295
        if _DEGREES.fullmatch(unit)
        else 1.0
        if _RADIANS.fullmatch(unit)
        else None
    )


def is_deviation(channel: Channel) -> bool:
    return bool(_DEVIATION.search(_plain(channel)))


def _plain(channel: Channel) -> str:
    """In lower case, with single spaces between the words and without the unit."""
    name = unicodedata.normalize("NFKC", channel.name[:_LONGEST])
    if channel.unit:
        name = re.sub(rf"[\s_/(\[{{]+{re.escape(channel.unit)}[)\]}}]?\s*$", "", name) or name
    name = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Z0-9])(?=[A-Z][a-z]{2})", " ", name).lower()
    name = re.sub(r"(?<=\d)(mag|ang)", r" \1", re.sub(r"[^\w+/-]+|_+", " ", name))
    name = re.sub(r"(?<=[uv]) ?[авсо]{1,2}(?![а-я])", lambda m: m[0].translate(_LOOKALIKES), name)
    return " ".join(name.split())


def polar(channels: Sequence[Channel]) -> list[Channel]:
    """With each phasor's real and imaginary part replaced by its magnitude and angle."""
    parts: dict[str, dict[bool, Channel]] = {}
    for channel in channels:
        stem, count = _RECTANGULAR.subn("", name := _plain(channel))
        if count == 1:
            is_real = any(word.startswith("r") for word in _RECTANGULAR.findall(name))
            parts.setdefault(" ".join(stem.split()), {})[is_real] = channel
    replaced = {}
    for stem, pair in parts.items():
        if len(pair) == 2:
            real, imaginary = pair[True], pair[False]

            def of(function: Any, a: Channel = real, b: Channel = imaginary) -> Any:
                return functools.cache(lambda: function(a.load() + 1j * b.load()))

            replaced[real] = replace(real, name=f"{stem} magnitude", load=of(abs))
            replaced[imaginary] = replace(real, name=f"{stem} angle", unit="rad", load=of(np.angle))
    return [replaced.get(channel, channel) for channel in channels]


def roles_of(channels: Sequence[Channel]) -> list[Role]:
    names = [_plain(channel) for channel in channels]
    present = set(names)
    roles = []
    for channel, name in zip(channels, names, strict=True):
        # Of VA_M beside VA_A, or VAM beside VAA, the last letter tells the part of a phasor.
        if name[-1:] in ("m", "a") and {name[:-1] + "m", name[:-1] + "a"} <= present:
            name = name[:-1].strip() + (" mag" if name[-1] == "m" else " angle")
        roles.append(_role(channel, name))
    for texts in ([channel.phase.strip().lower() for channel in channels], names):
        _mark_triples(texts, roles)
    # V1 is a phase beside V3, and the positive sequence without it.
    thirds = {r.stem for r in roles if (r.kind, r.letters, r.place) == ("phase", "123", 2)}
    for i, (role, name) in enumerate(zip(roles, names, strict=True)):
        numbered = (role.kind, role.letters) == ("phase", "123") and role.stem not in thirds
        if numbered and re.search(rf"{_U}[12]", name):
            roles[i] = role._replace(kind="negative" if role.place else "positive", place=0)
    return roles


def _mark_triples(texts: list[str], roles: list[Role]) -> None:
    """Voltages named alike but for a letter that runs through a, b and c are three phases."""
    found: dict[str, dict[str, int]] = {}
    for i, (text, role) in enumerate(zip(texts, roles, strict=True)):
        for mark in re.finditer("[abcrsty]", text if role.quantity == "voltage" else ""):
            stem = f"{text[: mark.start()]}*{text[mark.end() :]}"
            found.setdefault(stem, {})[mark[0]] = i
    for (stem, members), letters in itertools.product(found.items(), ("abc", "rst", "ryb")):
        if members.keys() >= set(letters):
            three = [roles[members[letter]] for letter in letters]
            known = {(role.kind, role.letters) for role in three}
            # Ua_A, Ua_B and Ua_C are one phase of three buses.
            if len(known) > 1 or three[0].kind == "unknown" or three[0].letters == "123":
                for place, letter in enumerate(letters):
                    roles[members[letter]] = Role("voltage", "phase", place, 1, stem, letters)


def _role(channel: Channel, name: str) -> Role:
    unit = channel.unit.strip().lower()
    in_volts = volts_in(unit) is not None and not is_per_unit(unit)
    if _OTHER.search(name) or unit.endswith("/s") != (unit == "rad/s"):
        return Role("other")
    if unit in ("hz", "mhz", "hertz", "гц") or (not in_volts and _FREQUENCY.search(name)):
        return Role("frequency", stem=name)
    is_angle = radians_in(unit) is not None or (not in_volts and bool(_ANGLE.search(name)))
    if _CURRENT.search(name) and not in_volts and not re.search(_U, name):
        return Role("other")
    bare = " ".join(_MAGNITUDE.sub(" ", _ANGLE.sub(" ", name) if is_angle else name).split())
    role = _conductor(bare, channel.phase)
    if is_angle:
        return role._replace(quantity="angle")
    named = _VOLTAGE.search(name) or (role.kind != "unknown" and re.search(_U, name))
    named = named or re.fullmatch(r"(l ?[123] )?mag(nitude)?", name)
    other_unit = volts_in(unit) is None and (is_unit(unit) or unit in ("а", "ка"))
    return role if in_volts or (named and not other_unit) else Role("other")


def _conductor(name: str, field: str) -> Role:
    def without(found: re.Match[str]) -> str:
        rest = f"{name[: found.start()]} {name[found.end() :]}"
        return " ".join(
            _word(r"[uv](rms|mag|m)?|volt(age)?s?|phase|seq(uence)?").sub("", rest).split()
        )

    for kind, pattern in _SEQUENCES.items():
        if found := pattern.search(name):
            return Role("voltage", kind, stem=without(found))
    field = field.strip().lower().translate(_LOOKALIKES)
    # Some recorders number every channel in the phase field, so a name outranks it.
    for text in (name, f"v {field}" if re.fullmatch(r"l?[a-z]{1,2}|l[123].{0,3}", field) else ""):
        for pattern in (_LINE, *_PHASES):
            found = pattern.search(text)
            ends = [end for end in found.groups() if end] if found else []
            letters = next((a for a in _ALPHABETS if ends and set(ends) <= set(a)), "")
            if found and letters and len(set(ends)) == len(ends):
                stem = without(found) if text is name else ""
                first, last = letters.index(ends[0]), letters.index(ends[-1])
                if len(ends) == 1:
                    return Role("voltage", "phase", first, 1, stem, letters)
                forward = (last - first) % 3 == 1
                index, sign = (first, 1) if forward else (last, -1)
                return Role("voltage", "line", index, sign, stem, letters)
    kind = (
        "neutral"
        if field in ("n", "g", "e", "0", "ng")
        else "positive"
        if field == "+"
        else "unknown"
    )
    return Role("voltage", kind, stem=without(re.match("", name)))  # type: ignore[arg-type]
