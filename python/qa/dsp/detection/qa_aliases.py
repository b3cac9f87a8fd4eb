# SPDX-License-Identifier: GPL-3.0-or-later
"""Look-alikes in delay and CFO, swapped I and Q, and what is said when nothing is found."""

import re

import numpy as np
import pytest
from flowgraphs import assert_same_records, five_blocks, play
from gnuradio import mmsync
from support import QPSK, column, noise, run, stream, through_rays, wrap

pytestmark = pytest.mark.filterwarnings("ignore:the training is ambiguous")
STARTS = 400 + 1000 * np.arange(10)


@pytest.mark.parametrize("search", [{}, {"period": 1000}])
@pytest.mark.parametrize(
    ("spec", "cfo", "max_cfo"),
    [
        ("lte-pss", 2 / 128, 0.0026),
        ("lte-pss:1", -1 / 128, 0.0026),
        ("zc:139,root=25", 25 / 139, 0.002),
        ("zc:63", 3 / 63, 0.0039),
        ("80211a", 0.005, 0.002),
    ],
)
def test_a_burst_outside_the_range_is_dropped_and_its_cfo_named(rng, spec, cfo, max_cfo, search):
    t = mmsync.make_training(spec)
    samples = stream(rng, STARTS, 10500, 15, t, 1, cfo=cfo, payload=100)[0]
    with pytest.warns(mmsync.SyncWarning, match="beyond max_cfo") as said:
        assert len(mmsync.detect(samples, t, max_cfo=max_cfo, **search)) == 0
    named = re.search(r"their CFO, (\S+)", str(said[-1].message))[1]
    assert float(named) == pytest.approx(cfo, abs=3e-4)


@pytest.mark.parametrize(("spec", "snr_db"), [("zc:63", 0), ("zc:63", 20), ("lte-pss", 0)])
def test_within_the_range_a_wrong_cfo_is_flagged(rng, spec, snr_db):
    t = mmsync.make_training(spec)
    samples, starts, cfo = through_rays(rng, t, 100, 1, snr_db, lambda rng: [rng.random()])
    found = mmsync.detect(samples, t)
    wrong = abs(wrap(found.cfo - cfo[abs(found.start[:, None] - starts).argmin(axis=1)])) > 1 / len(
        t
    )
    assert len(found) > 80
    assert np.mean(wrong & ~found.flags.astype(bool)) <= 0.03


@pytest.mark.parametrize("snr_db", [3, 25])
def test_within_a_narrow_range_no_true_zadoff_chu_frame_is_lost(rng, snr_db):
    t = mmsync.make_training("zc:63,root=25")
    samples, starts, _ = through_rays(rng, t, 60, 2, snr_db, lambda r: [r.random(), 2], 1e-3)
    found = mmsync.detect(samples, t, max_cfo=0.003)
    assert found.start == pytest.approx(starts, abs=2)
    assert found.flags.astype(bool).mean() < 0.05


@pytest.mark.parametrize("spec", ["lte-pss", "80211a", "golay", "80211ad"])
def test_true_frames_are_not_flagged(rng, spec):
    t = mmsync.make_training(spec)
    count, period = (3, 8000) if len(t) > 1000 else (30, 1000)
    samples, starts, _ = through_rays(rng, t, count, 1, 8, lambda r: [r.random()], 2e-4, period)
    found = mmsync.detect(samples, t, max_cfo=1e-3)
    assert found.start == pytest.approx(starts, abs=1)
    assert found.flags.tolist() == [[]] * count


def test_swapped_iq_with_partial_matches(rng, tmp_path):
    t = mmsync.make_training("80211a")
    right = stream(rng, STARTS, 10500, 20, t, 1, cfo=0.003)[0]
    swapped = (right.imag + 1j * right.real).astype(np.complex64)
    with pytest.warns(mmsync.SyncWarning, match="--swap-iq"):
        five, one = (play(swapped, *c) for c in (five_blocks(t, 1), [mmsync.synchronizer(t, 1)]))
    assert_same_records(five.records, one.records)
    assert all("swapped-iq" in record["flags"] for record in one.records)
    assert len(one.records) == 10
    assert mmsync.process(swapped, t, swap_iq=True) == mmsync.process(right, t)
    np.testing.assert_array_equal(
        play(swapped, mmsync.whitener([[1]], swap_iq=True)).samples, right
    )

    np.save(tmp_path / "x.npy", swapped)
    names = [f"out.{ending}" for ending in ("jsonl", "csv", "npz", "mat")]
    outputs = [part for name in names for part in ("--output", name)]
    assert (
        "swapped-iq"
        in run("estimate", "x.npy", "--training", "80211a", *outputs, cwd=tmp_path).stdout
    )
    for name in names:
        assert (
            column(mmsync.read_report(tmp_path / name), "flags")[:, 0].tolist()
            == ["swapped-iq"] * 10
        )


def test_swapped_iq_without_any_match(rng):
    with pytest.warns(mmsync.SyncWarning, match="only the conjugate.*--swap-iq"):
        assert len(mmsync.detect(stream(rng, STARTS, 10500)[0].conj(), QPSK)) == 0


def test_what_came_closest(rng):
    samples = noise(rng, 1, 5000)
    samples[:, 3000:3064] += 0.62 * QPSK * np.exp(0.2j * np.pi * np.arange(64))
    with pytest.warns(mmsync.SyncWarning, match="no frame found") as said:
        assert mmsync.process(samples, QPSK, pfa=1e-14) == []
    text = str(said[0].message)
    start, cfo, score, threshold = map(float, re.findall(r"[-+]?\d+\.?\d*", text)[:4])
    assert (start, cfo) == pytest.approx((3000, 0.1), abs=3e-3)
    assert 0.15 < score < threshold < 0.6
    assert "conjugate of the training matches nothing" in text
