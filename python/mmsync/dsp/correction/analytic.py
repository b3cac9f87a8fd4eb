# SPDX-License-Identifier: GPL-3.0-or-later
"""The analytic signal of a real stream: the stream, plus j times its Hilbert transform."""

from collections.abc import Iterable, Iterator

import numpy as np

from ..checks import ComplexArray

# The filter is flat to 0.01 dB from 0.005 to 0.495 cycles per sample.
_REACH, _KAISER_BETA = 255, 7.5


def analytic_chunks(chunks: Iterable[ComplexArray]) -> Iterator[ComplexArray]:
    """From the real parts of (chains, any), with no delay; the chunks' sizes change."""
    lag = np.arange(-_REACH, _REACH + 1)
    hilbert = (lag % 2) * 2 / (np.pi * (lag + (lag == 0))) * np.kaiser(len(lag), _KAISER_BETA)
    held = None

    def middle(x: ComplexArray) -> ComplexArray:
        quadrature = np.array([np.convolve(chain, hilbert, "valid") for chain in x])
        return (x[:, _REACH:-_REACH] + 1j * quadrature).astype(np.complex64)

    for chunk in chunks:
        held = np.hstack([np.zeros((len(chunk), _REACH)) if held is None else held, chunk.real])
        if held.shape[1] > 2 * _REACH:
            yield middle(held)
            held = held[:, -2 * _REACH :]
    if held is not None:
        yield middle(np.pad(held, [(0, 0), (0, _REACH)]))
