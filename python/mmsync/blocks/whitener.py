# SPDX-License-Identifier: GPL-3.0-or-later
"""The whitener block."""

from gnuradio import gr

from ..dsp.checks import ComplexArray
from ..dsp.correction.whitening import Whitening
from ..io.matrices import MatrixSource, read_combiner
from ..receiver.settings import InputSettings
from .base import Block


class whitener(Block):
    """Applies D^-H, where D^H D = W^H W, so that the chains' noise is white and equal.

    combiner: W, antennas by chains, as an array or a file.
    """

    def __init__(
        self,
        combiner: MatrixSource,
        chains: int | None = None,
        *,
        swap_iq: bool = False,
        buffer: int | None = None,
    ) -> None:
        matrix = read_combiner(combiner, chains=chains)
        self.chains = matrix.shape[1]
        super().__init__("whitener", self.chains, self.chains, buffer=buffer)
        self.set_tag_propagation_policy(gr.TPP_ONE_TO_ONE)
        self._whitening = Whitening(self.chains, matrix, InputSettings(swap_iq).swap_iq)

    def set_combiner(self, combiner: MatrixSource | None) -> None:
        matrix = None if combiner is None else read_combiner(combiner, chains=self.chains)
        self._whitening.set_combiner(matrix)

    def _work(self, inputs: list[ComplexArray], outputs: list[ComplexArray]) -> int:
        count = min(len(stream) for stream in (*inputs, *outputs))
        for out, chain in zip(
            outputs, self._whitening([chain[:count] for chain in inputs]), strict=True
        ):
            out[:count] = chain
        self.consume_each(count)
        return count
