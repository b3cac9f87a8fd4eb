# SPDX-License-Identifier: GPL-3.0-or-later
"""Several trainings in one stream."""

import numpy as np
import pytest
from gnuradio import mmsync
from gnuradio.mmsync.dsp.training.names import Form
from gnuradio.mmsync.receiver.receiver import Receiver
from gnuradio.mmsync.receiver.settings import Settings
from support import column, noise, symbols, tone, wrap

PERIOD, FIRST = 1200, 300
TWO = {"near": mmsync.make_training("qpsk:64:1"), "far": mmsync.make_training("qpsk:64:2")}


def sent(rng, count, training, snr_db, offsets, cfo=None, chains=1, between=False):
    """One burst a period, without noise; and the starts and CFOs."""
    offsets = np.broadcast_to(offsets, count) + FIRST
    cfos = rng.uniform(-0.5, 0.5, count) if cfo is None else np.full(count, cfo)
    delays = offsets + rng.uniform(-0.4, 0.4, count) * between
    late = np.exp(-2j * np.pi * np.outer(delays, np.fft.fftfreq(PERIOD)))
    bursts = np.fft.ifft(np.fft.fft(training, PERIOD) * late) * tone(cfos, PERIOD)
    gains = 10 ** (snr_db / 20) * np.exp(2j * np.pi * rng.random((chains, count, 1)))
    return (gains * bursts).reshape(chains, -1), offsets + PERIOD * np.arange(count), cfos


def of(records, name):
    return [record for record in records if record["training"] == name]


@pytest.mark.parametrize("between", [False, True])
@pytest.mark.parametrize("options", [{}, {"period": PERIOD}], ids=["searching", "locked"])
def test_a_sender_10_db_under_another(rng, between, options):
    offsets = 9 if options else rng.integers(-50, 50, 40)
    parts = {
        "near": sent(rng, 40, TWO["near"], 20, 0, between=between),
        "far": sent(rng, 40, TWO["far"], 10, offsets, between=between),
    }
    samples = sum(part[0] for part in parts.values()) + noise(rng, 1, 40 * PERIOD)
    records = mmsync.process(samples, TWO, **options)
    assert len(records) == 80
    assert sorted(starts := column(records, "start").tolist()) == starts
    assert not any(record["flags"] for record in records)
    for (name, (_, starts, cfos)), snr_db in zip(parts.items(), (20, 10), strict=True):
        own = of(records, name)
        assert column(own, "start") + column(own, "timing") == pytest.approx(starts, abs=0.5)
        errors = wrap(column(own, "cfo") - cfos) / column(own, "cfo_std")
        assert 0.7 < np.sqrt(np.mean(errors**2)) < 1.35
        assert np.median(column(own, "snr_unbiased_db")) == pytest.approx(snr_db, abs=0.5)
        assert np.median(column(own, "score")) > 0.85


def test_apart_each_has_the_records_that_it_has_alone(rng):
    samples = sent(rng, 6, TWO["near"], 15, 0)[0] + sent(rng, 6, TWO["far"], 5, 500)[0]
    samples += noise(rng, *samples.shape)
    together = mmsync.process(samples, TWO)
    for name, training in TWO.items():
        alone = mmsync.process(samples, training)
        assert "training" not in alone[0]
        for field in ("start", "cfo", "cfo_std", "snr", "score"):
            np.testing.assert_allclose(
                column(of(together, name), field), column(alone, field), 1e-5
            )
    assert [each["training"] for each in mmsync.summarize(together)] == list(TWO)


@pytest.mark.parametrize("snr_db", [5, 40])
@pytest.mark.parametrize("sector", range(3))
@pytest.mark.parametrize("standard", ["lte-pss", "nr-pss"])
def test_all_names_the_sector(rng, standard, sector, snr_db):
    name = f"{standard}:{sector}"
    samples, starts, _ = sent(rng, 4, mmsync.make_training(name), snr_db, 0, 0.001, between=True)
    with pytest.warns(Warning) as caught:
        records = mmsync.process(samples + noise(rng, *samples.shape), f"{standard}:all")
        mmsync.process(np.zeros(9), "qpsk")  # which always warns
    assert not any("swap-iq" in str(each.message) for each in caught)
    assert [(r["training"], r["start"]) for r in records] == [(name, k) for k in starts]


@pytest.mark.parametrize("size", [211, 10**6])
def test_lock_does_not_stay_on_another_trainings_likeness(rng, size):
    """Sector 0 matches sector 1's bursts at another CFO, and those come first."""
    trainings = [mmsync.make_training("nr-pss", k) for k in range(2)]
    first, second = sent(rng, 6, trainings[1], 20, 0, 0.0), sent(rng, 6, trainings[0], 10, 500, 0.0)
    samples = (first[0] + second[0] + noise(rng, 1, 6 * PERIOD)).astype(np.complex64)
    forms = [Form(training, name=k) for k, training in enumerate(trainings)]
    chunks = ((samples[:, k : k + size], []) for k in range(0, samples.shape[1], size))
    records = list(Receiver(forms, 1, Settings(period=PERIOD)).records(chunks))
    for name, (_, starts, _) in ((1, first), (0, second)):
        assert column(of(records, name), "start").tolist() == starts.tolist()


def test_each_training_keeps_its_own_schedule(rng):
    """Under lock, a burst off its training's schedule is not even looked at."""
    near, far = sent(rng, 8, TWO["near"], 10, 0), sent(rng, 8, TWO["far"], 10, 400)
    strays = sent(rng, 8, TWO["near"], 10, 700)[0]
    samples = near[0] + far[0] + strays + noise(rng, 1, 8 * PERIOD)
    starts = column(mmsync.process(samples, TWO, period=PERIOD), "start")
    assert starts.tolist() == sorted([*near[1], *far[1]])


def test_an_endless_chain_of_overlaps_however_it_is_cut(rng):
    near = 10 * np.tile(TWO["near"], 20) * tone(0.01, 1280)
    far = 4 * np.tile(TWO["far"], 20) * tone(-0.2, 1280)
    samples = np.pad(near, (100, 130)) + np.pad(far, (130, 100)) + noise(rng, 1, 1510)
    forms = [Form(training, name=name) for name, training in TWO.items()]

    def records(size):
        chunks = ((samples[:, k : k + size].astype("c8"), []) for k in range(0, 1510, size))
        return list(Receiver(forms, 1, Settings()).records(chunks))

    whole = records(2000)
    assert (
        column(whole, "start").tolist()
        == np.add.outer(64 * np.arange(20), [100, 130]).ravel().tolist()
    )
    assert records(37) == whole


def test_known_timing_reports_every_training(rng):
    near, far = sent(rng, 5, TWO["near"], 25, 0), sent(rng, 5, TWO["far"], 5, 0)
    samples = near[0] + far[0] + noise(rng, 1, 5 * PERIOD)
    records = mmsync.process(samples, TWO, start=FIRST, period=PERIOD)
    assert column(of(records, "far"), "cfo") == pytest.approx(far[2], abs=2e-3)
    assert len(records) == 10


def test_payloads_that_overlap_are_told_apart_by_the_chains(rng):
    payloads = symbols(rng, 2, 500)
    bursts = [np.r_[t, payload] for t, payload in zip(TWO.values(), payloads, strict=True)]
    samples = sum(sent(rng, 1, burst, 20, 0, chains=4)[0] for burst in bursts)
    records = mmsync.process(samples + noise(rng, 4, PERIOD), TWO, payload=500)
    np.testing.assert_allclose([record["symbols"] for record in records], payloads, atol=0.35)


def test_the_rows_of_one_file(rng, tmp_path):
    np.save(tmp_path / "t.npy", np.c_[list(TWO.values()), symbols(rng, 2, 30)].T)
    samples = sent(rng, 2, TWO["far"], 15, 0)[0] + noise(rng, 1, 2 * PERIOD)
    records = mmsync.process(samples, f"{tmp_path}/t.npy,row=all,length=64")
    assert column(records, "training").tolist() == [f"{tmp_path}/t.npy,row=1,length=64"] * 2
    with pytest.raises(ValueError, match="row=all"):
        mmsync.process(samples, tmp_path / "t.npy")


def test_one_training_under_two_names(rng):
    samples = sent(rng, 2, TWO["far"], 15, 0)[0] + noise(rng, 1, 2 * PERIOD)
    with pytest.warns(mmsync.SyncWarning, match="b is the same training as a"):
        records = mmsync.process(samples, {"a": TWO["far"], "b": 3j * TWO["far"]})
    assert column(records, "training").tolist() == ["a", "a"]


@pytest.mark.parametrize(
    ("call", "error"),
    [
        (lambda x: mmsync.process(x, {}), "number of trainings"),
        (lambda x: mmsync.process(x, {"a": "qpsk", "b": "qpsk:999"}, period=500), "b: period"),
        (lambda x: mmsync.read_training("lte-pss:all"), "give one training"),
    ],
)
def test_bad_trainings(call, error):
    with pytest.raises(ValueError, match=error):
        call(np.zeros(2000, complex))


def alike(kind):
    word, other = mmsync.make_training("qpsk:64"), mmsync.make_training("qpsk:64,seed=4")
    return {
        "covers": [np.r_[word, word], np.r_[word, -word]],
        "shifts": [np.r_[word, other], np.roll(np.r_[word, other], 12)],
        "preamble": [np.r_[word, other[:32]], np.r_[word, other[32:]]],
    }[kind]


def sent_together(rng, rows, amplitudes, cfos, count=6):
    size = 300 + len(rows[0]) + 200
    samples = noise(rng, 2, count, size)
    for row, amplitude, cfo in zip(rows, amplitudes, cfos, strict=True):
        gains = amplitude * np.exp(2j * np.pi * rng.random((2, count, 1)))
        samples += gains * np.pad(row, (300, 200)) * tone(cfo, size)
    records = mmsync.process(samples.reshape(2, -1), dict(enumerate(rows)), max_cfo=0.003)
    assert {(each["start"] % size, *each["flags"]) for each in records} == {(300,)}
    return records


@pytest.mark.parametrize("kind", ["covers", "shifts", "preamble"])
def test_senders_with_like_trainings_are_solved_together(rng, kind):
    records = sent_together(rng, alike(kind), (20, 8), (4e-4, 4e-4))
    assert [each["training"] for each in records] == [0, 1] * 6
    for each in records:
        assert each["amplitude"] == pytest.approx([(20, 8)[each["training"]]] * 2, abs=0.5)
        assert abs(each["cfo"] - 4e-4) < 4 * each["cfo_std"]


@pytest.mark.parametrize("kind", ["covers", "shifts", "preamble"])
def test_a_like_sender_that_is_silent_gets_no_frame(rng, kind):
    records = sent_together(rng, alike(kind), (0, 20), (0, 4e-4))
    assert [each["training"] for each in records] == [1] * 6


def test_like_senders_keep_their_own_cfos(rng):
    for each in sent_together(rng, alike("shifts"), (20, 20), (1e-3, -1e-3)):
        assert each["cfo"] == pytest.approx((1e-3, -1e-3)[each["training"]], abs=1e-4)
