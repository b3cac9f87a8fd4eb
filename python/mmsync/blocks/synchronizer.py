# SPDX-License-Identifier: GPL-3.0-or-later
"""The synchronizer block."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import pmt

from ..dsp.checks import ComplexArray
from ..dsp.notices import warn
from ..dsp.payload.packets import HeaderReader
from ..io.beams import ArraySource
from ..io.calibrations import CalibrationSource
from ..io.matrices import MatrixSource, read_combiner
from ..io.trainings import Trainings
from ..receiver.receiver import Receiver
from ..receiver.recordings import Inputs
from ..receiver.settings import Settings
from .messages import BITS, ESTIMATES, SYMBOLS
from .receiving import ReceiverBlock
from .tags import Tag, combined_tags, detection_tags
from .upstream import radio_marks


class synchronizer(ReceiverBlock[Receiver]):
    """Whitens, detects, estimates, corrects and combines in one pass.

    The output is the sent signal at unit gain, and may be left unconnected; each frame's record
    goes out on `estimates`. With `payload`, a PDU of that record and the equalised symbols goes out
    on `symbols`, and one with their soft bits on `bits`. The other keywords are those of the five
    separate blocks.
    """

    _overlaps = True

    def __init__(
        self,
        training: Trainings,
        chains: int,
        *,
        training_rate: float | None = None,
        combiner: MatrixSource | None = None,
        swap_iq: bool = False,
        calibration: CalibrationSource | None = None,
        rx_array: ArraySource | None = None,
        max_cfo: float = 0.5,
        center_cfo: float = 0.0,
        pfa: float = 1e-8,
        min_score: float = 0.0,
        period: float | None = None,
        start: int | None = None,
        integrate: int = 1,
        squelch: float = 0.0,
        threads: int = 1,
        method: str = "ml",
        pad: int = 2,
        taps: int | str = "auto",
        noise: str = "auto",
        phase_noise: float | str | None = None,
        max_delay: float | None = None,
        subcarriers: int | None = None,
        payload: int | str | HeaderReader | None = None,
        max_payload: int | None = None,
        constellation: Any = "qpsk",
        layout: Any = None,
        sps: float | None = None,
        rolloff: float | None = None,
        pulse: str | None = None,
        sample_rate: float | None = None,
        carrier: float | None = None,
        buffer: int | None = None,
    ) -> None:
        if isinstance(training, Mapping):  # a message holds a name as text
            training = {str(name): each for name, each in training.items()}
        settings = Settings.among(locals())
        receiver = Inputs.among(locals()).receiver(chains, settings, settings.sample_rate)
        receiver.prepare()
        super().__init__("synchronizer", receiver, ESTIMATES, combined=True, buffer=buffer)
        for port in (SYMBOLS, BITS):
            self.message_port_register_out(pmt.intern(port))

    def set_combiner(self, combiner: MatrixSource | None) -> None:
        matrix = None if combiner is None else read_combiner(combiner, chains=self.chains)
        self._receiver.whitening.set_combiner(matrix)

    def set_min_score(self, min_score: float) -> None:
        self._receiver.set_min_score(min_score)

    def set_sample_rate(self, sample_rate: float | None) -> None:
        self._receiver.clock.set_rate(sample_rate)

    def set_carrier(self, carrier: float | None) -> None:
        self._receiver.clock.set_carrier(carrier)

    def _advance(self, tags: list[Tag]) -> int:
        receiver = self._receiver
        receiver.correcting = self._ports > 0
        receiver.follow(radio_marks(self, tags, receiver.clock))
        self._context, self._look_back = receiver.context, receiver.look_back  # a rate may set them
        with self._sending_meanwhile(partial(self._describe, receiver.waiting)):
            receiver.search(self._is_behind)
        warn(*receiver.take_notices())
        return receiver.settled

    def _worked(self, seconds: float, samples: int) -> None:
        warn(*self._receiver.worked(seconds, samples))

    def _catch_up(self) -> None:
        if not self._is_behind:
            self._receiver.finish_fits()
        self._describe(self._receiver.waiting)

    def _describe(self, batches: int) -> None:
        for found, estimate, columns, packets in self._receiver.describe(batches):
            self._outbox.publish(columns, packets)
            if self._ports:
                before = detection_tags(found.score, found.timing) | {"cfo": estimate.cfo}
                after = combined_tags(estimate.combined_snr, found.timing, estimate._near_taps)
                self._tag(found.start.tolist(), before | after)

    def _render(self, first: int, outputs: list[ComplexArray]) -> None:
        self._receiver.render(first, outputs[0])
