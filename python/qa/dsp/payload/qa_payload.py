# SPDX-License-Identifier: GPL-3.0-or-later
"""A payload's symbols, against the best linear receiver."""

import numpy as np
import pytest
from bursts import LEAD, POINTS, Link, square
from gnuradio import digital, mmsync
from gnuradio.mmsync.dsp.payload.pulses import symbols_of
from gnuradio.mmsync.dsp.training.pulse import Shaping
from gnuradio.mmsync.receiver.receiver import Receiver
from gnuradio.mmsync.receiver.settings import Settings
from support import QPSK, ROUNDING, assert_same_records, noise, tone


def losses(rng, link, count, **options):
    """In dB, of the bursts that hold; and their records."""
    samples, sent, least = link.bursts(rng, count)
    held = {k: r for k, r in link.receive(samples, **options).items() if r["evm_db"] < 0}
    errors = [np.mean(abs(r["symbols"] - sent[k]) ** 2) / least[k] for k, r in held.items()]
    return 10 * np.log10(errors), list(held.values())


LEVELS = pytest.mark.parametrize(("constellation", "snr_db"), [("qpsk", 10), ("qam16", 18)])
RATES = pytest.mark.parametrize("sps", [1, 2, 2.5, 4])


@LEVELS
@RATES
def test_it_is_as_good_as_a_receiver_that_knows_the_truth(rng, sps, constellation, snr_db):
    loss, records = losses(rng, Link(QPSK, 1000, sps, constellation, snr_db), 8)
    assert len(loss) == 8
    assert -0.3 < loss.mean() < 0.3
    assert all(len(record["symbols"]) == 1000 for record in records)


@pytest.mark.slow
@LEVELS
@RATES
def test_at_most_one_burst_in_200_is_lost(rng, sps, constellation, snr_db):
    loss = np.concatenate(
        [
            losses(
                rng, Link(mmsync.make_training("qpsk", 64, k), size, sps, constellation, snr_db), 40
            )[0]
            for k, size in enumerate([1000, 1000, 1000, 2000, 4000])
        ]
    )
    assert np.count_nonzero(loss < 3) >= 199
    assert loss.mean() < 0.5


@pytest.mark.parametrize(
    "options",
    [
        {"chains": 4},
        {"payload": 4000, "ppm": -1000},
        {"payload": 12000, "ppm": 100},
        {"payload": 40},
        {"sps": 1, "pulse": np.sinc},
        {"sps": 7.25, "payload": 400},
        {"constellation": "qam64", "snr_db": 40},
        {"constellation": "8psk"},
        {"constellation": "bpsk", "snr_db": 4},
        {"phase_noise": 0.015},
        {"level": 0.6, "snr_db": 24},
        {"level": 1.4},
        {"training": mmsync.make_training("qpsk:700")},
        {"training": mmsync.make_training("mseq:31")},
    ],
    ids=lambda options: ",".join(f"{k}={v}" if np.isscalar(v) else k for k, v in options.items()),
)
def test_other_links(rng, options):
    link = Link(**{"training": QPSK, "constellation": "qam16", "snr_db": 20} | options)
    count = 2 if link.payload > 2000 else 6
    loss, _ = losses(rng, link, count)
    assert len(loss) == count
    assert loss.mean() < 0.5


def test_each_instruction_set(rng, instruction_set):
    loss, _ = losses(rng, Link(QPSK, 500, 2.5, "qam16", 25, chains=2), 3)
    assert (len(loss), abs(loss.mean()) < 0.4) == (3, True)


def test_square_pulses(rng):
    link = Link(QPSK, 500, 10, "qam16", 20, rays=((0, 1),), ppm=100, pulse=square)
    loss, _ = losses(rng, link, 4, pulse="rect")
    assert len(loss) == 4
    assert loss.mean() < 0.5


def test_evm_is_against_the_nearest_points(rng):
    records = losses(rng, Link(QPSK, constellation="qam16", snr_db=15), 3)[1]
    assert len(records) == 3
    for record in records:
        nearest = np.min(abs(record["symbols"][:, None] - POINTS["qam16"]) ** 2, axis=1)
        assert record["evm_db"] == pytest.approx(10 * np.log10(nearest.mean()), abs=0.02)


@pytest.mark.parametrize("scale", [0.2, 1, 5])
def test_symbols_suit_the_slicer_of_the_object_that_was_given(rng, scale):
    given = digital.constellation_calcdist(
        scale * POINTS["qam16"], [], 4, 1, digital.constellation.NO_NORMALIZATION
    )
    link = Link(QPSK, 200, constellation="qam16", snr_db=28)
    samples, (sent,), _ = link.bursts(rng, 1)
    (record,) = link.receive(samples, constellation=given).values()
    decided = [given.decision_maker_v([z]) for z in record["symbols"]]
    np.testing.assert_allclose(POINTS["qam16"][decided], sent)
    assert record["symbol_noise_var"].mean() == pytest.approx(scale**2 * 10**-2.8, rel=0.5)


@pytest.mark.parametrize("given", [7 * POINTS["qam16"], digital.constellation_16qam()])
def test_points_in_place_of_a_name(rng, given):
    link = Link(QPSK, constellation="qam16", snr_db=25)
    assert abs(losses(rng, link, 2, constellation=given)[0].mean()) < 0.3


def test_a_jammer_is_nulled_and_dc_removed(rng):
    link = Link(QPSK, constellation="qam16", snr_db=25, chains=4, rays=((0, 1),))
    samples, sent, _ = link.bursts(rng, 4)
    samples += 10 * noise(rng, 4, 1) * noise(rng, samples.shape[1]) + noise(rng, 4, 1)
    errors = [np.mean(abs(r["symbols"] - sent[k]) ** 2) for k, r in link.receive(samples).items()]
    assert len(errors) == 4
    assert -25 < 10 * np.log10(np.median(errors)) < -22  # a quarter of the gain goes to the null


@pytest.mark.parametrize("fading", [0.3, 1.0, 3.0])
def test_a_channel_that_changes(rng, fading):
    link = Link(QPSK, 4000, snr_db=20, chains=2, rays=((0, 1),), cfo=0.1)
    samples, sent, _ = link.bursts(rng, 1)
    samples[1] *= tone(fading / link.period, link.period)
    (record,) = link.receive(samples).values()
    assert 10 * np.log10(np.mean(abs(record["symbols"] - sent) ** 2)) < -19


@pytest.mark.parametrize("sps", [1, 2.5])
def test_the_streams_end(rng, sps):
    link = Link(QPSK, 200, sps, snr_db=25, rays=((0, 1),))
    samples, (sent,), _ = link.bursts(rng, 1)
    end = int((LEAD + 263) * sps) + 2
    (whole,) = link.receive(samples[:, :end]).values()
    assert (whole["flags"], whole["evm_db"] < -15) == ([], True)
    for missing in (4, 100, 198):
        (cut,) = link.receive(samples[:, : end - int(missing * sps)]).values()
        assert (cut["flags"], cut["evm_db"], cut["symbols"][-1]) == (["payload-cut"], 0, 0)
        np.testing.assert_allclose(
            cut["symbols"][: max(190 - missing, 0)], sent[: max(190 - missing, 0)], atol=0.4
        )


def test_a_nan_in_the_payload(rng):
    link = Link(QPSK, snr_db=20)
    samples = link.bursts(rng, 2)[0]
    samples[0, 1000] = np.nan
    with pytest.warns(mmsync.SyncWarning, match="NaN"):
        records = link.receive(samples).values()
    assert [record["flags"] for record in records] == [["payload-cut"], []]
    assert mmsync.summarize(records)[0]["frames"] == 2  # their trainings are whole


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_any_level_and_a_dead_chain(rng, scale):
    link = Link(QPSK, 300, snr_db=20)
    samples = link.bursts(rng, 1)[0]
    (plain,) = link.receive(samples).values()
    (odd,) = link.receive(scale * np.r_[samples, samples, 0 * samples]).values()
    assert odd["evm_db"] == pytest.approx(plain["evm_db"], abs=0.2)


def test_the_rest_of_the_record_stays_and_chunks_do_not_matter(rng):
    link = Link(QPSK, 300, snr_db=15, chains=2)
    samples, training = link.bursts(rng, 4)[0], mmsync.shape_training(QPSK, 2)

    def records(size, **options):
        chunks = ((samples[:, k : k + size], []) for k in range(0, samples.shape[1], size))
        return list(Receiver(training, 2, Settings(**options)).records(chunks))

    small, large = (
        records(size, payload=300, sps=2, threads=n) for size, n in ((97, 1), (10**6, 2))
    )
    for name in ("symbols", "symbol_noise_var"):
        np.testing.assert_array_equal(*([r.pop(name) for r in each] for each in (small, large)))
    assert_same_records(small, large, ROUNDING)
    added = {"evm_db": 0, "payload": 300, "constellation": "qpsk"}
    without = ([r | added for r in each] for each in (small, records(10**6)))
    assert_same_records(*without, ROUNDING)


@pytest.mark.parametrize(
    ("training", "options"),
    [
        ("qpsk:64,sps=2.5", {}),
        ("qpsk:64", {"sps": 2.5}),
        (QPSK, {"sps": 2.5}),
        ("qpsk:64,sps=5", {"training_rate": 2e6, "sample_rate": 1e6}),
    ],
)
def test_each_way_to_give_the_rate(rng, training, options):
    samples, sent, _ = Link(QPSK, 200, 2.5, snr_db=25).bursts(rng, 1)
    (record,) = mmsync.process(samples, training, payload=200, **options)
    np.testing.assert_allclose(record["symbols"], sent[0], atol=0.25)


@pytest.mark.parametrize("pulse", ["rrc", "rect"])
@pytest.mark.parametrize("sps", [1.5, 2.5, 4, 7.3])
@pytest.mark.parametrize("length", [63, 64])
def test_a_shaped_trainings_symbols(length, sps, pulse):
    shaped = mmsync.shape_training(QPSK[:length], sps, pulse=pulse)
    np.testing.assert_allclose(
        symbols_of(shaped, Shaping(sps, pulse=pulse))[0], QPSK[:length], atol=1e-4
    )


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"constellation": "qam32"}, "one of bpsk"),
        ({"constellation": [1, 1]}, "all differ"),
        ({"constellation": np.ones((2, 2))}, "list of 2 to"),
        ({"payload": -1}, "payload"),
        ({"sps": 0.5}, "sps"),
        ({"payload": 2**24, "sps": 16}, "a burst's samples"),
    ],
)
def test_bad_options(options, error):
    with pytest.raises(ValueError, match=error):
        mmsync.process(np.zeros(5000, complex), "qpsk", **{"payload": 10} | options)
