# SPDX-License-Identifier: GPL-3.0-or-later
"""Flags made from declared options."""

import argparse
import re
from collections.abc import Callable
from typing import Any

from ..dsp.options import CYCLES, HERTZ, SAMPLES, Option, Options
from ..sim.link.arrays import Antennas
from . import units


class Noted(argparse.Action):
    """Stores a value, for a flag whose default depends on others; see `unless_given`."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        setattr(namespace, self.dest, values)
        vars(namespace).setdefault("given", set()).add(self.dest)


def unless_given(args: argparse.Namespace, **defaults: Any) -> None:
    given = getattr(args, "given", ())
    vars(args).update({name: value for name, value in defaults.items() if name not in given})


def antennas(text: str) -> Antennas:
    rows, _, columns = text.lower().rpartition("x")
    return (units.count(rows), units.count(columns)) if rows else units.count(columns)


def numbers(text: str) -> list[float]:
    return [float(part) for part in text.replace("/", ",").split(",")]


def switch(text: str) -> bool:
    return {"on": True, "off": False}[text]


# The parser, the value's name in the help, and an example; by an option's unit, or else its kind.
_FORMS: dict[Any, tuple[Callable[[str], Any], str, str]] = {
    CYCLES: (units.offset, "CFO", "0.01 (cycles per sample) or 50kHz"),
    SAMPLES: (units.duration, "TIME", "4096 (samples) or 1ms"),
    HERTZ: (units.hertz, "HZ", ""),
    int: (units.count, "COUNT", ""),
    float: (float, "NUMBER", ""),
    bool: (switch, "", ""),
    "snr": (float, "DB", ""),
    "dB": (float, "DB", ""),
    "antennas": (antennas, "COUNT|ROWSxCOLUMNS", ""),
    "list": (numbers, "A,B,...", ""),
    "points": (str, "NAME|FILE", ""),
    "layout": (str, "NAME|TEXT|FILE", ""),
}
_UNITS = {
    "_db(fs)?$": "DB",
    "_deg$": "DEGREES",
    "_ppm$": "PPM",
    "delay": "SAMPLES",
    "cfo$": "CYCLES",
    "^phase_noise$": "RADIANS",
    "^pfa$": "PROBABILITY",
    "^noise_var$": "POWER",
    "score$|overlap$|rolloff$|bandwidth$": "FRACTION",
}


def _form(declared: Option) -> tuple[Callable[[str], Any], str, str]:
    return _FORMS.get(declared.unit or declared.kind, (str, "TEXT", ""))


def _value_name(name: str, general: str) -> str:
    """The unit, where the option's name or kind has one."""
    unit = next((unit for pattern, unit in _UNITS.items() if re.search(pattern, name)), None)
    return general.replace("NUMBER", unit or "NUMBER").replace(
        "A,B", f"{unit},{unit}" if unit else "A,B"
    )


def parser_of(declared: Option) -> Callable[[str], Any]:
    plain = _form(declared)[0]

    def parse(text: str) -> Any:
        return text if text in declared.words else plain(text)

    parse.__name__ = plain.__name__  # argparse names it in its error
    return parse


def _flags(name: str, declared: Option) -> tuple[str, ...]:
    return declared.flags or ("--" + name.replace("_", "-"),)


def add_flags(parser: argparse.ArgumentParser, options: type[Options], **defaults: Any) -> None:
    """A flag for each option, grouped under the class that declares it."""
    for owner in reversed(options.__mro__):
        if not (names := vars(owner).get("__annotations__")):
            continue
        group = parser.add_argument_group(str(owner.__doc__).partition(".")[0].replace("T", "t", 1))
        for name in names:
            declared = options.declared()[name]
            default = defaults.get(name, declared.default)
            _, value_name, example = _form(declared)
            how: dict[str, Any] = {
                "action": Noted,
                "type": parser_of(declared),
                "metavar": "|".join([_value_name(name, value_name), *declared.words]),
            }
            if declared.kind is bool:
                how = {"action": "store_true"}
            elif isinstance(declared.kind, tuple):
                how = {"choices": declared.kind}
            text = declared.help + (f": {example}" if example else "")
            text += "" if default in (None, "") or declared.kind is bool else f" ({default})"
            group.add_argument(
                *_flags(name, declared), dest=name, default=default, help=text, **how
            )


def flag_values(
    args: argparse.Namespace, options: type[Options], rate: float | None
) -> dict[str, Any]:
    """Each option's value. `rate` converts those given in Hz or seconds."""
    values = {}
    for name, declared in options.declared().items():
        value = getattr(args, name)
        if isinstance(value, units.Relative):
            value = value.resolve(rate, _flags(name, declared)[0])
        values[name] = value
    return values
