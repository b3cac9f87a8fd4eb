# SPDX-License-Identifier: GPL-3.0-or-later
"""One point of a Monte Carlo study: its trials, and their statistics."""

import hashlib
import json
import math
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ...dsp.algebra import complex_normal, hermitian, inverse_root, wrap_cfo
from ...dsp.checks import ComplexArray, FloatArray
from ...dsp.correction.whitening import whiten
from ...dsp.detection.detector import Detector, detect
from ...dsp.estimation.bounds import crlb
from ...dsp.estimation.estimator import Estimator
from ...dsp.notices import collecting, warn
from ...dsp.settings import ModelSettings, SearchSettings
from ...dsp.training.names import unit_training
from ...dsp.training.sequences import random_qpsk
from ..link.stream import Link
from .statistics import error_statistics, share_statistics

_ANTENNAS = 32
_BATCH_SAMPLES = 2**20
_SAMPLE_SECONDS = {False: 1.5e-7, True: 1e-6}  # to make and fit one, by whether taps are fitted
_LINK_SECONDS = 2e-3  # to draw a channel and its front end


@dataclass(frozen=True)
class Point:
    """Everything that decides a point's numbers."""

    snr_db: float
    trials: int = 1000
    seed: int = 0
    channel: str = "drawn"  # or "equal" amplitudes, or the "clustered" link
    training: str = "qpsk"
    chains: int = 4
    cfo: float | None = None  # drawn within max_cfo if None
    max_cfo: float = 0.5
    link: dict[str, Any] = field(default_factory=dict)
    method: str = "ml"
    whitening: bool = True
    taps: int | str = 1
    noise: str = "common"
    pfa: float | None = None  # detection is measured only if given

    def key(self) -> str:
        return json.dumps(asdict(self), sort_keys=True)

    @property
    def model(self) -> ModelSettings:
        # The paper's parabola goes through the bins of an FFT without padding.
        pad = 1 if self.method == "parabolic" else 2
        # Only the design's check draws phase noise without a link, and its formulas know the level.
        known = None if self.channel == "clustered" else self.link.get("phase_noise")
        return ModelSettings.among(vars(self) | {"pad": pad, "phase_noise": known})

    def generator(self) -> np.random.Generator:
        """Points that differ only in their receiver see the same samples."""
        signal = [self.seed, float(self.snr_db), self.channel, self.training, self.chains, self.cfo]
        digest = hashlib.sha256(json.dumps(signal).encode()).digest()
        return np.random.default_rng(int.from_bytes(digest, "big"))


class _Trials(NamedTuple):
    """Each trial is a stretch of noise, the training at `start`, and payload."""

    received: ComplexArray  # (trials, chains, samples)
    white: ComplexArray
    training: ComplexArray
    start: FloatArray
    amplitude: FloatArray  # (trials, chains)
    phase: FloatArray
    cfo: FloatArray
    noise_var: FloatArray
    snr: FloatArray


def _drawn_trials(point: Point, rng: np.random.Generator, count: int) -> _Trials:
    """The paper's experiment. Each trial's noise is set so that its mean SNR is the point's."""
    t, chains = unit_training(point.training), point.chains
    amplitude, phase = rng.random((count, chains)), rng.uniform(0, 2 * np.pi, (count, chains))
    if point.channel == "equal":
        amplitude = np.ones((count, chains))
    drawn = rng.uniform(-point.max_cfo, point.max_cfo, count)
    cfo = drawn if point.cfo is None else np.full(count, point.cfo)
    snr = 10 ** (point.snr_db / 10)
    noise_var = (amplitude**2).mean(axis=1) / snr
    antennas = max(_ANTENNAS, 2 * chains)
    combiner = np.exp(2j * np.pi * rng.random((count, antennas, chains))) / np.sqrt(antennas)
    gram = hermitian(combiner) @ combiner

    noise = complex_normal(rng, count, chains, len(t))
    sent, lead = np.broadcast_to(t, (count, len(t))), 0
    around = np.random.default_rng(rng.integers(2**63))  # so that detection changes no estimate
    if point.pfa is not None:
        lead = len(t)
        sent = np.hstack([0 * sent, sent, random_qpsk(around, count * lead).reshape(count, lead)])
        before, after = complex_normal(around, 2, count, chains, lead)
        noise = np.concatenate([before, noise, after], axis=-1)
    turned = sent * np.exp(2j * np.pi * cfo[:, None] * (np.arange(sent.shape[1]) - lead))
    if level := point.link.get("phase_noise"):
        walk = np.cumsum(level * around.standard_normal(turned.shape), axis=1)
        turned = turned * np.exp(1j * (walk - walk[:, [lead]]))
    signal = (amplitude * np.exp(1j * phase))[..., None] * turned[:, None]
    received = np.linalg.cholesky(gram) @ (signal + np.sqrt(noise_var)[:, None, None] * noise)
    white = inverse_root(gram) @ received
    return _Trials(
        received,
        white,
        t,
        np.full(count, lead),
        amplitude,
        phase,
        cfo,
        noise_var,
        np.full(count, snr),
    )


def make_link(point: Point, seed: int) -> Link:
    length = len(unit_training(point.training))
    layout = {"payload": length, "gap": length * point.link.get("sps", 1)}
    shared = {
        name: getattr(point, name) for name in ("snr_db", "training", "chains", "cfo", "max_cfo")
    }
    return Link(frames=1, seed=seed, **shared, **layout | point.link)


def _link_trials(point: Point, rng: np.random.Generator, count: int) -> _Trials:
    """A new channel and front end for each trial."""
    received, white, truths = [], [], []
    for seed in rng.integers(2**63, size=count).tolist():
        link = make_link(point, seed)
        samples, (truth,) = link.read(2**62)
        received.append(samples)
        white.append(whiten(samples, link.combiner))
        truths.append(truth)
    names = ("start", "amplitude", "phase", "cfo", "noise_var", "snr")
    columns = (np.array([getattr(truth, name) for truth in truths]) for name in names)
    return _Trials(np.array(received), np.array(white), link.training, *columns)


def _detected(point: Point, trials: _Trials, samples: ComplexArray) -> FloatArray:
    """Whether a frame is reported at each start, give or take a symbol and the echoes."""
    assert point.pfa is not None
    level = np.sqrt(trials.noise_var)[:, None, None]
    stream = (samples / level).swapaxes(0, 1).reshape(point.chains, -1)
    with collecting():
        found = detect(stream, trials.training, max_cfo=point.max_cfo, pfa=point.pfa).start
    due = trials.start + samples.shape[-1] * np.arange(len(samples))
    slack = point.link.get("sps", 1) + math.ceil(6 * point.link.get("delay_spread", 0))
    return found.searchsorted(due + slack, side="right") > found.searchsorted(due - slack)


def _measure(point: Point, trials: _Trials) -> dict[str, FloatArray]:
    """Errors, bounds and truths, one row for each trial."""
    samples, length = trials.white if point.whitening else trials.received, len(trials.training)
    start = int(trials.start[0])
    estimator = Estimator(trials.training, point.chains, point.model)
    estimate = estimator(samples[..., start : start + length])
    bounds = crlb(trials.amplitude, trials.noise_var, trials.training)
    columns = {
        "amplitude": trials.amplitude,
        "amplitude_error": estimate.amplitude - trials.amplitude,
        "amplitude_bound": bounds.amplitude,
        "phase_error": np.angle(np.exp(1j * (estimate.phase - trials.phase))),
        "phase_bound": bounds.phase,
        "cfo_error": wrap_cfo(estimate.cfo - trials.cfo),
        "cfo_bound": bounds.cfo,
        "cfo_std": estimate.cfo_std,
        "snr": trials.snr,
        "snr_error": estimate.snr - trials.snr,
        "snr_unbiased_error": estimate.snr_unbiased - trials.snr,
        "snr_bound": bounds.snr,
    }
    columns["outlier"] = np.abs(columns["cfo_error"]) > 1 / length
    if point.pfa is not None:
        columns["detected"] = _detected(point, trials, samples)
    return columns


def expected_seconds(point: Point) -> float:
    """Roughly how long `run_point` takes. Raises if it would refuse the point's settings."""
    clustered = point.channel == "clustered"
    t = make_link(point, 0).training if clustered else unit_training(point.training)
    tapped = Estimator(t, point.chains, point.model).most_taps > 1
    trial = point.chains * len(t) * _SAMPLE_SECONDS[tapped] + clustered * _LINK_SECONDS
    if point.pfa is not None:
        detector = Detector(t, point.chains, SearchSettings(max_cfo=point.max_cfo, pfa=point.pfa))
        warn(*detector.opening_notices)
        trial += detector.expected_seconds(3 * len(t))
    return point.trials * trial


def run_point(point: Point) -> dict[str, float]:
    """The statistics that docs/studies.md defines."""
    rng = point.generator()
    draw = _link_trials if point.channel == "clustered" else _drawn_trials
    size = max(_BATCH_SAMPLES // (point.chains * len(unit_training(point.training))), 1)
    counts = (min(size, point.trials - done) for done in range(0, point.trials, size))
    batches = [_measure(point, draw(point, rng, count)) for count in counts]
    m = {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}

    inlier = ~m["outlier"]
    results = {
        **error_statistics("cfo", m["cfo_error"], m["cfo_bound"], 0.5),
        **error_statistics("cfo_inlier", m["cfo_error"], m["cfo_bound"], 0.5, inlier),
        **share_statistics("cfo_outliers", m["outlier"]),
        "cfo_error_over_std": float(
            np.sqrt(np.mean((m["cfo_error"] / np.maximum(m["cfo_std"], 1e-100)) ** 2))
        ),
        **error_statistics("snr", m["snr_error"], m["snr_bound"], m["snr"].mean()),
        **error_statistics(
            "snr_unbiased", m["snr_unbiased_error"], m["snr_bound"], m["snr"].mean()
        ),
    }
    if point.whitening:  # unwhitened chains have other amplitudes and phases than the model's
        scale = m["amplitude"].mean()
        results |= error_statistics("amplitude", m["amplitude_error"], m["amplitude_bound"], scale)
        # Unweighted, a chain with next to no signal would make the mean bound infinite.
        power = m["amplitude"] ** 2
        weight = power / power.sum(axis=1, keepdims=True)
        results |= error_statistics("phase", m["phase_error"], m["phase_bound"], np.pi, weight)
    if point.pfa is not None:
        results |= share_statistics("detected", m["detected"])
    return results
