# SPDX-License-Identifier: GPL-3.0-or-later
"""Phase shifters and baseband matrices at both ends, for several streams."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ...algebra import hermitian, inverse_root
from ...checks import ComplexArray, FloatArray, numeric_array, real_number, whole_number
from ...threads import single_threaded_blas
from ..paths.result import Paths
from .shifters import shifters_for

_ROUNDS = 3  # in which each end adapts to the other's phase shifters
_SUBCARRIERS = 16, 256  # on which paths with delays are judged: at least, and at most


@dataclass(frozen=True)
class HybridBeams:
    """Streams s are sent as `precoder @ s`, and heard as `combiner.conj().T @ x`.

    For a stack of channels, what is not analog has the subcarriers as its first axis.
    """

    analog_precoder: ComplexArray  # (tx antennas, tx chains); each column has unit norm
    baseband_precoder: ComplexArray  # (tx chains, streams), for a total power of 1
    analog_combiner: ComplexArray  # (rx antennas, rx chains)
    baseband_combiner: ComplexArray  # (rx chains, streams); it keeps the noise white
    spectral_efficiency: float  # bit/s/Hz
    stream_snr: FloatArray  # linear, strongest first; 0 for a stream that is not worth any power

    @property
    def precoder(self) -> ComplexArray:
        return self.analog_precoder @ self.baseband_precoder

    @property
    def combiner(self) -> ComplexArray:
        return self.analog_combiner @ self.baseband_combiner


def water_filled(gains: FloatArray) -> FloatArray:
    """The shares of a power of 1, for SNRs (..., streams) at full power, in falling order."""
    floors = 1 / np.maximum(gains, 1e-30)
    floors = floors - floors[..., :1]
    levels = (1 + floors.cumsum(axis=-1)) / np.arange(1, gains.shape[-1] + 1)
    return np.maximum(levels.min(axis=-1, keepdims=True) - floors, 0)


def _orthonormal(analog: ComplexArray) -> ComplexArray:
    """The baseband matrix that makes it so."""
    return hermitian(inverse_root((hermitian(analog) @ analog)[None])[0])


_Baseband = tuple[ComplexArray, ComplexArray, float, FloatArray]  # precoder, combiner, rate, SNRs


def _modes_by_subcarrier(between: ComplexArray, streams: int) -> _Baseband:
    """The best for a channel (subcarriers, rx chains, tx chains) at unit noise and power."""
    left, singular, right = np.linalg.svd(between)
    gains = singular[:, :streams] ** 2
    shares = water_filled(gains)
    precoder = hermitian(right[:, :streams]) * np.sqrt(shares)[:, None]
    rate = float(np.log2(1 + shares * gains).sum(axis=1).mean())
    return precoder, left[..., :streams], rate, shares * gains


def _mean_modes(between: ComplexArray, streams: int) -> _Baseband:
    """Likewise with one pair of matrices for the whole band: the strongest modes on average."""
    _, singular, right = np.linalg.svd(np.vstack(between), full_matrices=False)
    modes = hermitian(right[:streams])
    precoder = modes * np.sqrt(water_filled(singular[:streams] ** 2 / len(between)))
    heard = np.hstack(between @ modes)
    combiner = np.linalg.svd(heard @ hermitian(heard))[0][:, :streams]
    link = hermitian(combiner) @ between @ precoder
    gram = np.eye(streams) + hermitian(link) @ link
    rate = float(np.linalg.slogdet(gram)[1].mean() / np.log(2))
    snr = np.expm1(-np.log(np.einsum("kii->ki", np.linalg.inv(gram)).real).mean(axis=0))
    return precoder, combiner, rate, np.maximum(snr, 0)


def _with_baseband(
    h: ComplexArray, w: ComplexArray, f: ComplexArray, streams: int, by_subcarrier: bool
) -> HybridBeams:
    """For these phase shifters. h: (subcarriers, rx, tx antennas)."""
    to_w, to_f = _orthonormal(w), _orthonormal(f)
    modes = _modes_by_subcarrier if by_subcarrier else _mean_modes
    precoder, combiner, rate, snr = modes(hermitian(w @ to_w) @ h @ (f @ to_f), streams)
    return HybridBeams(f, to_f @ precoder, w, to_w @ combiner, rate, snr)


def _wanted(seen: ComplexArray, streams: int) -> ComplexArray:
    """(antennas, any): the directions that an end's chains should span, each scaled by what losing
    it would cost. seen: (subcarriers, its antennas, any)."""
    vectors, singular, _ = np.linalg.svd(seen, full_matrices=False)
    gains = singular[:, :streams] ** 2
    snr = water_filled(gains) * gains
    worth = snr / (1 + snr)
    wanted = np.hstack(
        vectors[..., :streams] * np.sqrt(worth / (worth.max() + 1e-300) + 1e-6)[:, None]
    )
    vectors, singular, _ = np.linalg.svd(wanted, full_matrices=False)
    return (vectors * singular)[:, singular > 1e-4 * singular[0]]


def _stack_of(channel: ArrayLike | Paths) -> tuple[ComplexArray, bool]:
    """Also whether it was given as a stack."""
    if isinstance(channel, Paths):
        channel._require_a_path()
        spread = 0 if channel.delay is None else float(np.ptp(channel.delay))
        if not spread:
            return channel.channel[None], False
        return channel.response(
            int(np.clip(2 ** np.ceil(np.log2(4 * spread)), *_SUBCARRIERS))
        ), False
    h = numeric_array("the channel", channel).astype(complex)
    if h.ndim not in (2, 3) or not h.size:
        raise ValueError(
            "the channel must be (rx antennas, tx antennas), or a stack of those with the "
            f"subcarriers first, but its shape is {h.shape}"
        )
    if not np.isfinite(h).all() or not h.any():
        raise ValueError("the channel holds NaN or infinite values, or is all zeros")
    return h.reshape(-1, *h.shape[-2:]), h.ndim == 3


def check_chains(antennas: tuple[int, ...], streams: int, rx_chains: int, tx_chains: int) -> None:
    whole_number("streams", streams, 1)
    for end, chains, count in zip(("rx", "tx"), (rx_chains, tx_chains), antennas, strict=True):
        if whole_number(f"{end}_chains", chains, 1) > count:
            raise ValueError(f"{chains} {end}_chains need as many antennas, but there are {count}")
        if streams > chains:
            raise ValueError(f"{streams} streams need as many {end}_chains, but there are {chains}")


def hybrid_beams(
    channel: ArrayLike | Paths,
    *,
    streams: int,
    rx_chains: int,
    tx_chains: int,
    snr_db: float,
    phase_bits: int | None = None,
) -> HybridBeams:
    """For a channel (rx antennas, tx antennas), a stack of them by subcarrier, or `Paths`. Paths
    get one set of matrices for the whole band; give their `response` for one on each subcarrier.

    snr_db: the whole transmitted power over one antenna's noise. Each subcarrier gets the same
    power, and all share the phase shifters, which have `phase_bits` or else any phase.
    """
    h, is_stack = _stack_of(channel)
    check_chains(h.shape[1:], streams, rx_chains, tx_chains)
    bits = None if phase_bits is None else whole_number("phase_bits", phase_bits, 1, 16)
    h = h * 10 ** (real_number("snr_db", snr_db, -300, 300) / 20)
    found, w, f = [], None, None
    with single_threaded_blas():
        for _ in range(_ROUNDS):
            seen = hermitian(h) if w is None else hermitian(h) @ (w @ _orthonormal(w))
            f = shifters_for(_wanted(seen, streams), tx_chains, bits, f)
            w = shifters_for(_wanted(h @ (f @ _orthonormal(f)), streams), rx_chains, bits, w)
            found.append(_with_baseband(h, w, f, streams, is_stack))
    return max(found, key=lambda each: each.spectral_efficiency)
