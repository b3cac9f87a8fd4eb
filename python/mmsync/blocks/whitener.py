# SPDX-License-Identifier: GPL-3.0-or-later
"""The whitener block."""

import pmt
from gnuradio import gr

from ..dsp.checks import ComplexArray
from ..dsp.correction.whitening import Whitening
from ..dsp.notices import warn
from ..io.calibrations import CalibrationSource, read_calibration
from ..io.matrices import MatrixSource, read_combiner
from ..receiver.settings import InputSettings
from .base import Block
from .tags import UNWHITENING


class whitener(Block):
    """Applies D^-H, where D^H D = W^H W, so that the chains' noise is white and equal.

    combiner: W, antennas by chains, as an array or a file. calibration: applied first; the stream
    then ends early by the latest chain's delay.
    """

    def __init__(
        self,
        combiner: MatrixSource,
        chains: int | None = None,
        *,
        swap_iq: bool = False,
        calibration: CalibrationSource | None = None,
        buffer: int | None = None,
    ) -> None:
        matrix = read_combiner(combiner, chains=chains)
        self.chains = matrix.shape[1]
        super().__init__("whitener", self.chains, self.chains, buffer=buffer)
        self.set_tag_propagation_policy(gr.TPP_ONE_TO_ONE)
        self._calibration = None if calibration is None else read_calibration(calibration)
        swap_iq = InputSettings(swap_iq).swap_iq
        self._whitening = Whitening(self.chains, matrix, swap_iq, self._calibration)
        self._announced = False

    def set_combiner(self, combiner: MatrixSource | None) -> None:
        matrix = None if combiner is None else read_combiner(combiner, chains=self.chains)
        self._whitening.set_combiner(matrix)
        self._announced = False

    def _on_start(self) -> None:
        self._whitening.restart()
        self._announced = False

    def _work(self, inputs: list[ComplexArray], outputs: list[ComplexArray]) -> int:
        count = min(len(stream) for stream in (*inputs, *outputs))
        white = self._whitening([chain[:count] for chain in inputs])
        for out, chain in zip(outputs, white, strict=True):
            out[: len(chain)] = chain
        if not self._announced and len(white[0]):
            self._announced, inverse = True, self._whitening.inverse()
            entries = [] if inverse is None else inverse.ravel().tolist()
            value = pmt.init_c64vector(len(entries), entries)
            self.add_item_tag(0, self.nitems_written(0), pmt.intern(UNWHITENING), value)
        if self._calibration:
            for tag in self.get_tags_in_window(0, 0, count, pmt.intern("rx_freq")):
                warn(*self._whitening.new_notices(pmt.to_double(tag.value), None))
        self.consume_each(count)
        return len(white[0])
