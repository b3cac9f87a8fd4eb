# SPDX-License-Identifier: GPL-3.0-or-later
"""The whitener block."""

from typing import TypeAlias

import numpy as np
from gnuradio import gr
from numpy.typing import ArrayLike

from ..dsp.checks import ComplexArray
from ..dsp.correction.whitening import mix_stream, whitening_matrix
from ..io.files import PathLike
from ..io.matrices import read_combiner
from .base import Block

Combiner: TypeAlias = PathLike | ArrayLike


class Whitening:
    """The whitening stage of a block. Without a combiner, samples pass as they are."""

    chains: int
    _whitening: ComplexArray | None = None

    def set_combiner(self, combiner: Combiner | None) -> None:
        """Takes effect on the samples that arrive next. A bad combiner changes nothing."""
        if combiner is None:
            self._whitening = None
        else:
            self._whitening = whitening_matrix(read_combiner(combiner, chains=self.chains))

    def _prepare(self, chains: list[ComplexArray]) -> list[ComplexArray]:
        matrix = self._whitening
        return chains if matrix is None else list(mix_stream(matrix, np.array(chains)))


class whitener(Whitening, Block):
    """Applies D^-H, where D^H D = W^H W, so that the chains' noise is white and equal.

    combiner: W, antennas by chains, as an array or a file.
    """

    def __init__(self, combiner: Combiner, chains: int | None = None) -> None:
        matrix = read_combiner(combiner, chains=chains)
        self.chains = matrix.shape[1]
        Block.__init__(self, "whitener", self.chains, self.chains)
        self.set_tag_propagation_policy(gr.TPP_ONE_TO_ONE)
        self.set_combiner(matrix)

    def _work(self, inputs: list[ComplexArray], outputs: list[ComplexArray]) -> int:
        count = min(len(stream) for stream in (*inputs, *outputs))
        for out, chain in zip(
            outputs, self._prepare([chain[:count] for chain in inputs]), strict=True
        ):
            out[:count] = chain
        self.consume_each(count)
        return count
