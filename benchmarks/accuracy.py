# SPDX-License-Identifier: GPL-3.0-or-later
"""Estimation, detection and correction on the simulated link: N = 64, 4 chains, any CFO."""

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


def _found(frames: int, **options: Any) -> str:
    link = mmsync.simulate(frames, beam_overlap=0.85, payload=64, gap=64, gap_jitter=64, **options)
    found = mmsync.detect(link.samples, link.training, pfa=1e-6).start
    return f"{np.isin(starts_of(link), found).mean():.1%}"


def _detection() -> None:
    levels = (-9, -8, -7, -6, -5)
    heading(
        "Found at the right sample, of 10,000, at pfa 1e-6",
        *(f"{s} dB" for s in levels),
        "5 dB, jammer at 30 dB",
    )
    row(
        *(_found(10000, snr_db=snr_db) for snr_db in levels),
        _found(10000, snr_db=5, interferer_db=30),
    )

    size = 1_500_000
    one_frame: dict[str, Any] = {"frames": 1, "payload": size, "snr_db": 20, "cfo": 0.1}
    noise = mmsync.Link(gap=size).read(size)[0]
    direction = np.exp(1j * np.arange(4))[:, None] * 10 * noise.std()
    streams = {
        "20 dB payload": mmsync.simulate(**one_frame).samples[:, 400:],
        "at 4 samples a symbol": mmsync.simulate(
            sps=4, **one_frame | {"payload": size // 4}
        ).samples[:, 600:],
        "DC": noise + direction,
        "tone": noise + direction * np.exp(0.46j * np.arange(size)),
        "40 dB steps": noise * np.where(np.arange(size) // 333 % 2, 100, 1),
        "zeros": 0 * noise,
    }
    heading(
        "False frames in 1.5 million samples, at pfa 1e-6",
        "training",
        *streams,
        "noise: rate / pfa, at 1e-4",
    )
    for spec in ("qpsk:64", "qpsk:17,sps=4", "qpsk:64,sps=4", "80211a"):
        counts = (len(mmsync.detect(samples, spec, pfa=1e-6)) for samples in streams.values())
        row(
            f"`{spec}`", *counts, f"{len(mmsync.detect(noise, spec, pfa=1e-4)) / (1e-4 * size):.2f}"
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
    _detection()
    _correction()
