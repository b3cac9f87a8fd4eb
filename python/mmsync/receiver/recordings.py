# SPDX-License-Identifier: GPL-3.0-or-later
"""The receiver on a whole recording: what `process` and `mmsync estimate` share."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..dsp.beams.arrays.array import Array, checked_direction
from ..dsp.checks import ComplexArray, chains_by_samples
from ..dsp.correction.calibration import Calibration
from ..dsp.estimation.chain_errors import measure_calibration
from ..dsp.notices import warn
from ..io.beams import ArraySource, read_array
from ..io.calibrations import CalibrationSource, read_calibration
from ..io.clock import Chunk, Mark
from ..io.files import PathLike
from ..io.matrices import MatrixSource, read_combiner
from ..io.recordings.containers import open_variable
from ..io.recordings.formats import is_self_describing, open_files
from ..io.recordings.recording import Reading, Recording, chunk_size, in_memory, marked_chunks
from ..io.recordings.variables import Variable
from ..io.reports.records import Record
from ..io.trainings import TrainingInput, Trainings
from .receiver import Receiver
from .settings import Settings
from .stream import StreamReceiver

Source: TypeAlias = Recording | PathLike | Sequence[PathLike] | ArrayLike

_CALIBRATION_SAMPLES = 2**22  # over all chains, from the start of a capture


@dataclass(frozen=True)
class Inputs(Reading, TrainingInput):
    """The training and the combiner, and what settles how they and a recording are read."""

    combiner: MatrixSource | None = None
    combiner_variable: str | None = None
    calibration: CalibrationSource | None = None
    rx_array: ArraySource | None = None

    def read_combiner(self, chains: int | None) -> ComplexArray | None:
        if self.combiner is None:
            return None
        return read_combiner(self.combiner, chains=chains, variable=self.combiner_variable)

    def front_end(self, carrier: float | None) -> tuple[Calibration | None, Array | None]:
        if self.rx_array is not None and self.combiner is not None:
            raise ValueError("rx_array is for digital arrays; behind a combiner, use beam training")
        return (
            None if self.calibration is None else read_calibration(self.calibration),
            None if self.rx_array is None else read_array(self.rx_array, carrier=carrier),
        )

    def loaded(self, carrier: float | None) -> "Inputs":
        """With values in place of file names."""
        calibration, array = self.front_end(carrier)
        training, combiner = self.without_files(), self.read_combiner(self.chains)
        return replace(
            self, training=training, combiner=combiner, calibration=calibration, rx_array=array
        )

    def open(self, source: Source) -> Recording:
        chains, paths = self.chains, _paths(source)
        if (
            chains is None
            and self.combiner is not None
            and len(paths) == 1
            and (self.skip_bytes or not is_self_describing(paths[0]))
        ):
            chains = np.shape(self.read_combiner(None))[1]  # it tells what a raw file does not
        return open_source(source, replace(Reading.among(vars(self)), chains=chains))

    def receiver(
        self, chains: int, settings: Settings, rate: float | None, carrier: float | None = None
    ) -> Receiver:
        """`rate` and `carrier` are the stream's, where they are known beforehand."""
        front_end = self.front_end(settings.carrier or carrier)
        combiner = self.read_combiner(chains)
        forms = replace(self, training=self.without_files()).forms
        later = None if rate else forms
        receiver = Receiver(forms(rate), chains, settings, combiner, *front_end, later)
        warn(*receiver.opening_notices)
        return receiver


def _paths(source: Any) -> list[PathLike]:
    several = source if isinstance(source, list | tuple) else [source]
    return list(several) if all(isinstance(each, str | os.PathLike) for each in several) else []


def open_source(source: Source, how: Reading) -> Recording:
    if isinstance(source, Recording):
        if how.chains not in (None, source.chains):
            raise ValueError(f"the recording has {source.chains} chain(s), not {how.chains}")
        if how.real or how.skip_bytes:
            raise ValueError(
                "the recording is open already; give real and skip_bytes to open_recording"
            )
        return source
    if paths := _paths(source):
        return open_files(paths, how)
    if np.ndim(source) != 3 and not how.real:
        return in_memory(source, how.chains)
    samples = np.asarray(source) if how.real else chains_by_samples("the samples", source)
    return replace(open_variable(Path("the array"), Variable.of(samples), how, Mark(0)), files=[])


def origin_fields(recording: Recording, name: str) -> Record:
    """What each record says of where it came from."""
    origin = {"recording": name, "description": recording.description}
    return {field: text for field, text in origin.items() if text}


def stream_records(
    receiver: StreamReceiver[Any], chunks: Iterable[Chunk], origin: Record, is_stored: bool = False
) -> Iterator[Record]:
    """The stream's records, and then its notices as warnings."""
    try:
        for record in receiver.records(chunks, is_stored):
            warn(*receiver.take_notices())
            yield record | origin
    finally:  # also if the caller has had enough
        warn(*receiver.closing_notices())


def recording_records(
    receiver: StreamReceiver[Any],
    recording: Recording,
    name: str,
    watched: Callable[[Iterable[Chunk]], Iterable[Chunk]] = iter,
) -> Iterator[Record]:
    """Each capture of a stack is a stream from the same radios.

    `watched` may count or end the chunks."""
    origin = origin_fields(recording, name)
    # Threads stand still between chunks, so several get larger ones.
    size = chunk_size(recording.chains) * min(receiver.threads**2, 8)
    for number, capture in enumerate(recording.captures or [recording]):
        if number:
            receiver.next_capture()
        place = {"capture": number} if recording.captures else {}
        chunks, is_stored = watched(marked_chunks(capture, size)), bool(capture.known_length)
        yield from stream_records(receiver, chunks, origin | place, is_stored)


def process(source: Source, training: Trainings, **options: Any) -> list[Record]:
    """The records that `mmsync estimate` gives, with its defaults.

    source: an array (chains, samples) or a stack of those, a path, a list of paths that are one
    chain each, or what `open_recording` returns. training: one, a dictionary of several, or a list
    of their names. The options are the command's flags for the signal, the search, the model and
    the payload, such as `combiner=`, `max_cfo=`, `payload=` and `sample_rate=` or `rate=`.
    """
    if "rate" in options and "sample_rate" not in options:
        options["sample_rate"] = options.pop("rate")
    known = [*(each.name for each in fields(Inputs)[1:]), *Settings.declared()]
    if unknown := [name for name in options if name not in known]:
        raise TypeError(f"process has no option {unknown[0]!r}; it takes {', '.join(known)}")
    inputs, settings = Inputs.among(options | {"training": training}), Settings.among(options)
    recording = inputs.open(source)
    name = next(iter(_paths(source) or [recording.metadata or next(iter(recording.files), "")]))
    receiver = inputs.receiver(
        recording.chains, settings, settings.sample_rate or recording.sample_rate, recording.carrier
    )
    records = list(recording_records(receiver, recording, os.fspath(name)))
    if not records and (near_miss := receiver.near_miss()):
        warn(f"no frame found. {near_miss}")
    return records


def calibrate(
    source: Source,
    *,
    rx_array: ArraySource | None = None,
    azimuth: float = 0.0,
    elevation: float = 0.0,
    chains: int | None = None,
    format: str | None = None,
    variable: str | None = None,
    skip_bytes: int = 0,
    real: bool = False,
    swap_iq: bool = False,
    sample_rate: float | None = None,
    carrier: float | None = None,
) -> Calibration:
    """Each chain against chain 0, from a capture of one wideband signal: through a splitter, or
    over the air to `rx_array` from that direction, in radians. `source` is as for `process`."""
    settings, how = Settings.among(locals()), Reading.among(locals())
    direction = checked_direction(azimuth, elevation)
    if rx_array is None and any(direction):
        raise ValueError("a source's angle needs the array too (rx_array)")
    recording = open_source(source, how)
    carrier = settings.carrier or recording.carrier or None
    expected = np.ones(recording.chains, complex)
    if rx_array is not None:
        expected = read_array(rx_array, carrier=carrier).steering(*direction)
    if len(expected) != recording.chains:
        raise ValueError(f"the array has {len(expected)} antennas, for {recording.chains} chain(s)")
    samples = recording.read(_CALIBRATION_SAMPLES // recording.chains)
    return replace(
        measure_calibration(
            1j * samples.conj() if settings.swap_iq else samples, expected, rx_array is not None
        ),
        carrier=carrier,
        sample_rate=settings.sample_rate or recording.sample_rate,
    )
