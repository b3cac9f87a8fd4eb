# SPDX-License-Identifier: GPL-3.0-or-later
"""Tag keys, and conversions between tags and plain values."""

import struct
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import pmt

from ..dsp.checks import FloatArray
from ..dsp.estimation.result import Estimate, decibels
from ..io.clock import Mark
from ..io.reports.records import Columns

LOST = "mmsync_lost"
# These carry what the next block of the chain needs, and the corrector removes them.
CFO_HINT, WEIGHTS, COMBINED_SNR = "mmsync_cfo_hint", "mmsync_weights", "mmsync_combined_snr"
FLAG_BITS, CLEANUP = "mmsync_flags", "mmsync_cleanup"
UNWHITENING = "mmsync_unwhitening"  # from the whitener to the tagger, for level_dbfs


class Tag(NamedTuple):
    offset: int
    port: int
    key: str
    value: Any  # a PMT
    srcid: Any = pmt.PMT_F


def tags_in_range(block: Any, ports: int, first: int, stop: int) -> list[Tag]:
    """The tags on a block's first so many inputs, in order of offset."""
    tags = [
        Tag(tag.offset, port, pmt.write_string(tag.key), tag.value, tag.srcid)
        for port in range(ports)
        for tag in block.get_tags_in_range(port, first, stop)
    ]
    return sorted(tags, key=lambda tag: tag.offset)


def number(value: Any) -> float | None:
    return float(pmt.to_double(value)) if pmt.is_real(value) or pmt.is_integer(value) else None


def detection_tags(score: FloatArray, timing: FloatArray) -> Columns:
    return {"corr_start": score, "corr_est": score, "time_est": timing}


def chain_tags(estimate: Estimate, chain: int) -> Columns:
    amplitude = estimate.amplitude[:, chain]
    return {
        "cfo": estimate.cfo,
        "phase_est": estimate.phase[:, chain],
        # A dead chain gets a gain of 0 rather than infinity.
        "amp_est": np.divide(1, amplitude, out=np.zeros(len(amplitude)), where=amplitude > 0),
        "snr": decibels(estimate.chain_snr[:, chain]),
    }


def combined_tags(snr: FloatArray, timing: FloatArray, taps: FloatArray) -> Columns:
    """The combined stream has unit gain and no phase left; a filter also takes out the delay."""
    return {
        "time_est": np.where(taps > 1, 0.0, timing),
        "phase_est": np.zeros(len(snr)),
        "amp_est": np.ones(len(snr)),
        "snr": decibels(snr),
    }


def mark_tags(mark: Mark) -> dict[str, Any]:
    """The PMT for each key, as UHD would tag this mark."""
    tags = {}
    if mark.time is not None:
        tags["rx_time"] = pmt.make_tuple(
            pmt.from_uint64(mark.time[0]), pmt.from_double(mark.time[1])
        )
    for key, value in (("rx_rate", mark.rate), ("rx_freq", mark.carrier)):
        if value is not None:
            tags[key] = pmt.from_double(value)
    if mark.lost:
        tags[LOST] = pmt.from_long(mark.lost)
    return tags


def marks_of(tags: list[Tag]) -> list[Mark]:
    """The first port's radio tags, which must be in order of offset, as marks."""
    radio = (
        tag for tag in tags if tag.port == 0 and tag.key in ("rx_time", "rx_rate", "rx_freq", LOST)
    )
    marks = []
    for offset, group in groupby(radio, lambda tag: tag.offset):
        values = {tag.key: tag.value for tag in group}
        rate, carrier, lost = (
            number(values.get(key, pmt.PMT_NIL)) for key in ("rx_rate", "rx_freq", LOST)
        )
        time = None
        stamp = values.get("rx_time", pmt.PMT_NIL)
        if pmt.is_tuple(stamp) and pmt.length(stamp) == 2:
            time = pmt.to_uint64(pmt.tuple_ref(stamp, 0)), pmt.to_double(pmt.tuple_ref(stamp, 1))
        marks.append(Mark(offset, rate, carrier, time, int(lost or 0)))
    return marks


def parse_zmq_tags(data: bytes, count: int, shift: int) -> tuple[list[Mark], int]:
    """The marks among gr-zeromq's serialised tags, and the bytes that the tags take."""
    tags, used = [], 0
    try:
        for _ in range(count):
            (offset,) = struct.unpack_from("<Q", data, used)
            used += 8
            parts = []
            for _ in range(3):  # key, value, source
                parts.append(pmt.deserialize_str(data[used:]))
                used += len(pmt.serialize_str(parts[-1]))
            tags.append(Tag(offset + shift, 0, pmt.write_string(parts[0]), parts[1]))
    except (struct.error, RuntimeError, ValueError) as error:
        raise ValueError(f"a ZeroMQ message has damaged tags: {error}") from None
    return marks_of(sorted(tags, key=lambda tag: tag.offset)), used


def to_python(value: Any) -> Any:
    """Many times faster than pmt.to_python on the types that records hold."""
    if pmt.is_real(value):
        return pmt.to_double(value)
    if pmt.is_f64vector(value):
        return pmt.f64vector_elements(value)
    if pmt.is_integer(value):
        return pmt.to_long(value)
    if pmt.is_vector(value):
        return [to_python(pmt.vector_ref(value, k)) for k in range(pmt.length(value))]
    if pmt.is_bool(value):
        return pmt.to_bool(value)
    if pmt.is_c64vector(value):
        return pmt.c64vector_elements(value)
    if pmt.is_symbol(value):
        return pmt.symbol_to_string(value)
    return np.asarray(pmt.to_python(value)).tolist()


def message_fields(message: Any) -> dict[str, Any]:
    fields = {}
    while pmt.is_pair(message):
        item, message = pmt.car(message), pmt.cdr(message)
        if not pmt.is_pair(item):
            raise ValueError("the message is not a dictionary of estimates")
        fields[pmt.write_string(pmt.car(item))] = to_python(pmt.cdr(item))
    if "start" not in fields:
        raise ValueError("the message is not a dictionary of estimates")
    return fields
