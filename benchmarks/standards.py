# SPDX-License-Identifier: GPL-3.0-or-later
"""Standard preambles at their radios' rates: what the synchronizer sustains."""

import tempfile
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import baselines
import numpy as np
from gnuradio import mmsync
from measure import AMPLITUDES, DELAYS, heading, in_turn, play, row
from scipy import fft, signal


class Case(NamedTuple):
    training: str
    period: int
    search: dict[str, Any]
    samples: int  # so that a run takes about a second


CASES = [
    Case("80211a", 20_000, {"max_cfo": 0.012}, 2**24),
    Case("80211a", 20_000, {"min_score": 0.5}, 2**24),
    Case("lte-pss:1,fft=2048", 153_600, {"max_cfo": 0.00065}, 2**25),
    Case("lte-pss:1,fft=2048", 153_600, {}, 2**22),
    Case("qpsk:64,sps=16", 32_000, {}, 2**22),
]
_SNR_DB, _LAP = 15, 2**21


def stream(case: Case, chains: int) -> tuple[np.ndarray, np.ndarray]:
    """Three rays with new phases in each frame. The training is followed by noise-like payload of
    its own spectrum, for half of the period. Also gives the starts."""
    rng, t = np.random.default_rng(0), mmsync.make_training(case.training)
    frames, first = _LAP // case.period, case.period // 4
    periods = np.zeros((frames, chains, case.period), np.complex64)
    reach = case.search.get("max_cfo", 0.5)
    frequencies, spectrum = signal.welch(
        t, nperseg=len(t) // 10, detrend=False, return_onesided=False
    )
    level = np.interp(fft.fftfreq(case.period), frequencies, spectrum, period=1) ** 0.5
    for period in periods:
        sent = fft.ifft(fft.fft(rng.standard_normal(2 * case.period).view(complex)) * level)
        sent /= sent.std()
        sent[:first], sent[first : first + len(t)], sent[-first:] = 0, t, 0
        rays = AMPLITUDES * np.exp(2j * np.pi * rng.random((chains, len(DELAYS))))
        response = rays @ np.exp(-2j * np.pi * np.outer(DELAYS, fft.fftfreq(case.period)))
        turn = np.exp(2j * np.pi * rng.uniform(-reach, reach) * np.arange(case.period))
        noise = rng.standard_normal((chains, 2 * case.period)).view(complex) / np.sqrt(2)
        period[:] = fft.ifft(fft.fft(sent) * response) * turn + noise * 10 ** (-_SNR_DB / 20)
    laps = case.samples // _LAP if chains == 1 else 1 + 3 * ("max_cfo" in case.search)
    starts = first + case.period * np.arange(frames * laps)
    return np.tile(np.concatenate(periods, axis=1), laps), starts


def rates(
    samples: np.ndarray, t: np.ndarray, options: dict[str, Any], folder: str
) -> tuple[float, float, np.ndarray]:
    """Million samples a second of ours, and of `corr_est_cc` on one chain; and our starts."""
    files = [Path(folder) / f"{chain}.cf32" for chain in range(len(samples))]
    for file, chain in zip(files, samples, strict=True):
        chain.tofile(file)
    # Made beforehand, as a radio runs for far longer than this.
    fresh = [mmsync.synchronizer(t, len(samples), **options) for _ in range(3)]
    jobs = [
        lambda: play(files, fresh.pop(), 1),
        lambda: play(files[:1], baselines.corr_est(t, 0.45), 1),
    ]
    (ours, found), (theirs, _) = in_turn(*jobs, rounds=3)
    return samples.shape[1] / ours / 1e6, samples.shape[1] / theirs / 1e6, found


def measure(case: Case, chains: int, folder: str) -> tuple[float, float, str]:
    """Likewise, with how many of the frames were found."""
    (samples, starts), t = stream(case, chains), mmsync.make_training(case.training)
    ours, theirs, found = rates(samples, t, case.search, folder)
    right = np.count_nonzero(np.abs(np.subtract.outer(starts, found)).min(axis=1) <= len(t) / 64)
    return ours, theirs, f"{right}/{len(starts)} found, {len(found) - right} false"


def main() -> None:
    warnings.simplefilter("ignore", mmsync.SyncWarning)
    columns = "1 chain", "2", "4", "`corr_est_cc`", "ratio", "one chain saw"
    heading("Million samples a second, of each chain", "training", "period", "search", *columns)
    with tempfile.TemporaryDirectory() as folder:
        for case in CASES:
            ours, theirs, saw = measure(case, 1, folder)
            more = (measure(case, chains, folder)[0] for chains in (2, 4))
            search = ", ".join(f"`{name}={value}`" for name, value in case.search.items())
            named = f"`{case.training}`", case.period, search or "any CFO"
            row(*named, ours, *more, theirs, ours / theirs, saw)
