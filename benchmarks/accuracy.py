# SPDX-License-Identifier: GPL-3.0-or-later
"""Estimation and correction on the simulated link: N = 64, 4 chains, any CFO."""

from typing import Any

import numpy as np
from gnuradio import mmsync
from gnuradio.mmsync.dsp.algebra import wrap_cfo
from measure import heading, row, starts_of
from scipy import special


def known_frames(count: int, length: int = 64, **options: Any) -> tuple[Any, np.ndarray]:
    """A link with overlapping beams, and `length` whitened samples from each frame's start."""
    link = mmsync.simulate(
        count, **{"beam_overlap": 0.85, "payload": max(length - 64, 16), "gap": 16} | options
    )
    white = mmsync.whiten(link.samples, link.combiner)
    return link, white[:, starts_of(link)[:, None] + np.arange(length)].swapaxes(0, 1)


def true(link: Any, name: str) -> np.ndarray:
    return np.array([getattr(truth, name) for truth in link.truth])


def _estimation() -> None:
    columns = "CFO MSE / bound", "outliers", "without them", "the paper's parabola"
    more = (
        "`snr` bias",
        "`snr_unbiased` bias",
        "CFO error / `cfo_std`",
        "phase error / `phase_std`",
        "`auto` = paper",
    )
    heading("Estimation, 40,000 frames a row", "SNR (dB)", *columns, *more)
    for seed, snr_db in enumerate((-10, -8, -5, 0, 10, 20, 40)):
        link, frames = known_frames(40000, snr_db=snr_db, seed=seed)
        estimate, truth = mmsync.estimate(frames, link.training), link.truth[0]
        bound = mmsync.crlb(truth.amplitude, truth.noise_var, link.training).cfo
        error = wrap_cfo(estimate.cfo - true(link, "cfo"))
        inlier = np.abs(error) < 1 / 64
        parabola = mmsync.estimate(frames, link.training, method="parabolic", pad=1).cfo
        turn = np.angle(np.exp(1j * (estimate.phase - true(link, "phase"))))
        auto = mmsync.estimate(frames[:5000], link.training, taps="auto", noise="auto")
        row(
            snr_db,
            f"{np.mean(error**2) / bound:.2f}",
            np.count_nonzero(~inlier),
            f"{np.mean(error[inlier] ** 2) / bound:.2f}",
            f"{np.mean(wrap_cfo(parabola - true(link, 'cfo')) ** 2) / bound:,.0f}",
            *(
                f"{snr.mean() / truth.snr - 1:+.2%}"
                for snr in (estimate.snr, estimate.snr_unbiased)
            ),
            f"{np.std((error / estimate.cfo_std)[inlier]):.2f}",
            f"{np.std((turn / estimate.phase_std)[inlier]):.2f}",
            f"{np.mean((auto.taps == 1) & (auto.noise == 'common')):.1%}",
        )


def _correction() -> None:
    edges = (0, 16, 32, 64, 128, 256, 512)
    heading(
        "Loss in dB over the first so many payload symbols, 10,000 frames", "SNR (dB)", *edges[1:]
    )
    for snr_db in (0, 2, 4):
        link, frames = known_frames(10000, 64 + edges[-1], snr_db=snr_db)
        out = mmsync.combine(
            frames, mmsync.estimate(frames[..., :64], link.training, taps="auto", noise="auto")
        )[:, 64:]
        sent = true(link, "payload")
        wrong = np.mean(
            [np.sign(part(out)) != np.sign(part(sent)) for part in (np.real, np.imag)], axis=(0, 1)
        )
        achieved = [2 * special.erfcinv(2 * wrong[:edge].mean()) ** 2 for edge in edges[1:]]
        row(snr_db, *(f"{snr_db + 10 * np.log10(4 / snr):.2f}" for snr in achieved))


def main() -> None:
    _estimation()
    _correction()
