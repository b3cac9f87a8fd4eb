# SPDX-License-Identifier: GPL-3.0-or-later
"""The mimo_source and recording_source blocks."""

import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pmt

from ..dsp.checks import ComplexArray, positive_number
from ..io.clock import Chunk, Mark
from ..io.files import PathLike
from ..io.links import with_files_read
from ..io.recordings.formats import open_recording
from ..io.recordings.recording import chunk_size, marked_chunks
from ..io.reports.records import matrices_of
from ..sim.link.stream import Link, Truth, truth_columns
from ..sim.link.sweeps import true_columns
from .base import WORK_DONE, Block
from .messages import BEAMS
from .tags import mark_tags, message_fields

_PACED_CHUNK = 0.02  # seconds


class ChunkSource(Block):
    """Sends what `chunks(size)` yields, with its marks as UHD's tags on every port."""

    def __init__(
        self,
        name: str,
        chains: int,
        chunks: Callable[[int], Iterator[Chunk]],
        pace: float | None = None,
        buffer: int | None = None,
    ) -> None:
        """`pace` holds the output to so many samples a second."""
        super().__init__(name, 0, chains, buffer=buffer)
        self.chains, self._chunks, self._pace = chains, chunks, pace
        self._is_paced = bool(pace)
        self._size = min(chunk_size(chains), self._buffer // 2)
        if pace:
            self._size = max(min(self._size, int(pace * _PACED_CHUNK)), 1)
        self._reset()

    def _reset(self) -> None:
        self._stream = self._chunks(self._size)
        self._unsent = np.empty((self.chains, 0), np.complex64)
        self._due = 0.0
        self.samples_sent = self._recount = 0
        self._finished = False

    def _on_start(self) -> None:
        if self._finished:
            self._reset()
        # Unlocking a flowgraph, or starting it again, sets GNU Radio's item counts back to 0.
        self._recount = self.samples_sent - self.nitems_written(0)

    def _work(self, inputs: list[ComplexArray], outputs: list[ComplexArray]) -> int:
        if self._unsent.shape[1] == 0:
            chunk = next(self._stream, None)
            if chunk is None:
                self._finished = True
                return WORK_DONE
            self._unsent, marks = chunk
            for mark in marks:
                for key, value in mark_tags(mark).items():
                    for port in range(self.chains):
                        self.add_item_tag(port, mark.sample - self._recount, pmt.intern(key), value)
            if self._pace:
                now = time.monotonic()
                time.sleep(max(self._due - now, 0))
                self._due = max(self._due, now - _PACED_CHUNK) + self._unsent.shape[1] / self._pace
        count = min(len(outputs[0]), self._unsent.shape[1])
        for out, chain in zip(outputs, self._unsent, strict=True):
            out[:count] = chain[:count]
        self._unsent = self._unsent[:, count:]
        self.samples_sent += count
        return count


def _pace(realtime: bool, sample_rate: float | None) -> float | None:
    if sample_rate is not None:
        positive_number("the sample rate", sample_rate)
    elif realtime:
        raise ValueError("realtime needs a sample rate")
    return sample_rate if realtime else None


class recording_source(ChunkSource):
    """Plays any recording that `open_recording` reads, with `rx_rate`, `rx_freq` and `rx_time`
    tags from its metadata.

    sample_rate: for a recording that states none. realtime: play at that rate, not at once.
    """

    def __init__(
        self,
        path: PathLike | Sequence[PathLike],
        chains: int | None = None,
        *,
        format: str | None = None,
        variable: str | None = None,
        skip_bytes: int = 0,
        real: bool = False,
        sample_rate: float | None = None,
        repeat: bool = False,
        realtime: bool = False,
        buffer: int | None = None,
    ) -> None:
        self.recording = recording = open_recording(
            path, chains=chains, format=format, variable=variable, skip_bytes=skip_bytes, real=real
        )
        pace = _pace(realtime, recording.sample_rate or sample_rate)
        if sample_rate and not recording.sample_rate:
            recording.marks.insert(0, Mark(0, sample_rate))
        super().__init__(
            "recording_source",
            recording.chains,
            lambda size: marked_chunks(recording, size, repeat),
            pace,
            buffer,
        )


class mimo_source(ChunkSource):
    """A simulated hybrid mmWave link; the other keywords are those of `Link`.

    link: a `Link` whose settings are the defaults, so that it can tell others the combiner.

    Each frame's true values go out on `truth`, and as `true_cfo`, `true_phase`, `true_amplitude`
    and `true_snr` tags. `training` and `combiner` are what a receiver needs.

    With `sweep`, `combiners` and `precoders` are its beams, and the true paths go out on `paths`.
    A message on `beams` steers the frames between the sweeps.
    """

    def __init__(
        self,
        link: Link | None = None,
        *,
        sample_rate: float | None = None,
        carrier: float | None = None,
        realtime: bool = False,
        buffer: int | None = None,
        **options: Any,
    ) -> None:
        self._link = Link(**(vars(link.settings) if link else {}) | with_files_read(options))
        self.training, self.combiner = self._link.training, self._link.combiner
        self._mark = Mark(0, sample_rate, carrier and positive_number("the carrier", carrier))
        pace = _pace(realtime, sample_rate)
        super().__init__("mimo_source", self._link.settings.chains, self._simulate, pace, buffer)
        self.combiners, self.precoders = self._link.combiners, self._link.precoders
        self._outbox.open(self, "truth")
        self.message_port_register_out(pmt.intern("paths"))
        self.message_port_register_in(pmt.intern(BEAMS))
        self.set_msg_handler(pmt.intern(BEAMS), self._steer)

    def _steer(self, message: Any) -> None:
        try:
            fields = message_fields(message)
            if self.training.ndim > 1 and (link := matrices_of(fields)):
                precoder = link["analog_precoder"] @ link["baseband_precoder"]
                self._link.steer(link["analog_combiner"], precoder)
            else:
                self._link.steer(fields["combiner"], fields["precoder"])
        except Exception as error:  # left to the scheduler, it would hang the flowgraph
            self._fail(error)

    def _on_start(self) -> None:
        if self._finished:
            self._link = Link(**vars(self._link.settings))
        super()._on_start()

    def set_snr_db(self, snr_db: float) -> None:
        self._link.retune(snr_db=snr_db)

    def set_cfo(self, cfo: float | None) -> None:
        """Cycles per sample from the next frame on; None draws a new one for each frame."""
        self._link.retune(cfo=cfo)

    def _simulate(self, size: int) -> Iterator[Chunk]:
        marks = [self._mark]
        while True:
            samples, truths = self._link.read(size)
            if samples.shape[1] == 0:
                return
            if truths:
                self._announce(truths)
            yield samples, marks
            marks = []

    def _announce(self, truths: list[Truth]) -> None:
        columns = truth_columns(truths)
        self._outbox.publish(columns.copy)
        for sweep in filter(None, (truth.sweep for truth in truths)):
            self._handle.publish("paths", 1, true_columns(sweep))
        for chain in range(self.chains):
            tags = {
                "true_cfo": columns["cfo"],
                "true_phase": columns["phase"][:, chain],
                "true_amplitude": columns["amplitude"][:, chain],
                "true_snr": 10 * np.log10(columns["chain_snr"][:, chain]),
            }
            self._handle.add_tags(chain, (columns["start"] - self._recount).tolist(), tags)
