# SPDX-License-Identifier: GPL-3.0-or-later
"""Arrays whose description is wrong in ways that the model lacks, and paths with Dopplers."""

import numpy as np
import pytest
from gnuradio import mmsync
from rough_arrays import FAULTS, SWEEPS, misses
from support import noise

_QUICK = {
    ("31 sectors over 30°, RSSI", "wider spacing"),
    ("64 sectors over 90°, RSSI", "more antennas"),
}


@pytest.mark.parametrize(
    ("name", "fault"),
    [
        pytest.param(name, fault, marks=[pytest.mark.slow] * ((name, fault) not in _QUICK))
        for name in SWEEPS
        for fault in FAULTS
    ],
)
def test_the_default_is_no_worse_than_one_path_or_correlation(rng, name, fault):
    seen = np.array([misses(rng, name, fault)[0] for _ in range(8)])
    default, *others = np.percentile(seen, 80, axis=0)
    assert (default < np.min(others, axis=0) + 0.1).all()  # beamwidths


def test_a_real_echo_is_still_found(rng):
    counts = [misses(rng, "48 random, RSSI", "none", 0.3)[1] for _ in range(8)]
    assert np.median(counts) == 2


@pytest.mark.parametrize(("doppler", "coherent"), [(0.004, False), (-0.31, False), (0.03, True)])
def test_each_path_has_its_own_doppler(rng, doppler, coherent):
    line, arrival, departure = mmsync.Array("ula:16"), [0.3, -0.6], [-0.2, 0.7]
    w, f = mmsync.make_codebooks(line, line, chains=4, frames=32)
    each = (w.conj().swapaxes(1, 2) @ line.steering(arrival)) * (
        f @ line.steering(departure).conj()
    )[:, None]
    turns = np.exp(2j * np.pi * np.outer(np.arange(32), [0, doppler]))
    turns *= 1 if coherent else np.exp(2j * np.pi * rng.random((32, 1)))
    gains = (each * turns[:, None]) @ [160, 80] + (w.conj().swapaxes(1, 2) @ noise(rng, 32, 16, 1))[
        ..., 0
    ]
    gains[[3, 4, 20]] = np.nan
    found = mmsync.find_paths(gains, rx=line, tx=line, combiners=w, precoders=f, coherent=coherent)
    assert found.flags == []
    assert found.departure == pytest.approx(departure, abs=0.005)
    assert found.doppler == pytest.approx([0, doppler], abs=1e-3)
    assert abs(found.gain) == pytest.approx([160, 80], rel=0.05)
