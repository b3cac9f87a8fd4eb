# SPDX-License-Identifier: GPL-3.0-or-later
"""Finding sweeps in a stream: by the silence around them, and on a drifting schedule."""

import numpy as np
import pytest
from gnuradio import mmsync
from gnuradio.mmsync.receiver.settings import SweepSettings
from gnuradio.mmsync.receiver.sweeps import SweepInputs, SweepReceiver
from support import QPSK, column, noise

LINE = mmsync.Array("ula:16")
STEERED = LINE.steering(np.radians(np.linspace(-60, 60, 32))).T
RANDOM = mmsync.make_codebooks(LINE, frames=32)[0][..., 0]


def sent(rng, w, h, starts, period, size):
    x = noise(rng, size)
    for start in starts:
        for at, gain in zip(start + period * np.arange(32), w.conj() @ h, strict=True):
            pulse = np.sinc(np.arange(-16, 17) - at % 1) * np.hanning(33)
            x[int(at) - 16 :][:96] += (
                gain * np.exp(2j * np.pi * rng.random()) * np.convolve(QPSK, pulse)
            )
    return x.astype(np.complex64)


def heard(x, w, chunk=2**16, **options):
    sweep = SweepInputs(LINE, combiners=w).sweep(1, None)
    receiver = SweepReceiver(QPSK, sweep, SweepSettings(**options), None)
    records = list(receiver.records(([x[k : k + chunk]], []) for k in range(0, len(x), chunk)))
    return records, receiver.closing_notices()


@pytest.mark.parametrize("pause", [2000, 512, 2560])
def test_the_silence_gives_a_steered_sweeps_start(rng, pause):
    h, starts = (
        30 * LINE.steering([0.3, -0.5, 0.8]) @ [1, 0.5j, -0.3],
        3000 + (8192 + pause) * np.arange(3),
    )
    records, _ = heard(sent(rng, STEERED, h, starts, 256, 40000), STEERED, period=256)
    assert column(records, "start").tolist() == starts.tolist()
    assert [record["arrival_deg"][0] for record in records] == pytest.approx([17.2] * 3, abs=0.3)
    assert not any("alias" in record["flags"] for record in records)


def test_sweeps_are_found_although_the_clock_is_off(rng):
    starts = 3000 + 80_001 * np.arange(3)
    x = sent(rng, RANDOM, 3 * LINE.steering(0.3), starts, 2000.2, 240_000)
    records, _ = heard(x, RANDOM, period=2000)
    assert column(records, "start") == pytest.approx(starts, abs=1)
    assert column(records, "flags").size == 0


def test_steered_sweeps_without_a_pause_are_right_or_flagged(rng):
    starts = 100 + 8192 * np.arange(4)
    x = sent(rng, STEERED, 2 * LINE.steering(0.3), starts, 256, 33000)[3000:]
    records, _ = heard(x, STEERED, period=256)
    assert len(records) >= 2
    assert all(r["start"] + 3000 in starts or "alias" in r["flags"] for r in records)


@pytest.mark.parametrize(("ppm", "period"), [(100, 256), (-100, 2000)])
def test_a_schedule_follows_the_clock_and_names_what_it_misses(rng, ppm, period):
    rate = 1 + ppm * 1e-6
    starts = 500 + 100_000 * rate * np.array([0, 1, 2, 5, 6])
    x = sent(rng, RANDOM, 3 * LINE.steering(0.3), starts, period * rate, 700_000)
    for start in starts.astype(int):  # the link's own traffic, on trained beams
        x[start - 200 : start - 20] += 100 * noise(rng, 180)
    timing = {"period": period, "start": 500, "sweep_period": 100_000}
    records, notices = heard(x, RANDOM, **timing)
    assert column(records, "start") == pytest.approx(starts, abs=1)
    assert column(records, "flags").size == 0
    assert column(records, "gain_db").ravel() == pytest.approx([9.5] * 5, abs=0.7)
    assert ["it was not heard" in notice for notice in notices] == [True, True]
    assert heard(x, RANDOM, 7001, **timing)[0] == records
