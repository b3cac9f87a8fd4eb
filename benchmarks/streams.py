# SPDX-License-Identifier: GPL-3.0-or-later
"""Hybrid beams against the fully digital rate, beside orthogonal matching pursuit."""

import time

import numpy as np
from digital import digital_rate, rate_through
from gnuradio import mmsync
from gnuradio.mmsync.dsp.beams.arrays.codebooks import quantise
from gnuradio.mmsync.dsp.beams.precoding.hybrid import water_filled
from measure import heading, row

_CHAINS, _TRIALS = 4, 100


def _pursued(wanted: np.ndarray, atoms: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the steered beams that El Ayach et al. (2014) would choose."""
    chosen, left = [], wanted
    for _ in range(_CHAINS):
        chosen.append(np.linalg.norm(atoms.conj().T @ left, axis=1).argmax())
        basis = np.linalg.qr(atoms[:, chosen])[0]
        left = wanted - basis @ (basis.conj().T @ wanted)
    return basis


def _omp_rate(h: np.ndarray, streams: int, bits: int | None) -> float:
    """With the same baseband as ours, which is better than the paper's."""
    atoms = mmsync.Array("ula:32").steering(np.arcsin(np.arange(-1, 1, 1 / 64)))
    atoms = quantise(atoms.T, bits).T if bits else atoms
    left, _, right = np.linalg.svd(h)
    w, f = _pursued(left[:, :streams], atoms), _pursued(right[:streams].conj().T, atoms)
    gains = np.linalg.svd(w.conj().T @ h @ f, compute_uv=False)[:streams] ** 2
    return float(np.log2(1 + gains * water_filled(gains)).sum())


def main() -> None:
    columns = "streams", "phases", "`hybrid_beams`", "its worst", "OMP", "ms"
    heading(f"The mean share of the fully digital rate in {_TRIALS} channels", *columns)
    channels = [mmsync.Link(seed=seed).channel.matrix for seed in range(_TRIALS)]
    for streams, bits in ((2, None), (2, 2), (4, None), (4, 2)):
        sizes, seen = {"streams": streams, "rx_chains": _CHAINS, "tx_chains": _CHAINS}, []
        for h in channels:
            began = time.perf_counter()
            link = mmsync.hybrid_beams(h, **sizes, snr_db=0, phase_bits=bits)
            seconds, best = time.perf_counter() - began, digital_rate(h, streams)
            own = rate_through(h, link.combiner, link.precoder)
            seen.append([own / best, _omp_rate(h, streams, bits) / best, seconds])
        own, omp, seconds = np.transpose(seen)
        shares = (f"{each:.3f}" for each in (own.mean(), own.min(), omp.mean()))
        row(
            streams, f"{bits} bits" if bits else "exact", *shares, f"{1e3 * np.median(seconds):.0f}"
        )
