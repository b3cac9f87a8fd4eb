# SPDX-License-Identifier: GPL-3.0-or-later
"""Moving channels, and how well a way of choosing beams follows them."""

import os
import time
import warnings
from pathlib import Path

import numpy as np
from gnuradio import mmsync

FOLDER = Path(os.environ.get("MMSYNC_BEAMS", Path(__file__).parents[3] / "shared" / "beams"))
TRAINING = 64  # samples, by which a gain's noise is less than a sample's
BLOCKAGE = 25, 15, 60  # dB, for so many updates in so many


def responses(array, cosines):
    """Of (2, rays): along the array's rows, and up."""
    return np.exp(2j * np.pi * array.positions[:, [0, 2]] @ cosines) / np.sqrt(array.size)


def ray_traced(drive, side):
    """For each update: the rays' gains, and their cosines at both ends."""
    with np.load(FOLDER / f"drives/drive{drive}.npz") as file:
        for rays in file[side]:
            phase, _, dbm, *angles = rays.T
            azimuth, elevation = np.radians(np.reshape(angles, (2, 2, -1))).swapaxes(0, 1)
            along = (
                np.cos(azimuth)
                if side == "side"
                else np.array([np.sin(azimuth[0]), np.cos(azimuth[1])])
            )
            cosines = np.stack([along * np.cos(elevation), np.sin(elevation)], axis=1)
            yield 10 ** (dbm / 20) * np.exp(1j * np.radians(phase)), cosines


def made_up(rng, updates, levels_db=(0, -10, -16)):
    """Likewise, for paths that swing at up to 0.008 an update."""
    shape = 2, 2, len(levels_db)
    middle, phases = rng.uniform(-0.5, 0.5, shape), rng.uniform(0, 6.3, shape)
    for k in range(updates):
        gains = 10 ** (np.array(levels_db) / 20) * np.exp(2j * np.pi * rng.random(shape[2]))
        yield gains, (middle + 0.2 * np.sin(0.04 * k + phases)) * [[1], [0.4]]


def channels(drive, array, snr_db, blocked=False):
    """The strongest ray has that SNR. A blockage takes it, and the rays within 6° at both ends."""
    for k, (gains, cosines) in enumerate(drive):
        first = abs(gains).argmax()
        gains = gains / abs(gains[first]) * array.size * 10 ** (snr_db / 20)
        if blocked and k % BLOCKAGE[2] >= BLOCKAGE[2] - BLOCKAGE[1]:
            near = (abs(cosines - cosines[..., [first]])[:, 0] < 0.1).all(axis=0)
            gains = gains * 10 ** (-BLOCKAGE[0] / 20 * near)
        yield (responses(array, cosines[0]) * gains) @ responses(array, cosines[1]).conj().T


def heard(rng, h, w, f):
    at_antennas = f @ h.T * np.exp(2j * np.pi * rng.random((len(f), 1)))
    noise = rng.standard_normal((*at_antennas.shape, 2)).view(complex)[..., 0]
    return np.einsum("mai,ma->mi", w.conj(), at_antennas + noise / np.sqrt(2 * TRAINING))


def tracked(rng, array, chains, noise_var=1 / TRAINING, **options):
    """A way is a function from this update's channel, which it may only probe, to the beams."""
    tracker = mmsync.BeamTracker(
        rx=array, tx=array, chains=chains, seed=int(rng.integers(2**32)), **options
    )

    def way(h):
        paths = tracker.update(heard(rng, h, *tracker.probes()), noise_var=noise_var)
        return paths.combiner, paths.precoder

    return way


def fresh_sweeps(rng, array, chains):
    def way(h):
        w, f = mmsync.make_codebooks(
            array, array, chains=chains, frames=8, seed=rng.integers(2**32)
        )
        sweep = {"rx": array, "tx": array, "combiners": w, "precoders": f}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mmsync.SyncWarning)
            paths = mmsync.find_paths(heard(rng, h, w, f), **sweep, noise_var=1 / TRAINING, paths=1)
        return paths.combiner, paths.precoder

    return way


def climbing(rng, array, chains):
    """Tries the beams half a beamwidth away, and keeps the loudest. It is told where to begin."""
    spans = np.ptp(array.positions[:, [0, 2]], axis=0)
    steps = np.diag(0.5 / (spans + 0.5))[spans > 0]
    steps, at = np.vstack([[0, 0], steps, -steps]), []

    def way(h):
        if not at:
            grid = np.stack(
                np.meshgrid(*(np.linspace(-1, 1, int(8 * s + 1)) for s in spans))
            ).reshape(2, -1)
            left, _, right = np.linalg.svd(h)
            at.extend(
                grid[:, abs(v @ responses(array, grid)).argmax()]
                for v in (left[:, 0].conj(), right[0])
            )
        rx, tx = (responses(array, (each + steps).T) for each in at)
        pairs = [(0, 0), *rng.permutation(list(np.ndindex(len(steps), len(steps)))[1:])]
        pairs = sorted(pairs, key=np.count_nonzero)[: 8 * chains]
        a, d = np.transpose(pairs)
        k = abs(heard(rng, h, rx.T[a, :, None], tx.T[d])).argmax()
        at[:] = at[0] + steps[a[k]], at[1] + steps[d[k]]
        return rx[:, a[k]], tx[:, d[k]]

    return way


def losses(way, each_channel):
    """In dB against the best beams of each channel, and the seconds of each update."""
    rows = []
    for h in each_channel:
        began = time.perf_counter()
        w, f = way(h)
        seconds = time.perf_counter() - began
        caught = 1e-9 if w is None else abs(w.conj() @ h @ f)
        rows.append([20 * np.log10(np.linalg.norm(h, 2) / caught), seconds])
    return np.transpose(rows)
