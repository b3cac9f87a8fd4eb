# SPDX-License-Identifier: GPL-3.0-or-later
"""Sweeps on arrays that differ from their description in ways that the model does not know."""

import warnings

import numpy as np
from gnuradio import mmsync

FAULTS = (
    "none",
    "wider spacing",
    "narrower spacing",
    "more antennas",
    "fewer antennas",
    "element patterns",
    "a weak beam",
    "compressed scale",
)
# Antennas, chains, whether only powers are read, and the sectors' degrees or a count of frames.
SWEEPS = {
    "31 sectors over 30°, RSSI": (8, 1, True, np.arange(31.0)),
    "64 sectors over 90°, RSSI": (16, 1, True, np.linspace(-45, 45, 64)),
    "16 random, RSSI": (32, 1, True, 16),
    "48 random, RSSI": (16, 1, True, 48),
    "24 sectors over 60°, 4 chains": (16, 4, False, np.linspace(-30, 30, 24)),
}


def line(count, sines, spacing=0.5):
    return np.exp(2j * np.pi * spacing * np.outer(np.arange(count), sines)) / np.sqrt(count)


def sweep(rng, name, fault, echo):
    """Gains, the stated beams, and the first path's sine."""
    stated, chains, is_rssi, book = SWEEPS[name]
    count = round(stated * {"more antennas": 1.5, "fewer antennas": 0.7}.get(fault, 1))
    spacing = {"wider spacing": 0.6, "narrower spacing": 0.42}.get(fault, 0.5)
    if np.ndim(book):
        sectors = np.sin(np.radians(book)).reshape(chains, -1).T.ravel()
        beams, real = line(stated, sectors).T, line(count, sectors, spacing).T
        ends = 0.9 * sectors.min() + 0.03, 0.9 * sectors.max()
    else:  # fixed phases: a wrong spacing would only rescale the angles, so it differs by antenna
        beams = np.exp(0.5j * np.pi * rng.integers(4, size=(book, 2 * stated))) / np.sqrt(stated)
        count = round(stated + (count - stated) / 3)
        beams, real, ends = beams[:, :stated], beams[:, :count], (-0.7, 0.7)
    sines, gains = rng.uniform(*ends, 2), [1, echo * np.exp(2j * np.pi * rng.random())]
    if np.ndim(book):
        h = line(count, sines, spacing)
    else:
        moved = (spacing - 0.5) * rng.standard_normal(count)
        h = line(count, sines) * np.exp(2j * np.pi * np.outer(moved, sines))
    if fault == "element patterns":
        ripple = rng.standard_normal((3, count, 2)).view(complex)[..., 0]
        h *= np.exp(0.15 * ripple.T @ np.cos(np.outer([0, 4, 8], sines)))
    heard = real.conj() @ h @ gains
    if fault == "element patterns" and np.ndim(book):
        heard *= 1 - sectors**2
    if fault == "a weak beam":
        heard[rng.choice([0, len(heard) - 1, np.argsort(abs(heard))[-2]])] *= 0.5
    if is_rssi:
        db = 10 * np.log10(abs(heard) ** 2 + 10**-2.5 * abs(heard).max() ** 2)
        db *= 0.6 if fault == "compressed scale" else 1
        y = 10 ** ((db + 0.3 * rng.standard_normal(len(db))) / 20 - 3)[:, None]
        return y, beams[..., None], sines[0]
    heard /= abs(heard) ** (0.4 * (fault == "compressed scale"))
    w = beams.reshape(-1, chains, stated).swapaxes(1, 2)
    noise = w.conj().swapaxes(1, 2) @ rng.standard_normal((len(w), stated, 2)).view(complex)
    turns = np.exp(2j * np.pi * rng.random((len(w), 1)))
    return heard.reshape(-1, chains) * turns + 0.01 * noise[..., 0], w, sines[0]


def misses(rng, name, fault, echo=0.0):
    """In beamwidths, for the default, `paths=1` and correlation: the strongest path's error, and
    that of the best steered beam. Also the default's count of paths."""
    y, w, sine = sweep(rng, name, fault, echo)
    count, grid = w.shape[1], np.linspace(-0.85, 0.85, 851)
    steered = line(count, grid)
    patterns = w.conj().swapaxes(1, 2) @ steered
    score = abs(np.einsum("mi,mia->ma", y.conj(), patterns)).sum(0)
    alike = grid[(score / np.linalg.norm(patterns, axis=(0, 1))).argmax()]
    found, counts = [], []
    for paths in ("auto", 1):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mmsync.SyncWarning)
            p = mmsync.find_paths(y, rx=f"ula:{count}", combiners=w, paths=paths)
        found.append([np.sin(p.arrival[0]), grid[p.choose(steered.T)[0]]] if len(p) else [9, 9])
        counts.append(len(p))
    return abs(np.array([*found, [alike, alike]]) - sine) * count / 2, counts[0]
