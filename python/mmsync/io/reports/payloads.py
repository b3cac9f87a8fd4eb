# SPDX-License-Identifier: GPL-3.0-or-later
"""A record's payload as the pictures show it: by stream, by block and by subcarrier."""

from typing import NamedTuple

import numpy as np

from ...dsp.checks import ComplexArray, FloatArray, IntArray
from ...dsp.payload.constellations import NAMED, Constellation
from ...dsp.payload.slicer import slicer_of
from .records import Record

_MOST_SYMBOLS = 2**14  # of a stream, that are compared with the points


class Errors(NamedTuple):
    """Squared distances from the nearest points: each stream's means, at these places."""

    places: IntArray
    means: FloatArray


def streams_of(record: Record) -> ComplexArray:
    """(streams, blocks, data). Its `symbols` may be flat, as in a PDU."""
    symbols = np.asarray(record["symbols"])
    streams, blocks = record.get("tx", 1), record.get("payload", symbols.size)
    return symbols.reshape(streams, blocks, symbols.size // max(streams * blocks, 1))


def errors_of(record: Record) -> dict[str, Errors]:
    """By "block", and for OFDM by "subcarrier". Of a long payload, evenly spaced blocks count."""
    streams, name = streams_of(record), record.get("constellation")
    given = name if name in NAMED else record.get("constellation_points")
    if given is None or not streams.size:
        return {}
    points = Constellation.of(given)
    scale = 1 if name in NAMED else np.sqrt(np.mean(np.abs(given) ** 2))
    blocks = np.arange(streams.shape[1])[:: -(-streams[0].size // _MOST_SYMBOLS)]
    heard = streams[:, blocks] / scale
    is_there = heard != 0
    errors = slicer_of(points.points).errors(heard) * is_there
    places = {"block": (blocks, 2)}
    if "data_subcarriers" in record:
        places["subcarrier"] = np.array(record["data_subcarriers"], int), 1
    found = {}
    for along, (numbers, axis) in places.items():
        counts, order = is_there.sum(axis=axis), np.argsort(numbers)
        means = np.where(counts, errors.sum(axis=axis) / np.maximum(counts, 1), np.nan)
        found[along] = Errors(numbers[order], means[:, order])
    return found


def in_decibels(errors: Errors, most: int) -> tuple[FloatArray, FloatArray]:
    """With neighbours averaged, so that at most so many places are left."""
    edges = np.arange(0, len(errors.places), -(-len(errors.places) // most))
    is_there = np.isfinite(errors.means)
    sums, counts = (
        np.add.reduceat(x, edges, 1) for x in (np.nan_to_num(errors.means), 1 * is_there)
    )
    levels = 10 * np.log10(sums / np.maximum(counts, 1) + 1e-12)
    return errors.places[edges], np.where(counts, levels, np.nan)
