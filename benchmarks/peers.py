# SPDX-License-Identifier: GPL-3.0-or-later
"""Detection and CFO error beside corr_est_cc and qdetector_cccf: one chain, N = 64.

Each detector's threshold is set by bisection, on the same noise, to the same false-alarm count.
The bursts have ten random trainings, and random fractional delays.
Writes peers.png.
"""

import warnings
from collections.abc import Callable
from pathlib import Path

import baselines
import numpy as np
from gnuradio import blocks, gr, mmsync
from gnuradio.mmsync.cli.figures.canvas import new_figure, save_figure
from gnuradio.mmsync.dsp.algebra import complex_normal
from measure import heading, row

_TRAININGS = [mmsync.make_training("qpsk", 64, seed) for seed in range(10)]
_REACH = baselines.LIQUID_RANGE / (2 * np.pi)
_NOISE_SAMPLES, _FALSE_ALARMS = 500_000, 50
_FRAMES, _SPACING = 100, 397  # of each training

Found = tuple[np.ndarray, np.ndarray]  # starts and CFOs
Detector = Callable[[np.ndarray, np.ndarray, float], Found]


def _corr_est(samples: np.ndarray, training: np.ndarray, threshold: float) -> Found:
    top, sink = gr.top_block(), blocks.vector_sink_c()
    top.connect(
        blocks.vector_source_c(np.pad(samples, (0, 1024))),
        baselines.corr_est(training, threshold),
        sink,
    )
    top.run()
    starts = np.array([t.offset - 63 for t in sink.tags() if str(t.key) == "corr_start"], int)
    return starts, np.full(len(starts), np.nan)


def _ours(max_cfo: float) -> Detector:
    def detector(samples: np.ndarray, training: np.ndarray, threshold: float) -> Found:
        found = mmsync.process(samples, training, max_cfo=max_cfo, pfa=10 ** (-3 - 5 * threshold))
        return np.array([r["start"] for r in found], int), np.array([r["cfo"] for r in found])

    return detector


_DETECTORS: dict[str, Detector] = {
    "gr-mmsync, whole range": _ours(0.5),
    "gr-mmsync, ±0.08": _ours(_REACH),
    "gr-mmsync, ±0.002": _ours(0.002),
    "qdetector_cccf, ±0.08": baselines.qdetector,
    "corr_est_cc": _corr_est,
}


def _calibrate(detector: Detector, noise: np.ndarray) -> tuple[float, int]:
    def alarms(threshold: float) -> int:
        parts = zip(np.split(noise, len(_TRAININGS)), _TRAININGS, strict=True)
        return sum(len(detector(part, training, threshold)[0]) for part, training in parts)

    low, high = 0.02, 0.98
    for _ in range(11):
        middle = (low + high) / 2
        low, high = (middle, high) if alarms(middle) > _FALSE_ALARMS else (low, middle)
    return high, alarms(high)


def _trial(
    detector: Detector, threshold: float, snr_db: float, centre: float, spread: float
) -> tuple[float, float]:
    """Per cent found within a sample, and their RMS CFO error; the same samples for all."""
    rng, found, errors = np.random.default_rng(1), 0, []
    for training in _TRAININGS:
        cfo = centre + rng.uniform(-spread, spread, _FRAMES)
        delays = 150 + rng.uniform(-0.5, 0.5, _FRAMES)
        late = np.exp(-2j * np.pi * np.outer(delays, np.fft.fftfreq(_SPACING)))
        turns = rng.random((_FRAMES, 1)) + np.outer(cfo, np.arange(_SPACING))
        bursts = np.fft.ifft(np.fft.fft(training, _SPACING) * late) * np.exp(2j * np.pi * turns)
        samples = 10 ** (snr_db / 20) * bursts + complex_normal(rng, _FRAMES, _SPACING)
        starts, cfos = detector(samples.ravel(), training, threshold)
        right = np.abs(starts % _SPACING - 150) <= 1
        frames = starts[right] // _SPACING
        found += len(set(frames))
        errors += list(cfos[right] - cfo[frames])
    error = np.sqrt(np.mean(np.square(errors))) if len(errors) > 50 else np.nan
    return 100 * found / (_FRAMES * len(_TRAININGS)), float(error)


def main() -> None:
    warnings.simplefilter("ignore", mmsync.SyncWarning)
    noise = complex_normal(np.random.default_rng(0), _NOISE_SAMPLES)
    levels = np.arange(-12, 21, 2)
    offsets = np.array(
        [0, 0.002, 0.004, 0.006, 0.008, 0.012, 0.02, 0.04, 0.06, 0.075, 0.09, 0.12, 0.2, 0.4]
    )
    figure = new_figure(13, 4.4)
    by_snr, by_cfo, accuracy = figure.subplots(1, 3)
    columns = "false alarms", "SNR for 90% (dB)", "CFO error / bound at 0 dB", "at 20 dB"
    heading("One chain, CFO within ±0.002", "detector", *columns)
    bound = np.sqrt(mmsync.crlb([1], 10 ** (-levels / 10), _TRAININGS[0]).cfo)
    for name, detector in _DETECTORS.items():
        threshold, alarms = _calibrate(detector, noise)
        found, error = np.transpose(
            [_trial(detector, threshold, level, 0, 0.002) for level in levels]
        )
        by_snr.plot(levels, found, "o-", ms=3, label=name)
        by_cfo.plot(
            offsets,
            [_trial(detector, threshold, 0, offset, 0)[0] for offset in offsets],
            "o-",
            ms=3,
        )
        accuracy.semilogy(levels, error, "o-", ms=3)
        ratios = (
            "none" if np.isnan(r) else f"{r:.2f}" for r in (error / bound)[np.isin(levels, (0, 20))]
        )
        row(name, alarms, f"{np.interp(90, found[levels <= 2], levels[levels <= 2]):.1f}", *ratios)
    accuracy.semilogy(levels, bound, "k:", label="Cramér-Rao bound")
    by_snr.set(
        title="Detection, CFO within ±0.002", xlabel="SNR (dB)", ylabel="% found", xlim=(-12, 4)
    )
    by_cfo.set_xscale("symlog", linthresh=0.01)
    by_cfo.set(
        title="Detection at 0 dB", xlabel="CFO (cycles/sample)", ylabel="% found", xlim=(0, 0.5)
    )
    accuracy.set(
        title="CFO error of the frames found", xlabel="SNR (dB)", ylabel="RMS (cycles/sample)"
    )
    for axes in (by_snr, by_cfo, accuracy):
        axes.grid(alpha=0.3)
    by_snr.legend(fontsize="small", loc="lower right")
    accuracy.legend(fontsize="small")
    save_figure(figure, Path("peers.png"))
