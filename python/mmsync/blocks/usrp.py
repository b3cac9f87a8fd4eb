# SPDX-License-Identifier: GPL-3.0-or-later
"""USRPs as a radio, through GNU Radio's UHD source."""

import queue
from collections.abc import Generator
from contextlib import suppress
from functools import partial

import numpy as np
from gnuradio import gr

from ..dsp.checks import ComplexArray
from ..io.clock import Chunk
from ..io.radios.radio import WAIT, Tuning, await_lock, device_errors, no_samples
from .base import Block
from .tags import marks_of, tags_in_range


class _ChunkSink(Block):
    """Queues its input with the first port's marks."""

    def __init__(self, chains: int) -> None:
        super().__init__("chunk_sink", chains, 0)
        self._ask_for_input_buffers()
        self.chunks: queue.Queue[Chunk] = queue.Queue(2)
        self.ended = False

    def _work(self, inputs: list[ComplexArray], outputs: list[ComplexArray]) -> int:
        first, count = self.nitems_read(0), min(len(chain) for chain in inputs)
        marks = marks_of(tags_in_range(self, 1, first, first + count))
        with suppress(queue.Full):  # then the same samples are offered again
            self.chunks.put((np.array([chain[:count] for chain in inputs]), marks), timeout=WAIT)
            self.consume_each(count)
        return 0

    def _on_stop(self) -> None:
        self.ended = True


class UsrpRadio:
    def __init__(self, args: str, chains: int, tuning: Tuning) -> None:
        from gnuradio import uhd

        self.chains, self._args, self._name = chains, args, f"the UHD device {args!r}"
        with device_errors(self._name):
            stream = uhd.stream_args(cpu_format="fc32", channels=list(range(chains)))
            self._usrp = usrp = uhd.usrp_source(args, stream)
            self._boards = usrp.get_num_mboards()
            for board, source in enumerate(self._sources("clock_source", tuning.clock_source)):
                usrp.set_clock_source(source, board)
            time_sources = self._sources("time_source", tuning.time_source)
            for board, source in enumerate(time_sources):
                usrp.set_time_source(source, board)
            if tuning.clock_source or self._boards > 1:
                self._await_locks()
            if tuning.rate:
                usrp.set_samp_rate(tuning.rate)
            for channel in range(chains):
                if tuning.carrier:
                    usrp.set_center_freq(tuning.carrier, channel)
                if tuning.gain is not None:
                    usrp.set_gain(tuning.gain, channel)
            if self._boards > 1 or set(time_sources) - {"internal", "none"}:
                usrp.set_time_unknown_pps(uhd.time_spec(0))  # it fails if no PPS arrives
            self.rate: float | None = usrp.get_samp_rate()

    def _sources(self, kind: str, given: str | None) -> list[str]:
        """One for each board, or none to leave them. Several boards must share theirs."""
        if given is None:
            chosen = self._boards == 1 or kind in self._args
            return [] if chosen else ["external"] * self._boards
        names = [name.strip() for name in given.split(",")]
        if len(names) not in (1, self._boards):
            flag = "--" + kind.replace("_", "-")
            raise ValueError(f"{flag} needs one name, or one for each of {self._boards} boards")
        return names * (self._boards // len(names))

    def _await_locks(self) -> None:
        for board in range(self._boards):
            source = self._usrp.get_clock_source(board)
            sensor = "mimo_locked" if source == "mimo" else "ref_locked"
            if source != "internal" and sensor in self._usrp.get_mboard_sensor_names(board):
                is_locked = partial(self._sensor_is_true, sensor, board)
                await_lock(is_locked, f"board {board} of {self._name}", source)

    def _sensor_is_true(self, sensor: str, board: int) -> bool:
        return bool(self._usrp.get_mboard_sensor(sensor, board).to_bool())

    def chunks(self, size: int) -> Generator[Chunk, None, None]:
        top, sink = gr.top_block(), _ChunkSink(self.chains)
        for chain in range(self.chains):
            top.connect((self._usrp, chain), (sink, chain))
        top.start(size)
        try:
            while not sink.ended or not sink.chunks.empty():
                try:
                    yield sink.chunks.get(timeout=WAIT)
                except queue.Empty:
                    yield no_samples(self.chains)
        finally:
            top.stop()
            top.wait()
        if sink.error:
            raise sink.error
