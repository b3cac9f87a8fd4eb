# SPDX-License-Identifier: GPL-3.0-or-later
"""The channel by subcarrier, beside least squares and plain division; and what long echoes cost."""

import time
import tracemalloc
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from gnuradio import mmsync
from gnuradio.mmsync.dsp.estimation.estimator import Estimator
from gnuradio.mmsync.dsp.settings import ModelSettings
from measure import heading, one_core, row
from scipy import linalg
from support import noise, symbols

_CFO, _COUNT = 2e-5, 256
_FREQUENCIES = np.fft.fftfreq(_COUNT)
_INNER = abs(_FREQUENCIES) < 0.45  # at the band's edge, a delay between samples has no one phase
_TAILS = 8  # taps that least squares gets on each side of rays between the samples
_TWELVE = np.logspace(0, -3, 12)


class Case(NamedTuple):
    training: np.ndarray  # (tx, N)
    chains: int
    delays: Callable[[np.random.Generator], np.ndarray]
    powers: np.ndarray
    taps: range  # that least squares is told


class Burst(NamedTuple):
    """Behind silence and before payload, in unit noise."""

    samples: np.ndarray
    start: int
    gains: np.ndarray  # (chains, tx, rays)
    delays: np.ndarray
    alone: np.ndarray  # (chains, samples): the training's part, without noise or CFO


def _burst(rng: np.random.Generator, case: Case, snr_db: float) -> Burst:
    (tx, length), delays = case.training.shape, case.delays(rng)
    gains = np.exp(2j * np.pi * rng.random((case.chains, tx, len(delays))))
    gains *= np.sqrt(case.powers / case.powers.sum() / tx * 10 ** (snr_db / 10))
    sent = np.zeros((2, tx, 4 * length), complex)
    sent[..., length : 2 * length] = case.training
    sent[0, :, 2 * length : 3 * length] = symbols(rng, tx, length)
    response = gains @ np.exp(-2j * np.pi * np.outer(delays, np.fft.fftfreq(4 * length)))
    whole, alone = np.fft.ifft((np.fft.fft(sent)[:, None] * response).sum(axis=2))
    turn = np.exp(2j * np.pi * _CFO * (np.arange(4 * length) - length))
    return Burst(whole * turn + noise(rng, *whole.shape), length, gains, delays, alone)


def _response(gains: np.ndarray, delays: np.ndarray) -> np.ndarray:
    return gains @ np.exp(-2j * np.pi * np.outer(delays, _FREQUENCIES))


def _decibels(ratio: float) -> str:
    return f"{10 * np.log10(ratio):+.1f}"


def _cells(case: Case, snr_db: float, trials: int) -> dict[str, str]:
    """Both plain methods are told the start and the CFO."""
    rng, (tx, length) = np.random.default_rng(0), case.training.shape
    padded = np.pad(case.training, [(0, 0), (0, length)])
    copies = np.array([np.roll(each, d)[:length] for each in padded for d in case.taps])
    factor, time_ramp = linalg.cho_factor(copies.conj() @ copies.T), np.arange(length)
    table, flagged = [], 0
    for _ in range(trials):
        burst = _burst(rng, case, snr_db)
        (record,) = mmsync.process(burst.samples, case.training, max_cfo=1e-3, subcarriers=_COUNT)
        later, true = record["start"] - burst.start, _response(burst.gains, burst.delays)
        ours = record["channel"] * np.exp(-2j * np.pi * later * (_FREQUENCIES + _CFO))
        own = burst.samples[:, length : 2 * length] * np.exp(-2j * np.pi * _CFO * time_ramp)
        taps = linalg.cho_solve(factor, copies.conj() @ own.T).T.reshape(case.chains, tx, -1)
        divided = (np.fft.fft(own)[:, None] / (np.fft.fft(case.training[0]) + 1e-9))[
            ..., :: length // _COUNT
        ]
        errors = [
            abs(each - true)[..., _INNER] ** 2
            for each in (ours, _response(taps, np.array(case.taps)), divided)
        ]
        # The bound for a CFO beside the unknown gains of these very rays.
        late = np.exp(-2j * np.pi * np.outer(burst.delays, np.fft.fftfreq(2 * length)))
        rays = np.fft.ifft(np.fft.fft(padded)[:, None] * late)[..., :length].reshape(-1, length)
        slope = 2 * np.pi * time_ramp * burst.alone[:, length : 2 * length]
        slope -= np.linalg.lstsq(rays.T, slope.T, rcond=None)[0].T @ rays
        weights = np.square(abs(burst.gains)).sum(axis=(0, 1))
        flagged += bool(record["flags"])
        table.append(
            [
                *(each.mean() for each in errors),
                np.mean(errors[0] / record["channel_std"][..., _INNER] ** 2),
                (record["cfo"] - _CFO) ** 2 * 2 * np.sum(abs(slope) ** 2),
                abs(
                    record["snr_unbiased_db"]
                    - 10 * np.log10(np.sum(abs(burst.alone) ** 2) / length / case.chains)
                ),
                abs(
                    record["delay_spread"] / np.cov(burst.delays, aweights=weights, ddof=0) ** 0.5
                    - 1
                ),
            ]
        )
    ours, least, divided, in_bars, cfo = np.mean(table, axis=0)[:5]
    snr, spread = np.quantile(table, 0.9, axis=0)[5:]
    return {
        "gain over least squares (dB)": _decibels(least / ours),
        "over division": _decibels(divided / ours),
        "error / `channel_std`": f"{in_bars**0.5:.2f}",
        "CFO MSE / bound": f"{cfo:.2f}",
        "SNR error (dB)": f"{snr:.2f}",
        "delay spread's": f"{spread:.0%}",
        "flagged": f"{flagged / trials:.0%}",
    }


def _table(
    title: str, cases: dict[str, Case], snrs: tuple[int, ...], trials: int, left_out: str
) -> None:
    for number, (name, snr_db) in enumerate((name, snr) for name in cases for snr in snrs):
        cells = _cells(cases[name], snr_db, trials)
        del cells[left_out]
        if not number:
            heading(title, "training and rays", "SNR (dB)", *cells)
        row(name, snr_db, *cells.values())


def _designs() -> dict[str, np.ndarray]:
    word, whole = mmsync.make_training("qpsk:64"), mmsync.make_training("qpsk:256")
    own = mmsync.make_training("qpsk:128,seed=3,tx=4")
    return {
        "independent": mmsync.make_training("qpsk:256,tx=4"),
        "Walsh covers": np.kron(linalg.hadamard(4), word),
        "cyclic shifts": np.array([np.roll(whole, 64 * k) for k in range(4)]),
        "in turn": np.kron(2 * np.eye(4), word),
        "interleaved": 32 * np.fft.ifft(whole * (np.arange(256) % 4 == np.arange(4)[:, None])),
        "common preamble": np.c_[np.tile(whole[128:], (4, 1)), own],
    }


def _twelve_rays(spec: str, chains: int) -> Case:
    training = mmsync.make_training(spec)[None]
    last = training.size * 1000 // 4096

    def delays(rng: np.random.Generator) -> np.ndarray:
        return np.r_[0, np.sort(rng.uniform(0, last, 10)), last]

    return Case(training, chains, delays, _TWELVE, range(-_TAILS, last + _TAILS + 1))


def _costs() -> None:
    columns = "twelve rays (ms)", "their memory (MB)", "three close rays (ms)"
    heading("`estimate` of one frame at 20 dB, on one core", "N", "chains", *columns)
    for length, chains in (1024, 1), (4096, 1), (4096, 4), (16384, 1), (65536, 1):
        case, rng, cells = _twelve_rays(f"qpsk:{length}", chains), np.random.default_rng(0), []
        close = case._replace(delays=lambda _: np.array([0.2, 1, 2.3]), powers=_TWELVE[:3])
        for each in case, close:
            frames = np.array(
                [_burst(rng, each, 20).samples[:, length : 2 * length] for _ in range(12)]
            )
            estimator = Estimator(case.training, chains, ModelSettings(max_cfo=1e-4))
            estimator(frames)  # which makes its tables
            began = time.perf_counter()
            estimator(frames)
            cells.append((time.perf_counter() - began) / len(frames) * 1e3)
            if each is case:
                tracemalloc.start()
                estimator(frames[:1])
                cells.append(tracemalloc.get_traced_memory()[1] / 1e6)
                tracemalloc.stop()
        row(length, chains, *cells)


def main() -> None:
    warnings.simplefilter("ignore", mmsync.SyncWarning)
    powers, designs = np.array([1, 0.3, 0.1]), _designs()
    cases = {
        name: Case(rows, 4, lambda _: np.array([0, 2, 5]), powers, range(6))
        for name, rows in designs.items()
    }
    cases["independent; between samples"] = Case(
        designs["independent"],
        4,
        lambda _: np.array([0.3, 1.7, 4.4]),
        powers,
        range(-_TAILS, 5 + _TAILS),
    )
    _table("4 x 4 chains, N = 256", cases, (5, 30), 200, "over division")
    cases = {
        "`qpsk:4096`": _twelve_rays("qpsk:4096", 1),
        "`qpsk:4096`, 4 chains": _twelve_rays("qpsk:4096", 4),
        "`golay:4096`": _twelve_rays("golay:4096", 1),
    }
    _table("Twelve rays over 1,000 samples and 30 dB", cases, (5, 20, 30), 30, "CFO MSE / bound")
    with one_core():
        _costs()
