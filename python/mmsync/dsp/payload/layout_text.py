# SPDX-License-Identifier: GPL-3.0-or-later
"""Layouts from names, and from text such as block=16,pilots=0:1."""

import inspect
import re
from typing import Any

from .layout import Layout
from .standards.names import STANDARDS

_FIELDS = tuple(inspect.signature(Layout).parameters)
_PLAIN = Layout()
_LISTS = "data", "pilots", "pilot_values"
_RANGE = re.compile(r"([-+]?\d{1,6})\s*:\s*([-+]?\d{1,6})(?:\s*:\s*([1-9]\d*))?")


def _number(name: str, text: str) -> complex:
    try:
        number = complex(re.sub(r"\s", "", text).replace("i", "j"))
    except ValueError:
        raise ValueError(f"in the layout's {name}, {text!r} is not a number") from None
    return number if number.imag else number.real


def _numbers(name: str, value: Any) -> Any:
    """Text may be a complex number, or first:last with both ends and perhaps :step."""
    if isinstance(value, str):
        span = _RANGE.fullmatch(value.strip())
        if not span:
            return _number(name, value)
        if int(span[2]) < int(span[1]):
            raise ValueError(f"in the layout's {name}, {value} runs backwards")
        return range(int(span[1]), int(span[2]) + 1, int(span[3] or 1))
    if not isinstance(value, list):
        return value
    parts = [_numbers(name, each) for each in value]
    return [each for part in parts for each in (part if isinstance(part, range) else [part])]


def layout_from(fields: dict[str, Any]) -> Layout:
    if unknown := [name for name in fields if name not in _FIELDS]:
        raise ValueError(f"a layout has no field {unknown[0]!r}; it takes {', '.join(_FIELDS)}")
    is_named = isinstance(fields.get("header_constellation"), str)
    return Layout(
        **{
            name: value if is_named and name == "header_constellation" else _numbers(name, value)
            for name, value in fields.items()
        }
    )


def each_once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    names = [name for name, _ in pairs]
    if twice := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"the layout gives {twice[0]} twice")
    return dict(pairs)


def _typed_fields(text: str) -> dict[str, Any]:
    """A list goes on up to the next name."""
    _, *parts = re.split(r"(?:^|,)\s*(\w+)\s*=", text)
    return each_once(
        [
            (name, re.split("[,/]", value) if name in _LISTS else value.strip())
            for name, value in zip(map(str.lower, parts[::2]), parts[1::2], strict=True)
        ]
    )


def is_typed_layout(text: str) -> bool:
    return text.lower() in STANDARDS or bool(re.match(r"\s*\w+\s*=", text))


def layout_of(given: Any) -> Layout:
    if given is None or isinstance(given, Layout):
        return given or _PLAIN
    if not (isinstance(given, str) and is_typed_layout(given)):
        raise ValueError(
            f"layout must be a Layout, {', '.join(STANDARDS)}, text such as block=16,pilots=0, or "
            f"a JSON file that read_layout can open; not {given!r}"
        )
    return layout_from(_typed_fields(given)) if "=" in given else STANDARDS[given.lower()]()
