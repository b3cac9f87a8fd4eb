# SPDX-License-Identifier: GPL-3.0-or-later
"""How an option is declared: once, with its default, check, unit and help."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, TypeVar

from .checks import one_of, real_number, whole_number

CYCLES, SAMPLES, HERTZ = "cycles per sample", "samples", "Hz"

Self = TypeVar("Self", bound="Keywords")


@dataclass(frozen=True)
class Option:
    """`kind` is int, float, bool, a tuple of choices, or a name for what the owner checks."""

    default: Any
    kind: Any
    help: str
    low: float = -math.inf
    high: float = math.inf
    unit: str = ""
    words: tuple[str, ...] = ()  # allowed in place of a number, such as "auto"
    flags: tuple[str, ...] = ()  # where they are not just the name
    may_be_function: bool = False

    def checked(self, name: str, value: Any) -> Any:
        is_word = isinstance(value, str) and value in self.words
        is_function = self.may_be_function and callable(value)
        if is_word or is_function or (value is None and self.default is None):
            return value
        if isinstance(self.kind, tuple):
            return one_of(name, value, *self.kind)
        if self.kind is bool and isinstance(value, str):  # "False" would be true
            raise ValueError(f"{name} must be True or False, not {value!r}")
        if self.kind not in (int, float):
            return value
        remarks = ", ".join(filter(None, [self.unit, *(f'or "{word}"' for word in self.words)]))
        check: Callable[..., Any] = whole_number if self.kind is int else real_number
        return check(f"{name} ({remarks})" if remarks else name, value, self.low, self.high)


def option(*declaration: Any, **details: Any) -> Any:
    """A dataclass field, from the arguments of `Option`."""
    declared = Option(*declaration, **details)
    return field(default=declared.default, metadata={"option": declared})


@dataclass(frozen=True)
class Keywords:
    @classmethod
    def among(cls: type[Self], values: Mapping[str, Any]) -> Self:
        """From those values that name a field; a public function passes its `locals()`."""
        return cls(**{each.name: values[each.name] for each in fields(cls) if each.name in values})


@dataclass(frozen=True)
class Options(Keywords):
    """A set of declared options, checked when it is made."""

    @classmethod
    def declared(cls) -> dict[str, Option]:
        return {each.name: each.metadata["option"] for each in fields(cls)}

    def __post_init__(self) -> None:
        for name, declared in self.declared().items():
            object.__setattr__(self, name, declared.checked(name, getattr(self, name)))
