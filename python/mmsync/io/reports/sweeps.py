# SPDX-License-Identifier: GPL-3.0-or-later
"""A sweep's record."""

from typing import Any, NamedTuple

import numpy as np

from ...dsp.algebra import energy_of
from ...dsp.beams.paths.result import Paths
from ...dsp.beams.precoding.hybrid import hybrid_beams
from ...dsp.checks import ComplexArray
from ...dsp.estimation.result import decibels
from ..clock import Clock
from .records import ANGLES, FORMAT_VERSION, MATRIX_FIELDS, Columns


class Offer(NamedTuple):
    """What the radios can load: phases of so many bits, or beams from a list."""

    phase_bits: int | None = None
    combiners: ComplexArray | None = None
    precoders: ComplexArray | None = None
    streams: tuple[int, int, int] | None = None  # with the receiver's and the sender's chains


def path_columns(paths: Paths, first: dict[str, Any], flags: list[str], offer: Offer) -> Columns:
    """One row, which begins with the values in `first`."""
    best = paths.combiner, paths.precoder
    combiner, precoder = paths.quantised(offer.phase_bits) if offer.phase_bits else best
    values = {
        "format_version": FORMAT_VERSION,
        **first,
        "paths": len(paths),
        "gain_db": decibels(np.abs(paths.gain) ** 2),
    }
    if paths._has_phases:
        values["gain_phase"] = np.angle(paths.gain / paths.gain[0])
    values |= {k: v for k in ("doppler", "track") if (v := getattr(paths, k)) is not None}
    for name in ANGLES:
        if (angles := getattr(paths, name)) is not None:
            values[f"{name}_deg"] = np.degrees(angles)
    if offer.combiners is not None or offer.precoders is not None:
        indices = zip(("combiner_index", "precoder_index"), paths.choose(*offer[1:3]), strict=True)
        values |= {name: index for name, index in indices if index is not None}
    columns: Columns = {name: np.asarray(value)[None] for name, value in values.items()}
    return columns | {"flags": [tuple(flags)], "combiner": [combiner], "precoder": [precoder]}


def sweep_columns(
    paths: Paths,
    span: tuple[int, int],
    noise_var: float,
    flags: list[str],
    offer: Offer,
    clock: Clock,
) -> Columns:
    """One row. `span` is its first sample and its length; `noise_var` is a sample's."""
    first = {"start": span[0], "length": span[1], "cfo": paths.cfo, "cfo_std": paths.cfo_std}
    columns = path_columns(paths, first, flags, offer)
    caught = paths._taps @ columns["precoder"][0] @ columns["combiner"][0].conj()
    values = {
        "snr_db": decibels(energy_of(paths._taps.ravel()) / paths.channel.size / noise_var),
        "beam_snr_db": decibels(energy_of(caught) / noise_var),
        "delay": np.zeros(len(paths)) if paths.delay is None else paths.delay,
    }
    if offer.streams:
        sizes = dict(zip(("streams", "rx_chains", "tx_chains"), offer.streams, strict=True))
        link = hybrid_beams(
            paths, **sizes, snr_db=float(-decibels(noise_var)), phase_bits=offer.phase_bits
        )
        values |= {"streams": sizes["streams"], "spectral_efficiency": link.spectral_efficiency}
        columns |= {name: [getattr(link, name).ravel()] for name in MATRIX_FIELDS}
    columns |= {name: np.asarray(value)[None] for name, value in values.items()}
    return columns | clock.columns(*(columns[name] for name in ("start", "cfo", "cfo_std")))
