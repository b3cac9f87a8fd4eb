# SPDX-License-Identifier: GPL-3.0-or-later
"""The receivers that gr-mmsync is measured against."""

import ctypes
import functools
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from gnuradio import digital
from scipy import fft

LIQUID_RANGE = 0.5  # rad/sample: the widest that liquid-dsp 1.5 allows


@functools.cache
def _compiled(name: str) -> ctypes.CDLL:
    with tempfile.TemporaryDirectory() as folder:
        library, source = Path(folder) / f"{name}.so", Path(__file__).with_name(f"{name}.cc")
        subprocess.run(
            ["g++", "-O2", "-shared", "-fPIC", source, "-o", library, "-lliquid"], check=True
        )
        return ctypes.CDLL(str(library))


def _liquid() -> Any:
    detect = _compiled("qdetector").detect
    pointer, real, count = ctypes.c_void_p, ctypes.c_float, ctypes.c_long
    detect.argtypes = [pointer, ctypes.c_uint, real, real, pointer, count, pointer, count]
    detect.restype = count
    return detect


def qdetector(
    samples: np.ndarray, training: np.ndarray, threshold: float, reach: float = LIQUID_RANGE
) -> tuple[np.ndarray, np.ndarray]:
    """Starts, and CFOs in cycles per sample. `reach` is in rad/sample."""
    x, t = (np.ascontiguousarray(array, np.complex64).ravel() for array in (samples, training))
    rows = np.empty((len(x) // len(t) + 1, 3))
    found = _liquid()(
        t.ctypes.data, len(t), threshold, reach, x.ctypes.data, len(x), rows.ctypes.data, len(rows)
    )
    return rows[:found, 0].astype(int), rows[:found, 1] / (2 * np.pi)


def flexframe(payload: bytes) -> np.ndarray:
    """liquid-dsp's OFDM frame, at unit power."""
    out = np.zeros(80 * (len(payload) + 40), np.complex64)
    count = _compiled("ofdmflexframe").transmit(payload, len(payload), out.ctypes)
    frame = np.trim_zeros(out[:count])
    return frame / np.sqrt(np.mean(np.abs(frame) ** 2))


def flexframes_received(samples: np.ndarray) -> int:
    x = np.ascontiguousarray(samples, np.complex64)
    return _compiled("ofdmflexframe").receive(x.ctypes, len(x))


def corr_est(training: np.ndarray, threshold: float) -> Any:
    """Tags a burst N - 1 samples late. The threshold is a share of a unit burst's peak."""
    return digital.corr_est_cc(training.tolist(), 1, 0, threshold, digital.THRESHOLD_ABSOLUTE)


def periodogram_peaks(windows: np.ndarray, training: np.ndarray) -> np.ndarray:
    """The highest bin of each window's summed 2N-point periodogram; (windows, chains, N) in."""
    matched, size = training.conj().astype(np.complex64), 2 * len(training)
    peaks = np.empty(len(windows), np.float32)
    for first in range(0, len(windows), 64):  # the batch size that SciPy is fastest at
        spectra = fft.fft(windows[first : first + 64] * matched, size, overwrite_x=True)
        peaks[first : first + 64] = (spectra.real**2 + spectra.imag**2).sum(axis=1).max(axis=1)
    return peaks
