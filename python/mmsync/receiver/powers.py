# SPDX-License-Identifier: GPL-3.0-or-later
"""The records of a log of power readings."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..dsp.beams.sweeps.gains import find_paths
from ..dsp.beams.sweeps.sweep import Sweep
from ..dsp.beams.tracking.labels import Labels
from ..dsp.checks import FloatArray
from ..dsp.notices import RepeatedNotices, collecting, warn
from ..io.reports.records import Record, records_of
from ..io.reports.sweeps import Offer, path_columns
from .settings import SweepSettings


def amplitudes_of(powers: FloatArray, floor: float | None) -> tuple[FloatArray, float]:
    """Of readings and their floor in dB. A floor of 0 still marks them as a radio's RSSI."""
    if floor is not None and not floor < np.nanmax(powers):
        raise ValueError(
            f"no reading is above the floor of {floor:g} dB; the highest is {np.nanmax(powers):g}"
        )
    return 10 ** (powers / 20), 0.0 if floor is None else 10 ** (floor / 20)


def power_records(
    powers: FloatArray, floor: float | None, sweep: Sweep, settings: SweepSettings, offer: Offer
) -> Iterator[Record]:
    """powers: (sweeps, frames) in dB. A sweep without a path gets a warning, and no record."""
    beams = {"rx": sweep.rx, "combiners": sweep.combiners}
    beams |= {"tx": sweep.tx, "precoders": sweep.precoders} if sweep.has_tx else {}
    amplitudes, lowest = amplitudes_of(powers, floor)
    repeats, labels, empty = RepeatedNotices(), Labels(sweep), 0
    for number, readings in enumerate(amplitudes):
        with collecting() as notices:
            try:
                # As complex numbers, they are not suspected of being dB.
                found = find_paths(readings + 0j, **beams, paths=settings.paths, floor=lowest)
            except ValueError as error:  # too many are missed, or at the floor
                found = None
                notices.append(str(error))
        warn(*repeats.few_of(f"sweep {number}", notices))
        empty += not found
        if found:
            found = replace(found, track=labels(found._points)) if settings.track else found
            place = {"sweep": number, "start": number * sweep.frames, "length": sweep.frames}
            yield from records_of(path_columns(found, place, found.flags, offer))
    warn(*[f"{empty} of {len(powers)} sweeps gave no path"] * (empty > 1))
