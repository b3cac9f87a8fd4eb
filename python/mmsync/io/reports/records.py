# SPDX-License-Identifier: GPL-3.0-or-later
"""A report's record: its fields, and how they are made from a batch of frames."""

import json
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...dsp.detection.detector import Found
from ...dsp.estimation.result import Estimate, trimmed
from ...dsp.flags import words
from ..clock import Clock

FORMAT_VERSION = 1

Record = dict[str, Any]  # as one line of JSON holds it
Columns = dict[str, Any]  # each field for many frames

CLOCK_FIELDS = ("cfo_hz", "cfo_std_hz", "cfo_ppm", "time", "time_fraction")
TEXT_FIELDS = ("noise", "recording", "description")
WHOLE_FIELDS = ("format_version", "start", "length", "taps")
FLAG_FIELDS = ("cfo_clipped", "noise_correlated")
FIELDS = {
    "flags",
    "timing",
    "score",
    *CLOCK_FIELDS,
    *TEXT_FIELDS,
    *WHOLE_FIELDS,
    *Estimate.__annotations__,
}


def record_columns(found: Found, length: int, estimate: Estimate, clock: Clock) -> Columns:
    columns: Columns = {
        "format_version": np.full(len(found.start), FORMAT_VERSION),
        "start": found.start,
        "length": np.full(len(found.start), length),
        "timing": found.timing,
        "score": found.score,
        "flags": [words(bits) for bits in found.flags.tolist()],
        **clock.columns(found.start, estimate.cfo, estimate.cfo_std),
        **vars(estimate),
    }
    del columns["weights"]
    columns["noise"] = estimate.noise.tolist()
    columns["response"] = trimmed(estimate.response, estimate.taps)
    return columns


def records_of(columns: Columns) -> Iterator[Record]:
    """One record for each frame, the same as its message would give."""
    plain = {
        name: [row.ravel().tolist() for row in column]
        if name == "response"
        else column
        if isinstance(column, list)
        else column.tolist()
        for name, column in columns.items()
    }
    for values in zip(*plain.values(), strict=True):
        yield finish_record(dict(zip(plain, values, strict=True)))


def finish_record(message: Record) -> Record:
    """Drops a message's unknown values, and unfolds `response` to (chains, taps, [re, im])."""
    record = {
        name: value
        for name, value in message.items()
        if not (name in CLOCK_FIELDS and math.isnan(value))
    }
    if "flags" in record:
        record["flags"] = list(record["flags"])
    if "response" in record:
        pairs = [[tap.real, tap.imag] for tap in record["response"]]
        taps = record["taps"]
        record["response"] = [pairs[first : first + taps] for first in range(0, len(pairs), taps)]
    return {"format_version": FORMAT_VERSION} | record


def _finite(value: Any) -> Any:
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def to_json(record: Record) -> str:
    """One line of strict JSON, with null for NaN and infinity."""
    try:
        return json.dumps(record, allow_nan=False)
    except ValueError:
        return json.dumps({name: _finite(value) for name, value in record.items()}, allow_nan=False)
