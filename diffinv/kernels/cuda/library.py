"""What NVIDIA's two C libraries share: every function returns a status, zero for success."""

from __future__ import annotations

import ctypes
from collections.abc import Mapping, Sequence
from typing import Any


class Library:
    """Calls functions by name, with their arguments checked against `prototypes`."""

    def __init__(self, path: str, prototypes: Mapping[str, Sequence[Any]]) -> None:
        self.library, self._prototypes = ctypes.CDLL(path), prototypes

    def call(self, name: str, *arguments: Any) -> None:
        function = getattr(self.library, name)
        if function.argtypes is None:
            function.argtypes = self._prototypes[name]
        if status := function(*arguments):
            raise RuntimeError(f"{name} failed: {self.explain(status)}")

    def result(self, name: str, *arguments: Any) -> Any:
        """For a function that answers through its first argument."""
        answer = self._prototypes[name][0]._type_()
        self.call(name, ctypes.byref(answer), *arguments)
        return answer.value

    def explain(self, status: int) -> str:
        raise NotImplementedError
