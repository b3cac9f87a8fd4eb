# SPDX-License-Identifier: GPL-3.0-or-later
"""The rate, carrier and time that a file of arrays states for one of them."""

import re
from itertools import pairwise
from pathlib import Path

from ...dsp.checks import positive_number
from ...dsp.notices import warn
from ..clock import Mark
from ..files import reading
from .variables import Variable

_RATE_NAMES = ("sample_rate", "samp_rate", "samplerate", "sampling_rate", "fs", "rate")
_CARRIER_NAMES = (
    "center_freq",
    "center_frequency",
    "centre_frequency",
    "carrier",
    "fc",
    "inputcenter",
)
_LEAST_HERTZ = 1e3  # a smaller number is a code rate, normalised, or in MHz
_LEAST_SIGNAL = 32  # values; a smaller array is one more setting

Place = tuple[str, ...]  # groups, structs or cells, from the file's top down


def _place(name: str) -> Place:
    return tuple(re.split(r"[.{]", name))


def _owner(place: Place, signals: list[Place]) -> Place:
    """The nearest array, or group with an array in it, above a scalar. It describes those alone."""
    above = (place[:depth] for depth in range(len(place) - 1, 0, -1))
    return next((each for each in above if any(s[: len(each)] == each for s in signals)), ())


def _hertz(
    path: Path, found: dict[str, Variable], chosen: Variable, names: tuple[str, ...], flag: str
) -> float | None:
    ours = _place(chosen.name)
    signals = [ours, *(_place(x.name) for x in found.values() if x.size >= _LEAST_SIGNAL)]
    ranked: dict[tuple[int, int, int], dict[float, str]] = {}  # the nearest owner first
    small, foreign = [], []
    for key, variable in found.items():
        place = _place(key)
        if place[-1].lower() not in names or variable.size != 1 or variable.is_complex:
            continue
        owner, value = _owner(place, signals), variable.load().item()
        # A link's ends share their carrier, so a bare array may take that of a struct.
        if names is _CARRIER_NAMES and "." not in chosen.name and ".".join(owner) not in found:
            owner = ()
        if ours[: len(owner)] != owner:
            foreign.append(f"{key} belongs to another array")
        elif value and positive_number(f"the variable {key}", value) >= _LEAST_HERTZ:
            rank = -len(owner), len(place), names.index(place[-1].lower())
            ranked.setdefault(rank, {})[float(value)] = key
        elif value:
            small.append(f"{key} = {value:g} is too small to be in Hz")
    best = ranked[min(ranked)] if ranked else {}
    if len(best) == 1:
        return next(iter(best))
    if doubts := [f"{' and '.join(best.values())} disagree"] if best else small or foreign:
        warn(f"{path}: {doubts[0]}, so it is left out; give {flag}")
    return None


def stated_mark(path: Path, found: dict[str, Variable], chosen: Variable) -> Mark:
    rate = _hertz(path, found, chosen, _RATE_NAMES, "--rate")
    if not rate and (step := found.get("XDelta")) and step.size == 1:  # Keysight's 89600
        rate = float(f"{1 / positive_number('XDelta', step.load().item()):.12g}")
    return Mark(0, rate, _hertz(path, found, chosen, _CARRIER_NAMES, "--carrier"))


def digital_rf_marks(path: Path, found: dict[str, Variable]) -> list[Mark]:
    """A Digital RF file lists each unbroken block by its sample since 1970, and by its row."""
    if not {"rf_data", "rf_data_index"} <= set(found):
        return []
    with reading(path, "a Digital RF file"):
        numerator, denominator = (
            int(found[f"rf_data.sample_rate_{part}"].load().item())
            for part in ("numerator", "denominator")
        )
        blocks = found["rf_data_index"].load().tolist()
        seconds, rest = divmod(blocks[0][0] * denominator, numerator)
    marks = [Mark(0, numerator / denominator, time=(seconds, rest / numerator))]
    for (sample, row), (next_sample, next_row) in pairwise(blocks):
        marks.append(Mark(next_row, lost=max(next_sample - sample - (next_row - row), -1)))
    return marks
