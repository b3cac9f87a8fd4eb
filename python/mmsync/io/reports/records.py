# SPDX-License-Identifier: GPL-3.0-or-later
"""A report's record: its fields, and how they are made from a batch of frames."""

import json
import math
from collections.abc import Iterator
from typing import Annotated, Any, TypeAlias

import numpy as np

from ...dsp.algebra import energy_of
from ...dsp.beams.paths.direction import DirectionFinder
from ...dsp.checks import ComplexArray
from ...dsp.detection.detector import Detections
from ...dsp.estimation.result import Estimate, decibels, trimmed
from ...dsp.estimation.timing_error import TimingError
from ...dsp.fields import IN_SIGMF, EachChain, EachPath, Real, Text, Trait, Whole, declared
from ...dsp.flags import PAYLOAD_FLAGS, Flag, words
from ...dsp.payload.packets import Packet
from ...dsp.units import hertz_with_error, with_error

FORMAT_VERSION = 1

Record = dict[str, Any]  # as one line of JSON holds it
Columns = dict[str, Any]  # each field for many frames

_Optional: TypeAlias = Annotated[Real, Trait.OPTIONAL]
_OfTheClock: TypeAlias = Annotated[_Optional, Trait.OF_THE_CLOCK]
_OfTheChannel: TypeAlias = Annotated[_Optional, Trait.OF_THE_CHANNEL, IN_SIGMF]


class _BesideTheEstimate:
    """A record's other fields. docs/reports.md explains each."""

    format_version: Whole
    start: Whole
    length: Whole
    tx: Annotated[Whole, IN_SIGMF]
    timing: Annotated[Real, IN_SIGMF]
    timing_std: Real
    level_dbfs: EachChain
    score: Annotated[Real, IN_SIGMF]
    flags: Annotated[Real, IN_SIGMF]
    cfo_hz: Annotated[_OfTheClock, IN_SIGMF]
    cfo_std_hz: _OfTheClock
    cfo_ppm: Annotated[_OfTheClock, IN_SIGMF]
    time: _OfTheClock
    time_fraction: _OfTheClock
    mean_delay_s: _OfTheChannel
    delay_spread_s: _OfTheChannel
    spacing_hz: _OfTheChannel
    idle_snr_db: Annotated[_Optional, IN_SIGMF]
    distortion_db: Annotated[_Optional, IN_SIGMF]
    evm_db: Annotated[Real, IN_SIGMF]
    payload: Annotated[Whole, IN_SIGMF]
    constellation: Annotated[Text, IN_SIGMF]
    payload_bytes: Annotated[Whole, IN_SIGMF]
    code_rate: Annotated[Real, IN_SIGMF]
    training: Annotated[Text, IN_SIGMF]
    recording: Text
    description: Text
    capture: Whole
    arrival_deg: Annotated[EachPath, IN_SIGMF]
    arrival_std_deg: Annotated[EachPath, IN_SIGMF]
    arrival_elevation_deg: EachPath
    arrival_elevation_std_deg: EachPath
    departure_deg: Annotated[EachPath, IN_SIGMF]
    departure_std_deg: Annotated[EachPath, IN_SIGMF]
    departure_elevation_deg: EachPath
    departure_elevation_std_deg: EachPath
    gain_db: Annotated[EachPath, IN_SIGMF]
    gain_phase: EachPath
    delay: EachPath
    paths: Whole
    sweep: Whole
    beam_snr_db: Real
    combiner: Annotated[Real, Trait.EACH_ANTENNA]
    precoder: Annotated[Real, Trait.EACH_ANTENNA]
    combiner_index: Whole
    precoder_index: Whole
    doppler: EachPath
    track: EachPath
    streams: Whole
    spectral_efficiency: Real
    analog_precoder: Annotated[Real, Trait.MATRIX]
    baseband_precoder: Annotated[Real, Trait.MATRIX]
    analog_combiner: Annotated[Real, Trait.MATRIX]
    baseband_combiner: Annotated[Real, Trait.MATRIX]


FIELDS = declared(Estimate, _BesideTheEstimate)


def _with(trait: Trait) -> tuple[str, ...]:
    return tuple(name for name, traits in FIELDS.items() if trait in traits)


CLOCK_FIELDS, OPTIONAL_FIELDS = _with(Trait.OF_THE_CLOCK), _with(Trait.OPTIONAL)
TEXT_FIELDS, WHOLE_FIELDS, FLAG_FIELDS = map(_with, (Trait.TEXT, Trait.WHOLE, Trait.TRUTH))
CHAIN_FIELDS, PATH_FIELDS = _with(Trait.EACH_CHAIN), _with(Trait.EACH_PATH)
BEAM_FIELDS, ANNOTATED_FIELDS = _with(Trait.EACH_ANTENNA), _with(IN_SIGMF)
ARRAY_FIELDS, CHANNEL_FIELDS = _with(Trait.EACH_SUBCARRIER), _with(Trait.OF_THE_CHANNEL)
MATRIX_FIELDS = _with(Trait.MATRIX)
# No report holds these.
PACKET_ARRAYS = "symbols", "symbol_noise_var", "header", "data_subcarriers", "constellation_points"
ANGLES = tuple(name.removesuffix("_deg") for name in PATH_FIELDS if name.endswith("_deg"))


def _packet_columns(packets: list[Packet]) -> Columns:
    return {
        "evm_db": np.array([each.evm_db for each in packets]),
        "payload": np.array([each.blocks for each in packets]),
        "constellation": [each.constellation.name for each in packets],
        **{name: np.array([each.fields[name] for each in packets]) for name in packets[0].fields},
    }


def packet_fields(packet: Packet) -> Record:
    """Its `PACKET_ARRAYS`."""
    fields = {"symbols": packet.symbols, "symbol_noise_var": packet.noise_var}
    fields |= {"header": packet.header} if packet.header.size else {}
    return fields | {name: each[0] for name, each in describing_columns([packet]).items()}


def describing_columns(packets: list[Packet]) -> Columns:
    """What it takes to interpret their symbols, beyond a report's fields."""
    columns: Columns = {}
    if (subcarriers := packets[0].subcarriers) is not None:
        columns["data_subcarriers"] = np.tile(subcarriers, (len(packets), 1))
    if any(each.constellation.name == "custom" for each in packets):
        points = (each.constellation for each in packets)
        columns["constellation_points"] = [each.by_label for each in points]
    return columns


def record_columns(
    found: Detections,
    frames: ComplexArray,
    unwhitening: ComplexArray | None,
    estimate: Estimate,
    timing_error: TimingError,
    clock: Columns,
    direction_finder: DirectionFinder | None,
    packets: list[Packet] | None = None,
    training: object = None,
) -> Columns:
    """`unwhitening` leads from `frames` to the radio's chains. `clock` is from `Clock.columns`."""
    heard = frames.astype(complex) if unwhitening is None else unwhitening @ frames
    direction, bits = direction_finder(estimate) if direction_finder else ({}, 0)
    bits = bits | found._flag_bits | estimate._flag_bits
    bits = np.where(bits & Flag.PARTIAL, Flag.PARTIAL, bits)
    bits |= np.array([each.flag_bits for each in packets]) if packets else 0
    shape = estimate.response.shape
    columns: Columns = {
        "format_version": np.full(len(found.start), FORMAT_VERSION),
        **({} if training is None else {"training": [training] * len(found.start)}),
        "start": found.start,
        "length": np.full(len(found.start), frames.shape[-1]),
        **({"tx": np.full(len(found.start), shape[2])} if len(shape) > 3 else {}),
        "timing": found.timing,
        "timing_std": timing_error(estimate, found.timing),
        "level_dbfs": decibels(energy_of(heard) / frames.shape[-1]),
        "score": found.score,
        "flags": [words(each) for each in np.asarray(bits).tolist()],
        **clock,
        **{
            name: column
            for name, column in vars(estimate).items()
            if name in FIELDS and column.size
        },
        **direction,
        **(_packet_columns(packets) if packets else {}),
    }
    if estimate._idle_snr.any():
        for name, ratio in (
            ("idle_snr_db", estimate._idle_snr),
            ("distortion_db", estimate._distortion),
        ):
            columns[name] = np.where(estimate._idle_snr > 0, decibels(ratio), np.nan)
    del columns["weights"]
    columns["noise"] = estimate.noise.tolist()
    columns["response"] = trimmed(estimate.response, estimate.taps)
    if "channel" in columns:
        columns["channel"] = list(estimate.channel)
    return columns


def records_of(columns: Columns) -> Iterator[Record]:
    """One record for each frame, the same as its message would give."""
    plain = {
        name: [row.ravel().tolist() for row in column]
        if name == "response"
        else column
        if isinstance(column, list) or name in ARRAY_FIELDS
        else column.tolist()
        for name, column in columns.items()
    }
    for values in zip(*plain.values(), strict=True):
        yield finish_record(dict(zip(plain, values, strict=True)))


def matrices_of(flat: Record) -> dict[str, ComplexArray]:
    """A sweep's hybrid matrices, if it has them, from the vectors that a message holds."""
    matrices = {}
    for end in ("precoder", "combiner") if MATRIX_FIELDS[0] in flat else ():
        analog = matrices[f"analog_{end}"] = np.reshape(flat[f"analog_{end}"], (len(flat[end]), -1))
        matrices[f"baseband_{end}"] = np.reshape(flat[f"baseband_{end}"], (analog.shape[1], -1))
    return matrices


def finish_record(message: Record) -> Record:
    """Drops a message's unknown values, and unfolds its vectors: `response` to (chains, taps,
    [re, im]), with an axis for several transmit chains, and `channel` to (chains, tx, K)."""
    record = {
        name: value
        for name, value in message.items()
        if not (name in OPTIONAL_FIELDS and math.isnan(value))
    }
    if "flags" in record:
        record["flags"] = list(record["flags"])
    for name, beams in (
        {k: record[k] for k in BEAM_FIELDS if k in record} | matrices_of(record)
    ).items():
        record[name] = np.stack([np.real(beams), np.imag(beams)], axis=-1).tolist()
    if "response" in record:
        pairs = [[tap.real, tap.imag] for tap in record["response"]]
        taps = record["taps"]
        rows = [pairs[first : first + taps] for first in range(0, len(pairs), taps)]
        tx = record.get("tx", 1)
        record["response"] = (
            rows if tx == 1 else [rows[k : k + tx] for k in range(0, len(rows), tx)]
        )
        for name in set(ARRAY_FIELDS) & set(record):
            record[name] = np.reshape(record[name], (len(rows) // tx, tx, -1))
    return {"format_version": FORMAT_VERSION} | record


def payload_holds(record: Record) -> bool:
    """Whether it has one that was followed to its end."""
    return "evm_db" in record and PAYLOAD_FLAGS.isdisjoint(record["flags"])


def cfo_text(record: Record, plain_unit: str = " cycles/sample") -> str:
    """With its error bar, and in Hz where the rate is known."""
    if "cfo_hz" in record:
        return hertz_with_error(record["cfo_hz"], record["cfo_std_hz"])
    return with_error(record["cfo"], record["cfo_std"]) + plain_unit


def _finite(value: Any) -> Any:
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def with_lists(record: Record) -> Record:
    """Its arrays as JSON holds them, with [re, im] for each complex value."""
    if not isinstance(channel := record.get("channel"), np.ndarray):
        return record
    pairs = np.stack([channel.real, channel.imag], axis=-1)
    return record | {"channel": pairs.tolist(), "channel_std": record["channel_std"].tolist()}


def with_arrays(record: Record) -> Record:
    """The inverse of `with_lists`."""
    arrays = {name: np.array(record[name], float) for name in ARRAY_FIELDS if name in record}
    if "channel" in arrays:
        arrays["channel"] = arrays["channel"].view(complex)[..., 0]
    return record | arrays


def to_json(record: Record) -> str:
    """One line of strict JSON, with null for NaN and infinity."""
    record = with_lists(record)
    try:
        return json.dumps(record, allow_nan=False)
    except ValueError:
        return json.dumps({name: _finite(value) for name, value in record.items()}, allow_nan=False)
