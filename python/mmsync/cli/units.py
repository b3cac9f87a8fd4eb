# SPDX-License-Identifier: GPL-3.0-or-later
"""Numbers with units, as flags take them."""

import argparse
import math
from dataclasses import dataclass

from ..dsp.units import PREFIXES, QUANTITY


def _split(text: str, units: tuple[str, ...], examples: str) -> tuple[float, str, str]:
    match = QUANTITY.fullmatch(text)
    if not match or match[3].lower() not in ("", *units) or not math.isfinite(float(match[1])):
        raise argparse.ArgumentTypeError(f"{text!r} is not a value such as {examples}")
    if match[2] == "m" and "hz" in units:
        raise argparse.ArgumentTypeError(f"in {text!r}, m would be milli; write M for mega")
    return float(match[1]) * PREFIXES[match[2]], match[2], match[3].lower()


def hertz(text: str) -> float:
    value, _, _ = _split(text, ("hz", "s/s", "sps"), "5e6 or 5MHz")
    if value <= 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not above 0")
    return value


@dataclass(frozen=True)
class Relative:
    """A value in samples or cycles per sample, or in seconds or Hz to convert by the rate."""

    value: float
    rate_power: int = 0

    def resolve(self, rate: float | None, flag: str) -> float:
        if self.rate_power and rate is None:
            raise ValueError(f"{flag} has a unit, so the sample rate is needed: give --rate")
        return self.value * (rate or 1.0) ** self.rate_power


def offset(text: str) -> Relative:
    value, prefix, unit = _split(text, ("hz",), "0.01 (cycles per sample) or 50kHz")
    if not (prefix or unit) and abs(value) > 0.5:
        raise argparse.ArgumentTypeError(
            f"{text} is over 0.5 cycles per sample; for Hz, write {text}Hz"
        )
    return Relative(value, -1 if prefix or unit else 0)


def duration(text: str) -> Relative:
    value, _, unit = _split(text, ("s",), "4096 (samples) or 1ms")
    return Relative(value, 1 if unit else 0)


def radians(text: str) -> float:
    value, _, unit = _split(text, ("rad", "deg"), "0.05 (radians) or 3deg")
    return math.radians(value) if unit == "deg" else value


def count(text: str) -> int:
    """A whole number, which may be written 1e6."""
    value, _, _ = _split(text, (), "1000")
    if not value.is_integer() or value < 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")
    return int(text) if text.isdecimal() else int(value)
