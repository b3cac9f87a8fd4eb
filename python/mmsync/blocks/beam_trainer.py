# SPDX-License-Identifier: GPL-3.0-or-later
"""The beam_trainer block."""

from typing import Any

from ..dsp.checks import ComplexArray
from ..dsp.notices import warn
from ..io.beams import ArraySource
from ..io.calibrations import CalibrationSource, read_calibration
from ..io.matrices import MatrixSource, read_training
from ..receiver.settings import SweepSettings
from ..receiver.sweeps import SweepInputs, SweepReceiver
from .messages import BEAMS
from .stream import StreamBlock
from .tags import Tag
from .upstream import radio_marks


class beam_trainer(StreamBlock):
    """Finds each sweep in the chains, not whitened, and sends its record on `beams`, with the best
    `combiner` and `precoder`. The keywords are the flags of `mmsync beams`."""

    def __init__(
        self,
        training: MatrixSource,
        chains: int,
        *,
        rx_array: ArraySource,
        period: float,
        tx_array: ArraySource | None = None,
        combiners: MatrixSource | None = None,
        precoders: MatrixSource | None = None,
        start: int | None = None,
        sweep_period: float | None = None,
        frames: int | None = None,
        coherent: bool = False,
        paths: int | str = "auto",
        phase_bits: int | None = None,
        max_cfo: float = 0.5,
        center_cfo: float = 0.0,
        swap_iq: bool = False,
        calibration: CalibrationSource | None = None,
        sample_rate: float | None = None,
        carrier: float | None = None,
        buffer: int | None = None,
    ) -> None:
        settings, inputs = SweepSettings.among(locals()), SweepInputs.among(locals())
        errors = None if calibration is None else read_calibration(calibration)
        sweep = inputs.sweep(chains, settings.frames)
        self._receiver = SweepReceiver(read_training(training), sweep, settings, errors)
        super().__init__("beam_trainer", chains, buffer=buffer)
        self._look_back = self._receiver.look_back
        self._outbox.open(self, BEAMS)

    def latest(self, field: str) -> Any:
        """A field of the newest sweep's record, or NaN while there is none."""
        return self._outbox.latest(field)

    def _reset(self) -> None:
        super()._reset()
        self._receiver.restart()
        self._history = self._receiver.history

    def _prepare(self, chains: list[ComplexArray]) -> list[ComplexArray]:
        return self._receiver.whitening(chains)

    def _advance(self, tags: list[Tag]) -> int:
        for columns in self._receiver.advance(radio_marks(self, tags, self._receiver.clock)):
            self._outbox.publish(columns)
        warn(*self._receiver.take_notices())
        return self._receiver.settled

    def _notes(self) -> list[str]:
        return self._receiver.closing_notices()
