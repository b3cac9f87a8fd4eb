# SPDX-License-Identifier: GPL-3.0-or-later
"""Look-alikes in delay and CFO, swapped I and Q, and what is said when nothing is found."""

import re

import numpy as np
import pytest
from flowgraphs import five_blocks, play
from gnuradio import mmsync
from gnuradio.mmsync.receiver.receiver import Receiver
from gnuradio.mmsync.receiver.settings import Settings
from support import (
    QPSK,
    assert_same_records,
    column,
    noise,
    run,
    stream,
    symbols,
    through_rays,
    wrap,
)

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


@pytest.mark.filterwarnings("ignore:the training is ambiguous")
@pytest.mark.parametrize("snr_db", [-3, 20])
def test_a_cyclic_prefix_does_not_get_a_burst_dropped(rng, snr_db):
    t = mmsync.make_training("zc:353,root=60")
    sent = np.tile(np.r_[np.zeros(900), t[-50:], t], 25) * 10 ** (snr_db / 20)
    found = mmsync.detect(sent + noise(rng, len(sent)), t, max_cfo=5e-4)
    assert found.start.tolist() == list(range(950, len(sent), 1303))


@pytest.mark.parametrize("search", [{}, {"period": 1500}])
@pytest.mark.parametrize(("chains", "around"), [(1, 0), (4, 1)])
def test_a_prefix_and_a_postfix_are_no_frames(rng, chains, around, search):
    t, sent = symbols(rng, 256), around * symbols(rng, 12, 1500)
    sent[:, 500:956] = np.r_[t[-100:], t, t[:100]]
    x = 10 * sent.ravel() + noise(rng, chains, sent.size)
    found = mmsync.detect(x, t, **search)
    assert found.start.tolist() == list(range(600, sent.size, 1500))
    assert not found.flags.any()
    parts = ((list(part), []) for part in np.array_split(x, 157, axis=1))
    records = Receiver(t, chains, Settings(**search)).records(parts)
    assert [record["start"] for record in records] == found.start.tolist()


@pytest.mark.filterwarnings("ignore:the training is ambiguous")
@pytest.mark.parametrize("quiet", [True, False])
def test_a_repetitive_preamble_is_placed_right_or_flagged(rng, quiet):
    t, sent = np.resize([1.0, 1, -1, -1], 48), rng.choice([-1.0, 1], (80, 400))
    sent[:, :200] *= not quiet
    sent[:, 200:248] = t
    sent[::2, 248:252] = t[:4]
    found = mmsync.detect(20 * sent.ravel() + noise(rng, sent.size), t, max_cfo=0.01)
    right, flagged = found.start % 400 == 200, np.array([bool(each) for each in found.flags])
    assert len(found) >= 80
    assert (right | flagged)[found.score > 0.9].all()
    assert not quiet or (right & ~flagged).sum() == 80


def test_a_swap_is_named_despite_a_chance_likeness(rng):
    t, sent = symbols(rng, 48), symbols(rng, 12, 500)
    sent[:, 100:148], sent[0, 20:68] = t, t.conj()
    with pytest.warns(mmsync.SyncWarning, match="only the conjugate"):
        assert len(mmsync.detect(10 * sent.conj().ravel() + noise(rng, sent.size), t)) == 1


def test_a_short_distorted_training_is_found_where_a_burst_rises(rng):
    t, sent = symbols(rng, 20), symbols(rng, 200, 400)
    sent[:, 300:320] = t
    sent = 30 * (sent + 0.45 * noise(rng, *sent.shape)) * (np.arange(400) >= 300)
    found = mmsync.detect(sent.ravel() + noise(rng, sent.size), t)
    assert set(found.start % 400) == {300}
    assert len(found) >= 190


def test_foreign_bursts_are_not_taken_for_a_short_training(rng):
    t, rises = symbols(rng, 20), np.arange(200) >= 140
    sent = 30 * noise(rng, 2000, 200) * rises
    assert len(mmsync.detect(sent.ravel() + noise(rng, sent.size), t)) == 0
    # Symbols of one magnitude match by chance far more often than noise does.
    sent = 30 * symbols(rng, 2000, 200) * rises
    records = mmsync.process(sent.ravel() + noise(rng, sent.size), t)
    assert len(records) < 10
    assert all(record["flags"] for record in records)
