# SPDX-License-Identifier: GPL-3.0-or-later
"""A sweep's record."""

import numpy as np

from ...dsp.algebra import energy_of
from ...dsp.beams.paths import Paths
from ...dsp.estimation.result import decibels
from ..clock import Clock
from .records import ANGLES, FORMAT_VERSION, Columns


def sweep_columns(
    paths: Paths,
    span: tuple[int, int],
    noise_var: float,
    phase_bits: int | None,
    flags: list[str],
    clock: Clock,
) -> Columns:
    """One row. `span` is its first sample and its length; `noise_var` is a sample's."""
    best = paths.combiner, paths.precoder
    combiner, precoder = paths.quantised(phase_bits) if phase_bits else best
    assert combiner is not None
    values = {
        "format_version": FORMAT_VERSION,
        "start": span[0],
        "length": span[1],
        "paths": len(paths),
        "cfo": paths.cfo,
        "cfo_std": paths.cfo_std,
        "snr_db": decibels(energy_of(paths._taps.ravel()) / paths.channel.size / noise_var),
        "beam_snr_db": decibels(energy_of(paths._taps @ precoder @ combiner.conj()) / noise_var),
        "gain_db": decibels(np.abs(paths.gain) ** 2),
        "gain_phase": np.angle(paths.gain / paths.gain[0]),
        "delay": np.zeros(len(paths)) if paths.delay is None else paths.delay,
    }
    for name in ANGLES:
        if (angles := getattr(paths, name)) is not None:
            values[f"{name}_deg"] = np.degrees(angles)
    columns: Columns = {name: np.asarray(value)[None] for name, value in values.items()}
    columns |= clock.columns(*(columns[name] for name in ("start", "cfo", "cfo_std")))
    return columns | {"flags": [tuple(flags)], "combiner": [combiner], "precoder": [precoder]}
