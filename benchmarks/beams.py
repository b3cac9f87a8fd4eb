# SPDX-License-Identifier: GPL-3.0-or-later
"""Beam training beside the exhaustive sweep and on-grid OMP, and directions beside MUSIC."""

import time
import warnings
from typing import Any

import numpy as np
import real_arrays
from gnuradio import mmsync
from gnuradio.mmsync.dsp.algebra import complex_normal
from gnuradio.mmsync.sim.studies.beams import BeamPoint, run_beam_point
from measure import heading, row

_TRIALS = 100
_ONE, _THREE = {"clusters": 1, "rays": 1}, {"clusters": 3, "rays": 1}
_POINTS: list[tuple[str, dict[str, Any], int, float]] = [
    ("1 path", _ONE, 32, -10),
    ("3 paths", _THREE, 64, -15),
    ("4 clusters of 10 rays", {}, 64, 0),
    ("4 clusters of 10 rays", {}, 128, 0),
]


def _accuracy() -> None:
    columns = "loss (dB)", "at 90%", "OMP's", "DFT sweep's", "channel error (dB)", "OMP's"
    heading(
        f"Medians of {_TRIALS} sweeps",
        "channel",
        "frames",
        "SNR (dB)",
        *columns,
        "CFO error / `cfo_std`",
    )
    for name, link, frames, snr_db in _POINTS:
        r = run_beam_point(BeamPoint(snr_db, frames, _TRIALS, 0, "qpsk", 4, link))
        losses = (
            f"{r[key]:.2f}" for key in ("loss_db", "loss_90_db", "omp_loss_db", "dft_loss_db")
        )
        errors = (f"{r[key]:.1f}" for key in ("error_db", "omp_error_db"))
        row(name, frames, snr_db, *losses, *errors, f"{r['cfo_honesty']:.2f}")


def _plain_omp(r: Any, training: Any, combiners: Any, precoders: Any, atoms: Any) -> None:
    """As it is usually written: one sensing matrix, and three rounds."""
    residual = gains = (r @ training.conj()).ravel()
    heard, launched = combiners.conj().swapaxes(1, 2) @ atoms, precoders @ atoms.conj()
    sensing = (heard[..., None] * launched[:, None, None]).reshape(len(gains), -1)
    norms, chosen = np.linalg.norm(sensing, axis=0), []
    for _ in range(3):
        chosen.append((np.abs(residual.conj() @ sensing) / norms).argmax())
        atoms = sensing[:, chosen]
        residual = gains - atoms @ np.linalg.lstsq(atoms, gains, rcond=None)[0]


def _speed() -> None:
    line, seconds = mmsync.Array("ula:32"), []
    atoms = line.steering(np.arcsin(np.arange(-64, 64) / 64))
    for seed in range(21):
        link = mmsync.simulate(64, sweep=64, snr_db=-15, seed=seed, clusters=3, rays=1)
        r = np.stack([link.samples[:, t.start : t.start + 64] for t in link.truth])
        began = time.perf_counter()
        mmsync.train_beams(
            r, link.training, rx=line, tx=line, combiners=link.combiners, precoders=link.precoders
        )
        between = time.perf_counter()
        _plain_omp(r, link.training, link.combiners, link.precoders, atoms)
        seconds.append((between - began, time.perf_counter() - between))
    heading("Three paths, 64 frames; median ms", "`train_beams`", "OMP on 128 x 128")
    row(*(f"{1e3 * value:.0f}" for value in np.median(seconds, axis=0)))


def _beside_music() -> None:
    try:
        from pyargus import directionEstimation as doa
    except ImportError:
        print("\nThe comparison with MUSIC needs pyargus: pip install pyargus")
        return
    line = mmsync.Array("ula:8")
    training = mmsync.make_training("qpsk")
    rng = np.random.default_rng(0)
    grid = np.radians(np.arange(-90, 90, 0.05))
    columns = "`train_beams`", "its error bar", "MUSIC", "the bound"
    heading("RMS degrees on 8 antennas, one frame, within ±45°", "SNR (dB)", "echo", *columns)
    for snr_db, echo in ((-10, 0), (0, 0), (10, 0), (10, 0.5)):
        errors = []
        for azimuth in rng.uniform(-np.pi / 4, np.pi / 4, _TRIALS):
            gains = line.steering([azimuth, azimuth + 0.3]) @ [
                1,
                echo * np.exp(2j * np.pi * rng.random()),
            ]
            r = np.sqrt(8 * 10 ** (snr_db / 10)) * np.outer(gains, training) + complex_normal(
                rng, 8, 64
            )
            ours = mmsync.train_beams(
                r[None], training, rx=line, max_cfo=0.01, paths="auto" if echo else 1
            )
            covariance = doa.corr_matrix_estimate(r.T, imp="fast")
            music = grid[np.abs(doa.DOA_MUSIC(covariance, line.steering(grid), 1)).argmax()]
            bound = np.sqrt(6 / (64 * 10 ** (snr_db / 10) * 8 * 63)) / (np.pi * np.cos(azimuth))
            errors.append((ours.arrival[0] - azimuth, ours.arrival_std[0], music - azimuth, bound))
        rms = [f"{x:.2f}" for x in np.degrees(np.sqrt(np.mean(np.square(errors), axis=0)))]
        row(snr_db, "6 dB down, 17° away" if echo else "none", *rms[:3], "" if echo else rms[3])


def main() -> None:
    warnings.simplefilter("ignore", mmsync.SyncWarning)
    _speed()
    _accuracy()
    real_arrays.main()
    _beside_music()
