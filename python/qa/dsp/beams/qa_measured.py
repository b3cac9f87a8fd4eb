# SPDX-License-Identifier: GPL-3.0-or-later
"""Public measurements of real arrays. They are not part of the project; see docs/beams.md."""

import os
from pathlib import Path

import numpy as np
import pytest
from gnuradio import mmsync
from support import QPSK, ROOT, noise

FOLDER = Path(os.environ.get("MMSYNC_BEAMS", ROOT.parent / "shared" / "beams"))
pytestmark = [
    pytest.mark.skipif(not FOLDER.is_dir(), reason="no measurements: set MMSYNC_BEAMS"),
    pytest.mark.filterwarnings("ignore::gnuradio.mmsync.SyncWarning"),
]


def miss(gains, true_deg, **sweep):
    return abs(np.degrees(mmsync.find_paths(gains, **sweep).arrival[0]) - true_deg)


def test_a_routers_elements():
    with np.load(FOLDER / "talon/elements.npz") as file:
        azimuth, rows = file["azimuth_deg"], file["responses"]
    array = mmsync.Array.measured(np.radians(azimuth[::4]), rows[::4])
    others = [k for k in range(len(rows)) if k % 4 and abs(azimuth[k]) <= 60]
    median, most = np.percentile(
        [miss(rows[k][None], azimuth[k], rx=array) for k in others], [50, 90]
    )
    assert median <= 0.12
    assert round(most, 1) <= 0.5


@pytest.mark.slow
def test_ten_of_its_sectors_by_power_alone(rng):
    with np.load(FOLDER / "talon/sectors.npz") as file:
        array = mmsync.Array.measured(
            np.radians(file["azimuth_deg"]), 10 ** (file["pattern_db"] / 20)
        )
        readings = list(
            zip(file["true_azimuth_deg"], 10 ** (file["measured_db"] / 20), strict=True)
        )
    errors = []
    for true_deg, levels in 3 * readings:
        used = rng.choice(36, 10, replace=False)
        errors.append(miss(levels[used, None], true_deg, rx=array, combiners=np.eye(36)[used]))
    assert (np.percentile(errors, [50, 90]) <= [0.7, 1.7]).all()


def test_four_antennas_on_an_x440():
    with np.load(FOLDER / "x440/gains.npz") as file:
        runs = zip(file["azimuth_deg"], file["gains"], strict=True)
    errors = [miss(gains, true_deg, rx="ula:4") for true_deg, gains in runs if abs(true_deg) <= 60]
    assert np.sqrt(np.mean(np.square(errors))) <= 4.85


@pytest.mark.slow
def test_a_ray_traced_office(rng):
    rays, line, losses = dict(np.load(FOLDER / "office/rays.npz")), mmsync.Array("ula:32"), []
    w, f = mmsync.make_codebooks(line, line, chains=4, frames=64)
    for position in range(0, 218, 20):
        here = rays["position"] == position
        arrive, depart = (
            line.steering(
                *(np.radians(rays[f"{side}_{x}_deg"][here]) for x in ("azimuth", "elevation"))
            )
            for side in ("arrival", "departure")
        )
        h = (arrive * rays["gain"][here]) @ depart.conj().T
        h *= 32 / np.linalg.norm(h)
        at_antennas = (f @ h.T * np.exp(2j * np.pi * rng.random((64, 1))))[..., None] * QPSK
        r = w.conj().swapaxes(1, 2) @ (at_antennas + noise(rng, 64, 32, 64))
        found = mmsync.train_beams(r, QPSK, rx=line, tx=line, combiners=w, precoders=f)
        losses.append(np.linalg.norm(h, 2) / abs(found.combiner.conj() @ h @ found.precoder))
    assert 20 * np.log10(np.median(losses)) <= 0.1
