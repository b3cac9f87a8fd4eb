# SPDX-License-Identifier: GPL-3.0-or-later
"""One point of the study of beam training, with the methods that it is set beside."""

import json
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from ...dsp.algebra import complex_normal, wrap_cfo
from ...dsp.beams.arrays.array import Array
from ...dsp.beams.arrays.codebooks import dft_beams
from ...dsp.beams.paths.likelihood import Fit, Likelihood, Phases
from ...dsp.beams.paths.result import Paths
from ...dsp.beams.sweeps.sweep import Sweep
from ...dsp.beams.sweeps.training import train_beams
from ...dsp.checks import ComplexArray
from ...dsp.notices import collecting
from ..link.stream import Link, Truth

_OMP_OVERSAMPLING, _OMP_PATHS, _OMP_FALSE_PATH = 4, 32, 1e-3


def beam_loss_db(channel: ComplexArray, combiner: ComplexArray, precoder: ComplexArray) -> float:
    """Against the SVD's beams."""
    return float(
        20 * np.log10(np.linalg.norm(channel, 2) / abs(combiner.conj() @ channel @ precoder))
    )


def channel_error_db(channel: ComplexArray, found: ComplexArray) -> float:
    """At the best common phase."""
    turned = found * np.exp(1j * np.angle(np.vdot(found, channel)))
    return float(20 * np.log10(np.linalg.norm(channel - turned) / np.linalg.norm(channel)))


def best_dft_pair(
    channel: ComplexArray, rx: Array, tx: Array, noise: Any = 0
) -> tuple[ComplexArray, ComplexArray]:
    """`noise` is added to each pair's gain."""
    combiners, precoders = dft_beams(rx), dft_beams(tx)
    heard = np.abs(combiners.conj() @ channel @ precoders.T + noise)
    row, column = np.unravel_index(heard.argmax(), heard.shape)
    return combiners[row], precoders[column]


def on_grid_omp(
    gains: ComplexArray, sweep: Sweep, atoms: tuple[ComplexArray, ComplexArray], noise_var: float
) -> ComplexArray:
    """The channel from whitened gains that share their phase, on dictionaries (antennas, atoms)."""
    heard, launched = sweep.combine(atoms[0]), sweep.launch(atoms[1])
    norms = (np.abs(heard) ** 2).sum(axis=1).T @ np.abs(launched) ** 2
    residual, values, columns = gains, np.zeros(0), []
    rows: list[int] = []
    while len(rows) < min(_OMP_PATHS, gains.size // 2):
        score = np.abs((residual.conj()[:, None] @ heard)[:, 0].T @ launched) ** 2 / norms
        if rows and score.max() < noise_var * np.log(score.size / _OMP_FALSE_PATH):
            break
        row, column = divmod(int(score.argmax()), score.shape[1])
        rows.append(row)
        columns.append(column)
        chosen = heard[..., rows] * launched[:, None, columns]
        values = np.linalg.lstsq(chosen.reshape(gains.size, -1), gains.ravel(), rcond=None)[0]
        residual = gains - chosen @ values
    return (atoms[0][:, rows] * values) @ atoms[1][:, columns].conj().T


def _sine_bound(link: Link, sweep: Sweep, noise_var: float, strongest: int) -> float:
    """The Cramér-Rao variance of that ray's sin(arrival), with the frames' phases unknown."""
    c = link.channel
    points = np.sin([c.arrival_angles[0], c.departure_angles[0]]).T
    turns = [
        (array._manifold.response(side).conj() * responses).sum(axis=0)
        for array, side, responses in zip(
            (c.rx, c.tx), sweep.sides(points), (c.arrivals, c.departures), strict=True
        )
    ]
    gains = (c.gains * turns[0] * turns[1].conj())[:, None]
    model = Likelihood(sweep, sweep.atoms(points)[:, :, 0] @ gains, noise_var, Phases.FREE)
    fit = model.at(Fit(points, gains, noise_var))
    return float(model.covariance(fit._replace(phasors=np.ones(sweep.frames)))[strongest, 0, 0])


@dataclass(frozen=True)
class BeamPoint:
    snr_db: float
    frames: int
    trials: int
    seed: int
    training: str
    chains: int
    link: dict[str, Any] = field(default_factory=dict)

    def key(self) -> str:
        return json.dumps({"study": "beams"} | asdict(self), sort_keys=True)

    def make_link(self, trial: int, **changes: Any) -> Link:
        """Every point has the same channels."""
        seed = int(np.random.SeedSequence([self.seed, trial]).generate_state(1)[0])
        options = {"payload": 0, "gap": 32, "training": self.training, "chains": self.chains}
        options |= {
            "frames": self.frames,
            "sweep": self.frames,
            "snr_db": self.snr_db,
            "seed": seed,
        }
        return Link(**options | self.link | changes)


def _frames(link: Link) -> tuple[ComplexArray, list[Truth]]:
    samples, truths = link.read(2**62)
    return np.stack([samples[:, t.start : t.start + len(link.training)] for t in truths]), truths


def _baselines(point: BeamPoint, trial: int) -> dict[str, float]:
    """Both are told the CFO, and OMP also the frames' phases."""
    link = point.make_link(trial, coherent=True, cfo=0.0)
    frames, truths = _frames(link)
    c, t = link.channel, link.training
    sweep = Sweep(point.frames, point.chains, c.rx, c.tx, link.combiners, link.precoders)
    gains, noise_var = sweep.whitening @ frames @ t.conj() / len(t), truths[0].noise_var / len(t)
    atoms = c.rx.dictionary(_OMP_OVERSAMPLING), c.tx.dictionary(_OMP_OVERSAMPLING)
    found = on_grid_omp(gains, sweep, atoms, noise_var)
    left, _, right = np.linalg.svd(found)
    noise = np.sqrt(noise_var) * complex_normal(
        np.random.default_rng([point.seed, trial]), *found.shape
    )
    return {
        "omp_loss_db": beam_loss_db(c.matrix, left[:, 0], right[0].conj()),
        "omp_error_db": channel_error_db(c.matrix, found),
        "dft_loss_db": beam_loss_db(c.matrix, *best_dft_pair(c.matrix, c.rx, c.tx, noise)),
    }


def _ours(point: BeamPoint, trial: int) -> dict[str, float]:
    link = point.make_link(trial)
    frames, (first, *_) = _frames(link)
    c, true = link.channel, first.sweep
    assert true
    geometry = {"rx": c.rx, "tx": c.tx, "combiners": link.combiners, "precoders": link.precoders}
    with collecting():
        found: Paths = train_beams(
            frames, link.training, coherent=link.settings.coherent, **geometry
        )
    if found.combiner is None:  # the link keeps the beams that it has
        loss = beam_loss_db(c.matrix, link.combiner[:, 0], link.front_end.beam)
        return {"loss_db": loss, "error_db": 0.0, "paths": 0}
    results = {
        "loss_db": beam_loss_db(c.matrix, found.combiner, found.precoder),
        "error_db": channel_error_db(c.matrix, found.channel),
        "paths": len(found),
        "cfo_honesty": float(wrap_cfo(np.array(found.cfo) - first.cfo) / found.cfo_std),
    }
    if c.rx.rows == c.tx.rows == 1 and link.settings.rays == 1 and not link.settings.delay_spread:
        misses = 2 * wrap_cfo(
            (
                np.sin([found.arrival, found.departure]).T
                - np.sin([true.arrival[0], true.departure[0]])
            )
            / 2
        )
        sweep = Sweep(point.frames, point.chains, c.rx, c.tx, link.combiners, link.precoders)
        bound = _sine_bound(
            link, sweep, first.noise_var / len(link.training), int(np.abs(c.gains).argmax())
        )
        results |= {
            "sine_error": misses[np.abs(misses).sum(axis=1).argmin(), 0],
            "sine_bound": np.sqrt(bound),
        }
    return results


def run_beam_point(point: BeamPoint) -> dict[str, float]:
    """Medians; but the angles and the CFO give RMS values, over the sweeps that found a path."""
    seen: dict[str, list[float]] = {}
    for trial in range(point.trials):
        for name, value in (_ours(point, trial) | _baselines(point, trial)).items():
            seen.setdefault(name, []).append(value)
    results = {
        name: float(
            np.median(values)
            if name.endswith("_db") or name == "paths"
            else np.sqrt(np.mean(np.square(values)))
        )
        for name, values in seen.items()
    }
    return results | {"loss_90_db": float(np.percentile(seen["loss_db"], 90))}
