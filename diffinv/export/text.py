"""Users' names as C identifiers and comments, in ASCII, with no way to become code."""

from __future__ import annotations

import re
import textwrap
import unicodedata
from collections.abc import Iterator

WIDTH = 100
_SPELLED = str.maketrans({"·": "*", "²": "^2", "³": "^3", "Ω": "ohm", "°": "deg", "−": "-"})
_MATH = """sqrt floor sin cos exp expm1 tanh fabs rint log log1p atan2 asin erf pow fmod ldexp fma
    tan sinh cosh asinh atanh acos atan hypot trunc ceil copysign fmin fmax erfc"""
_RESERVED = """auto break case char const continue default do double else enum extern float for goto
    if inline int long register restrict return short signed sizeof static struct switch typedef
    union unsigned void volatile while alignas alignof asm bool constexpr false nullptr
    static_assert thread_local true typeof typeof_unqual and and_eq bitand bitor catch class compl
    const_cast decltype delete dynamic_cast explicit export friend mutable namespace new noexcept
    not not_eq operator or or_eq private protected public reinterpret_cast static_cast template this
    throw try typeid typename using virtual xor xor_eq concept requires complex imaginary I errno
    assert stdin stdout stderr linux unix i386 math_errhandling near far small"""


class Identifiers:
    """Hands out names that differ from each other, and from those that C and its headers take."""

    def __init__(self, *taken: str) -> None:
        functions = (name + suffix for name in _MATH.split() for suffix in ("", "f"))
        self._taken = {*_RESERVED.split(), *functions, *taken}
        self._repeats: dict[str, int] = {}

    def __iter__(self) -> Iterator[str]:
        return iter(self._taken)

    def new(self, wish: str) -> str:
        name = re.sub("[^A-Za-z0-9]+", "_", _ascii(wish)).strip("_")[:48] or "value"
        if name[0].isdigit():
            name = f"x{name}"
        if re.match("M_|[A-Z][A-Z0-9_]{2,}", name):
            name = name.lower()  # it might be a macro
        if name.endswith("_t"):  # or a type
            name += "_"
        chosen = name
        while chosen in self._taken:
            self._repeats[name] = self._repeats.get(name, 1) + 1
            chosen = f"{name.rstrip('_')}_{self._repeats[name]}"
        self._taken.add(chosen)
        return chosen


def _ascii(text: str) -> str:
    def spelled(character: str) -> str:
        greek = re.fullmatch(r"GREEK \w+ LETTER (\w+)", unicodedata.name(character, ""))
        if greek:
            return greek[1].lower()
        return "" if unicodedata.combining(character) else f"<U+{ord(character):04X}>"

    plain = unicodedata.normalize("NFKD", text.translate(_SPELLED))
    return re.sub("[^ -~]", lambda match: spelled(match[0]), re.sub(r"\s", " ", plain))


def inert(text: str) -> str:
    """One line that can neither end a comment, nor open one, nor join the next line."""
    text = re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", _ascii(text))
    return text.replace("\\", "<U+005C>")


def words_in(code: str) -> set[str]:
    """The identifiers that some C reads, apart from members and comments."""
    return set(re.findall(r"(?<![\w.])(?<!->)\w+", re.sub(r"(?s)/\*.*?\*/", "", code)))


def comment(text: str) -> str:
    return f"/* {inert(text)} */"


def block_comment(*paragraphs: str) -> str:
    """A paragraph that starts with a space is indented, and follows the last one closely."""
    lines: list[str] = []
    for paragraph in paragraphs:
        indent = " " * (len(paragraph) - len(paragraph.lstrip()))
        lines += [""] * bool(lines and not indent)
        lines += textwrap.wrap(inert(paragraph), WIDTH - 4, subsequent_indent=2 * indent)
    return "\n".join([f"/* {lines[0]}", *(f" * {line}".rstrip() for line in lines[1:]), " */"])
