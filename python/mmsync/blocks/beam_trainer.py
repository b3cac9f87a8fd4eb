# SPDX-License-Identifier: GPL-3.0-or-later
"""The beam_trainer block."""

from ..dsp.notices import warn
from ..io.beams import ArraySource
from ..io.calibrations import CalibrationSource, read_calibration
from ..io.matrices import MatrixSource
from ..io.trainings import TrainingInput
from ..receiver.settings import SweepSettings
from ..receiver.sweeps import SweepInputs, SweepReceiver
from .messages import BEAMS
from .receiving import ReceiverBlock
from .tags import Tag
from .upstream import radio_marks


class beam_trainer(ReceiverBlock[SweepReceiver]):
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
        training_rate: float | None = None,
        sample_rate: float | None = None,
        carrier: float | None = None,
        buffer: int | None = None,
        rx_choices: MatrixSource | None = None,
        tx_choices: MatrixSource | None = None,
        streams: int | None = None,
        tx_chains: int | None = None,
        track: bool = False,
    ) -> None:
        settings, inputs = SweepSettings.among(locals()), SweepInputs.among(locals())
        errors = None if calibration is None else read_calibration(calibration)
        sweep = inputs.sweep(chains, settings.frames, settings.carrier)
        samples = TrainingInput.among(locals()).as_told(sample_rate)
        receiver = SweepReceiver(samples, sweep, settings, errors, inputs.offer(sweep, settings))
        receiver.names_ambiguities = False  # a live link has them often, and they harm no beam
        super().__init__("beam_trainer", receiver, BEAMS, combined=False, buffer=buffer)

    def _advance(self, tags: list[Tag]) -> int:
        for columns in self._receiver.advance(radio_marks(self, tags, self._receiver.clock)):
            self._outbox.publish(columns.copy)
        warn(*self._receiver.take_notices())
        return self._receiver.settled
