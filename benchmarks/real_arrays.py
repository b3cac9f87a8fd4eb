# SPDX-License-Identifier: GPL-3.0-or-later
"""Beam training on imperfect arrays, beside the sweep's loudest beam and plain correlation."""

import time
from dataclasses import dataclass

import numpy as np
from gnuradio import mmsync
from gnuradio.mmsync.dsp.algebra import complex_normal
from gnuradio.mmsync.sim.studies.beams import beam_loss_db
from measure import heading, row
from rough_arrays import FAULTS, SWEEPS, misses

_TRIALS = 100
_TRAINING = mmsync.make_training("qpsk:64")


@dataclass(frozen=True)
class _Case:
    rx: int
    tx: int
    chains: int
    frames: int
    codebook: str
    paths: int
    phase_deg: float = 20  # with 1 dB of gain errors, unless it is 0
    coupling_db: float = -np.inf
    rssi: bool = False
    floor_db: float = -np.inf  # against the loudest reading

    def __str__(self) -> str:
        words = [
            f"{self.rx} x {self.tx}",
            f"{self.chains} chain(s)",
            f"{self.frames} {self.codebook}",
            f"{self.paths} path(s)",
        ]
        words += [f"{self.phase_deg:g}°"] * bool(self.phase_deg) + ["RSSI"] * self.rssi
        named = {"coupling": self.coupling_db, "floor": self.floor_db}
        return ", ".join(
            words + [f"{name} {db:g} dB" for name, db in named.items() if db > -np.inf]
        )


_CASES = [
    *(_Case(32, 32, 4, 64, "random", 3, degrees) for degrees in (0, 10, 20, 30)),
    _Case(32, 32, 4, 64, "random", 3, 0, -15),
    _Case(16, 16, 1, 64, "random", 1),
    _Case(16, 1, 1, 32, "random", 2),
    _Case(32, 1, 1, 32, "DFT", 2, 0),
    _Case(16, 1, 1, 16, "DFT", 2),
    _Case(16, 1, 1, 32, "steered", 1),
    _Case(16, 1, 1, 32, "steered", 3),
    _Case(8, 8, 1, 144, "steered", 2),
    _Case(32, 1, 1, 16, "random", 1, rssi=True),
    _Case(16, 1, 1, 32, "random", 1, rssi=True),
    _Case(16, 1, 1, 32, "steered", 2, rssi=True),
    _Case(16, 1, 1, 32, "steered", 1, rssi=True, floor_db=-10),
]


def _as_built(rng: np.random.Generator, case: _Case, count: int) -> np.ndarray:
    """From the ideal antennas' signals to the real ones'."""
    gain_db, phase_deg = rng.standard_normal((2, count)) * [
        [bool(case.phase_deg)],
        [case.phase_deg],
    ]
    near = np.diag(10 ** (case.coupling_db / 20) * np.exp(2j * np.pi * rng.random(count - 1)), 1)
    own = 10 ** (gain_db / 20) * np.exp(1j * np.radians(phase_deg))
    return own[:, None] * (np.eye(count) + near + near.T)


def _codebooks(
    case: _Case, rx: mmsync.Array, tx: mmsync.Array, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    if case.codebook != "steered":
        kind = case.codebook.lower()
        return mmsync.make_codebooks(
            rx, tx, chains=case.chains, frames=case.frames, kind=kind, seed=seed
        )
    sent = round(case.frames**0.5) if case.tx > 1 else 1
    w, f = (
        array.steering(np.radians(np.linspace(-60, 60, count))).T
        for array, count in ((rx, case.frames // sent), (tx, sent))
    )
    return np.tile(w, (sent, 1))[..., None], f.repeat(len(w), axis=0)


def _correlated(
    y: np.ndarray, w: np.ndarray, f: np.ndarray, arrays: list[mmsync.Array]
) -> list[np.ndarray]:
    """The steered pair whose pattern of magnitudes is most like the sweep's."""
    grids = [each.steering(np.arcsin(np.linspace(-1, 1, 8 * each.size + 1))) for each in arrays]
    heard, sent = w.conj().swapaxes(1, 2) @ grids[0], np.abs(f @ grids[1].conj())
    products = np.abs(np.einsum("mi,mia->ma", y.conj(), heard)).T @ sent
    score = products**2 / ((np.abs(heard) ** 2).sum(axis=1).T @ sent**2 + 1e-9)
    return [
        grid[:, k]
        for grid, k in zip(grids, np.unravel_index(score.argmax(), score.shape), strict=True)
    ]


def _trial(case: _Case, seed: int) -> list[float]:
    """At 0 dB. Further paths are 3 to 10 dB down, and all lie within ±52°."""
    rng, arrays = (
        np.random.default_rng(seed),
        [mmsync.Array(f"ula:{n}") for n in (case.rx, case.tx)],
    )
    angles = rng.uniform(-0.9, 0.9, (2, case.paths))
    gains = np.r_[1, 10 ** rng.uniform(-0.5, -0.15, case.paths - 1)] * np.exp(
        2j * np.pi * rng.random(case.paths)
    )
    arriving, leaving = (
        _as_built(rng, case, each.size) @ each.steering(a)
        for each, a in zip(arrays, angles, strict=True)
    )
    h = (arriving * gains) @ leaving.conj().T
    h *= np.sqrt(h.size) / np.linalg.norm(h)
    w, f = _codebooks(case, arrays[0], arrays[1], seed)
    sweep = {"rx": arrays[0], "combiners": w} | (
        {"tx": arrays[1], "precoders": f} if case.tx > 1 else {}
    )
    y = np.einsum("mai,ab,mb->mi", w.conj(), h, f) * np.exp(2j * np.pi * rng.random((len(w), 1)))
    r = y[..., None] * _TRAINING + w.conj().swapaxes(1, 2) @ complex_normal(
        rng, len(w), case.rx, 64
    )
    db = np.rint(20 * np.log10(np.abs(y)) + 0.5 * rng.standard_normal(y.shape))
    y = 10 ** (np.maximum(db, db.max() + case.floor_db) / 20) if case.rssi else r @ _TRAINING.conj()
    began = time.perf_counter()
    found = (
        mmsync.find_paths(y, **sweep) if case.rssi else mmsync.train_beams(r, _TRAINING, **sweep)
    )
    seconds = time.perf_counter() - began
    frame, chain = np.unravel_index(np.abs(y).argmax(), y.shape)
    baselines = (w[frame, :, chain], f[frame]), _correlated(y, w, f, arrays)
    losses = [beam_loss_db(h, *beams) for beams in baselines]
    if not len(found):
        return [99, *losses, 0, 99, 0, seconds]
    miss = np.abs(found.arrival[0] - angles[0]).min() / found.arrival_std[0]
    miss = np.nan if found.ambiguous[0] else miss
    flagged = "distorted" in getattr(found, "flags", ())
    return [
        beam_loss_db(h, found.combiner, found.precoder),
        *losses,
        len(found),
        miss,
        flagged,
        seconds,
    ]


def _wrong_descriptions() -> None:
    heading(
        "The 90% angle error in beamwidths: default / paths=1 / correlation",
        "the real array",
        *SWEEPS,
    )
    for fault, echo in [*((fault, 0.0) for fault in FAULTS), ("none", 0.5)]:
        cells = []
        for name in SWEEPS:
            seen = [misses(np.random.default_rng(seed), name, fault, echo)[0] for seed in range(40)]
            cells.append(" / ".join(f"{x:.2f}" for x in np.percentile(seen, 90, axis=0)[:, 0]))
        row("an echo 6 dB down" if echo else fault.replace("none", "as described"), *cells)


def main() -> None:
    columns = (
        "loss (dB)",
        "the loudest beam's",
        "correlation's",
        "paths",
        "error / bar",
        "`distorted`",
        "ms",
    )
    heading(f"Medians of {_TRIALS} sweeps, and 90% in brackets", "sweep", *columns)
    for case in _CASES:
        seen = np.array([_trial(case, seed) for seed in range(_TRIALS)])
        losses = (f"{np.median(each):.2f} ({np.percentile(each, 90):.2f})" for each in seen.T[:3])
        paths, errors, flagged, seconds = seen.T[3:]
        rest = (
            f"{paths.mean():.1f}",
            f"{np.nanpercentile(errors, 68.3):.2f}",
            f"{flagged.mean():.0%}",
        )
        row(case, *losses, *rest, f"{1e3 * np.median(seconds):.0f}")
    _wrong_descriptions()
