"""A frozen dataclass whose fields can be computed when they are first read."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, Self, TypeVar

from diffinv.values import outside_compiled_graphs

_Class = TypeVar("_Class", bound=type)
_SOURCE = "_source"


class _Stored:
    """It gives `Deferrable` the real `__dict__`."""


_stored = vars(_Stored)["__dict__"].__get__


class Deferrable(_Stored):
    """Decorate a subclass with `deferrable`. `vars`, copies and pickles see every field."""

    @classmethod
    def deferred(cls, source: Callable[[str], Any]) -> Self:
        instance = object.__new__(cls)
        object.__setattr__(instance, _SOURCE, source)
        return instance

    @property
    def __dict__(self) -> dict[str, Any]:  # type: ignore[override]
        stored: dict[str, Any] = _stored(self)
        if _SOURCE in stored:
            for field in dataclasses.fields(self):  # type: ignore[arg-type]
                getattr(self, field.name)
            stored.pop(_SOURCE, None)
        return stored

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)


class _Field:
    """Like `cached_property`, it is passed over once the instance has the attribute."""

    def __init__(self, field: dataclasses.Field[Any]) -> None:
        self.name, self.default = field.name, field.default

    @outside_compiled_graphs
    def __get__(self, instance: Deferrable | None, owner: type | None = None) -> Any:
        stored = {} if instance is None else _stored(instance)
        if (source := stored.get(_SOURCE)) is not None:
            return stored.setdefault(self.name, source(self.name))
        if (value := stored.get(self.name, self.default)) is dataclasses.MISSING:
            raise AttributeError(self.name)
        return value


def deferrable(cls: _Class) -> _Class:
    for field in dataclasses.fields(cls):
        setattr(cls, field.name, _Field(field))
    return cls
