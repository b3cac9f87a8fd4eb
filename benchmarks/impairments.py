# SPDX-License-Identifier: GPL-3.0-or-later
"""Where each of the simulator's impairments starts to hurt, with the command's defaults."""

import warnings
from typing import Any

import numpy as np
from accuracy import true
from gnuradio import mmsync
from gnuradio.mmsync.dsp.algebra import wrap_cfo
from gnuradio.mmsync.dsp.estimation.estimator import Estimator
from gnuradio.mmsync.dsp.settings import ModelSettings
from measure import heading, row, starts_of

_CASES: list[tuple[str, tuple[Any, ...], dict[str, Any]]] = [
    ("sps", (1, 2, 4), {}),
    ("delay", (0.1, 0.5), {}),
    ("delay", (0.5,), {"sps": 2}),
    ("clock_ppm", (100, 1000, 10000), {"sps": 2}),
    ("delay_spread", (0.3, 1, 2, 4), {}),
    ("phase_noise", (0.003, 0.01, 0.03, 0.1), {}),
    ("chain_noise_db", ((0, 0, 0, 10), (0, 0, 20, 20)), {}),
    ("dc_offset_db", (0, 10, 30), {}),
    ("interferer_db", (0, 10, 30), {}),
]


def _measure(options: dict[str, Any]) -> list[Any]:
    """Over 40 channels of 50 frames."""
    columns: list[list[float]] = [[] for _ in range(6)]
    found, excess, honesty, snr_error, papers_error, taps = columns
    for seed in range(40):
        link = mmsync.simulate(50, seed=seed, payload=64, gap=64, **options)
        white, t = mmsync.whiten(link.samples, link.combiner), link.training
        seen = mmsync.detect(white, t, pfa=1e-6)
        distance = np.abs(seen.start[:, None] - starts_of(link))
        real, frame = distance.min(axis=1) < 32, distance.argmin(axis=1)
        found.append(real.sum() / 50)
        frames = white[:, seen.start[real, None] + np.arange(len(t))].swapaxes(0, 1)
        estimate = Estimator(t, 4, ModelSettings())(frames, seen.cfo[real])
        truth = link.truth[0]
        error = wrap_cfo(estimate.cfo - true(link, "cfo")[frame[real]])
        excess += list(error**2 / mmsync.crlb(np.sqrt(truth.chain_snr), 1, t).cfo)
        honesty += list(error / estimate.cfo_std)
        snr_error += list(estimate.snr_unbiased / truth.snr)
        papers_error += list(mmsync.estimate(frames, t).snr_unbiased / truth.snr)
        taps += list(estimate.taps)
    in_db = (f"{10 * np.log10(np.mean(ratios)):+.1f}" for ratios in (snr_error, papers_error))
    return [
        f"{np.mean(found):.1%}",
        f"{np.mean(excess):.1f}",
        f"{np.std(honesty):.2f}",
        *in_db,
        int(np.median(taps)),
    ]


def main() -> None:
    warnings.simplefilter("ignore", mmsync.SyncWarning)
    columns = (
        "found",
        "CFO MSE / bound",
        "CFO error / `cfo_std`",
        "SNR error (dB)",
        "with the paper's model",
        "taps",
    )
    heading("Impairments at 10 dB, 2,000 frames a row", "impairment", *columns)
    for name, values, fixed in _CASES:
        for value in values:
            options = {name: value} | fixed
            row(
                ", ".join(f"`{key}={setting}`" for key, setting in options.items()),
                *_measure(options),
            )
