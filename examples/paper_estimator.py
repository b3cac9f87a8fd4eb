# SPDX-License-Identifier: GPL-3.0-or-later
"""The paper's estimator for one frame, in plain NumPy. docs/theory.md has the equations.

It gives what `mmsync.estimate(..., method="parabolic", pad=pad)` gives. The paper's FFT has
pad=1; the parabola's own error falls as `pad` grows, and the product's default method has none.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def paper_estimate(
    received: NDArray[Any], training: NDArray[Any], combiner: NDArray[Any], pad: int = 16
) -> dict[str, Any]:
    """received is (chains, N), training (N,) at unit power, and combiner (antennas, chains)."""
    chains, length = received.shape
    n = np.arange(length)

    # Whiten: beams that overlap share their noise, whose covariance is σ² WᴴW.
    y = np.linalg.solve(np.linalg.cholesky(combiner.conj().T @ combiner), received)

    # Correlate: without the training's modulation, each chain holds one tone at the CFO.
    tones = y * training.conj()

    # FFT: the chains' periodograms add, since they share the CFO.
    power = np.sum(np.abs(np.fft.fft(tones, pad * length)) ** 2, axis=0)
    peak = power.argmax()

    # Interpolate: a parabola through the highest bin and its neighbours.
    before, top, after = power.take([peak - 1, peak, peak + 1], mode="wrap")
    offset = (before - after) / (2 * (before - 2 * top + after))
    cfo = ((peak + offset) / len(power) + 0.5) % 1 - 0.5  # cycles per sample

    # Gains, and the noise that they leave.
    rotation = np.exp(2j * np.pi * cfo * n)
    gains = tones @ rotation.conj() / length
    noise_var = np.mean(np.abs(y - np.outer(gains, training * rotation)) ** 2)
    chain_snr = np.abs(gains) ** 2 / noise_var
    snr = chain_snr.mean()

    # Cramér-Rao bounds at the estimates, from the training's centre and spread in time.
    energy = np.abs(training) ** 2
    centre = np.mean(n * energy)
    spread = np.sum(energy * (n - centre) ** 2)
    cfo_bound = 1 / (8 * np.pi**2 * spread * chains * snr)
    bounds = {
        "cfo": cfo_bound,
        "phase": 1 / (2 * length * chain_snr) + (2 * np.pi * centre) ** 2 * cfo_bound,
        "amplitude": np.full(chains, noise_var / (2 * length)),
        "snr": (2 * snr + snr**2) / (length * chains),
    }
    return {
        "cfo": cfo,
        "phase": np.angle(gains),
        "amplitude": np.abs(gains),
        "noise_var": noise_var,
        "snr": snr,
        "bounds": bounds,
    }


if __name__ == "__main__":
    from gnuradio import mmsync

    link = mmsync.simulate(1, snr_db=10)
    truth = link.truth[0]
    frame = link.samples[:, truth.start : truth.start + len(link.training)]
    found = paper_estimate(frame, link.training, link.combiner)
    error_bar = np.sqrt(found["bounds"]["cfo"])
    print(f"CFO {found['cfo']:+.5f} ± {error_bar:.5f}, truly {truth.cfo:+.5f} cycles per sample")
    print(f"SNR {10 * np.log10(found['snr']):.1f} dB, truly 10.0")
