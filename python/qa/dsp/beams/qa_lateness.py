# SPDX-License-Identifier: GPL-3.0-or-later
"""The paths' delays, and sweeps whose frames are not in time with each other."""

import numpy as np
import pytest
from gnuradio import mmsync
from support import QPSK, noise, tone

LINE = mmsync.Array("ula:16")
ARRIVAL, GAIN, DELAY = np.radians([-35, 10, 48]), np.array([4, 2j, -1.5]), np.array([0.4, 0, 1.7])
RANDOM = mmsync.make_codebooks(LINE, chains=4, frames=48)[0]
STEERED = LINE.steering(np.radians(np.linspace(-60, 60, 48))).T[..., None]


def trained(rng, combiners, late=0.0, cfo=0.01):
    delays = DELAY + np.broadcast_to(late, 48)[:, None]
    sent = np.sinc(np.arange(64)[:, None] - np.arange(64) - delays[..., None, None]) @ QPSK
    heard = 4 * (LINE.steering(ARRIVAL) * GAIN) @ sent * tone(cfo, 64) + noise(rng, 48, 16, 64)
    frames = combiners.conj().swapaxes(1, 2) @ heard * np.exp(7j * rng.random((48, 1, 1)))
    return mmsync.train_beams(frames, QPSK, rx=LINE, combiners=combiners)


@pytest.mark.parametrize("cfo", [0, 0.1, -0.3, 0.45])
def test_delays_and_gains_hold_at_any_cfo(rng, cfo):
    found = trained(rng, RANDOM, cfo=cfo)
    assert found.delay == pytest.approx(DELAY, abs=0.04)
    assert abs(found.gain) == pytest.approx(4 * abs(GAIN), rel=0.03)
    assert found.gain / found.gain[0] == pytest.approx(GAIN / GAIN[0], abs=0.03)


DRIFT = np.linspace(-1, 1, 48)
LATE = {
    "a slow drift": 0.15 * DRIFT,
    "a fast drift": 1.5 * DRIFT,
    "cut at the nearest samples": (DRIFT + 0.5) % 1 - 0.5,
    "jitter": np.random.default_rng(0).uniform(-0.3, 0.3, 48),
}


@pytest.mark.parametrize("name", LATE)
@pytest.mark.parametrize("cfo", [0.01, -0.3])
def test_late_frames_make_no_paths(rng, name, cfo):
    found = trained(rng, RANDOM, LATE[name], cfo)
    assert found.arrival == pytest.approx(ARRIVAL, abs=0.003)
    assert found.delay - found.delay[1] == pytest.approx(DELAY, abs=0.07)
    assert not found.flags


def test_steered_beams_that_hear_the_paths_in_turn_are_not_taken_for_a_drift(rng):
    found = trained(rng, STEERED)
    assert found.arrival == pytest.approx(ARRIVAL, abs=0.01)
    assert found.delay == pytest.approx(DELAY, abs=0.04)
