"""Things that are costly to build, kept by the object that they derive from."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

T = TypeVar("T")


class Deriving:
    @cached_property
    def _derived(self) -> dict[object, Any]:
        return {}

    def derived(self, key: object, build: Callable[[], T]) -> T:
        """Build something at its first use, and keep it for as long as this object lives."""
        if key not in self._derived:
            self._derived[key] = build()
        return self._derived[key]
