# SPDX-License-Identifier: GPL-3.0-or-later
"""Numbers with SI prefixes, to read and to show."""

import math
import re

PREFIXES = {
    "n": 1e-9,
    "u": 1e-6,
    "µ": 1e-6,
    "m": 1e-3,
    "": 1.0,
    "k": 1e3,
    "K": 1e3,
    "M": 1e6,
    "G": 1e9,
}
QUANTITY = re.compile(
    r"\s*([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*([kKMGmuµn]?)([A-Za-z/]*)\s*"
)


def prefixed(size: float, unit: str = "Hz") -> tuple[float, str]:
    """The largest scale, of 1 to 1e9, that leaves `size` at 1 or more; and its unit."""
    prefix = next((each for each in "GMk" if abs(size) >= PREFIXES[each]), "")
    return PREFIXES[prefix], prefix + unit


def si_text(value: float, unit: str = "Hz", form: str = ".6g") -> str:
    scale, unit = prefixed(value, unit)
    return f"{value / scale:{form}} {unit}"


def places_for(error: float) -> int:
    """The decimal places that a value with this error bar deserves."""
    return min(max(1 - math.floor(math.log10(error)), 0), 9) if error > 0 else 6


def with_error(value: float, error: float) -> str:
    places = places_for(error)
    return f"{value:+.{places}f} ± {error:.{places}f}"


def hertz_with_error(value: float, error: float) -> str:
    scale, unit = prefixed(max(abs(value), error))
    return f"{with_error(value / scale, error / scale)} {unit}"


def snr_text(snr: float, error: float, unit: str = "") -> str:
    """An unbiased SNR can fall below zero, where decibels have no meaning."""
    if snr <= error:
        return "in the noise"
    return f"{10 * math.log10(snr):.2f} ± {10 / math.log(10) * error / snr:.2f}{unit}"
