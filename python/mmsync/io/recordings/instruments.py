# SPDX-License-Identifier: GPL-3.0-or-later
"""What signal analysers state above the samples that they export as text."""

import re

import numpy as np

from ..clock import Mark
from ..columns import Numbers


def _stated(title: str, key: str) -> float | None:
    line = re.search(
        rf'(?im)^"?(?:{key})"?\s*[;,\t]\s*"?(\d[\d.,]*?\d*(?:e[+-]?\d+)?)"?[;,\s]*$', title
    )
    return (line and float(line[1].replace(",", "."))) or None


def as_exported(title: str, numbers: Numbers) -> tuple[Numbers, Mark]:
    """By Rohde & Schwarz, whose columns are named I and Q even if polar, and Keysight's 89600."""
    if re.search(r"(?im)^format\s*[;,]\s*polar", title):
        numbers = numbers._replace(values=numbers.values.real * np.exp(1j * numbers.values.imag))
    step = _stated(title, "XDelta")
    rate = (
        numbers.rate or _stated(title, r"Ch1_Clock\[Hz\]") or (step and float(f"{1 / step:.12g}"))
    )
    return numbers, Mark(0, rate, _stated(title, r"Ch1_CenterFrequency\[Hz\]|InputCenter"))
