# SPDX-License-Identifier: GPL-3.0-or-later
"""The searches that skip delays and CFOs, against the one that scores them all."""

import numpy as np
import pytest
import twins
from gnuradio import mmsync
from gnuradio.mmsync.dsp.detection.coarse_search import CoarseSearch, Passed
from gnuradio.mmsync.dsp.detection.detector import Detector
from gnuradio.mmsync.dsp.detection.glrt import GlrtResults
from gnuradio.mmsync.dsp.detection.search import Search
from gnuradio.mmsync.dsp.detection.timing import Everywhere
from gnuradio.mmsync.dsp.detection.tones import ToneRemoval
from gnuradio.mmsync.dsp.history import History
from gnuradio.mmsync.dsp.settings import CfoRange, SearchSettings
from gnuradio.mmsync.dsp.training.names import unit_training
from support import noise, stream, through_rays, tone

pytestmark = pytest.mark.filterwarnings("ignore:the training is ambiguous")


def peaks(samples, training, cfos, sparse):
    search = Search(training, len(samples), cfos, 1e-8, sparse=sparse)
    starts, rows = Everywhere(search).advance(History.of(samples))
    return starts, GlrtResults(*rows.T)


@pytest.mark.parametrize("chains", [1, 3])
@pytest.mark.parametrize(
    ("spec", "cfos"),
    [
        ("80211a", CfoRange(0.012)),
        ("lte-pss:1,fft=512", CfoRange(0.002, 0.3)),
        ("qpsk:40,sps=16", CfoRange(0.05, -0.48)),
        ("qpsk:32,sps=8,pulse=rect", CfoRange(0.01)),
    ],
)
def test_it_finds_the_same_frames(rng, instruction_set, spec, cfos, chains):
    t = mmsync.make_training(spec)
    cfo = cfos.center_cfo + cfos.max_cfo * np.linspace(-0.98, 0.98, 6)
    period = 2 * len(t) + 407
    samples = through_rays(rng, t, 6, chains, 5, lambda r: r.random(1), cfo, period)[0]
    (starts, seen), (all_starts, all_seen) = (peaks(samples, t, cfos, s) for s in (True, False))
    assert (len(starts), starts.tolist()) == (6, all_starts.tolist())
    np.testing.assert_allclose(seen.cfo, all_seen.cfo, atol=1e-3 / len(t))


@pytest.mark.parametrize(
    ("spec", "chains", "snr_db"),
    [
        ("80211a", 1, -11),
        ("lte-pss:1,fft=512", 1, -12.5),
        ([1, 1, -1, -1] * 24, 1, -6),
        ("qpsk:64", 4, -8),
    ],
)
def test_weak_bursts_lose_less_than_a_third_of_a_db(rng, spec, chains, snr_db):
    t, cfos = unit_training(spec), CfoRange(4 / 512)
    starts = 100 + (2 * len(t) + 13) * np.arange(300)
    cfo, size = rng.uniform(-1, 1, 300) * cfos.max_cfo, starts[-1] + 2 * len(t)

    def found(level, sparse):
        samples = stream(np.random.default_rng(1), starts, size, level, t, chains, cfo)[0]
        return len(peaks(samples, t, cfos, sparse)[0])

    assert 280 > found(snr_db, True) > found(snr_db - 0.3, False) > 50


@pytest.mark.parametrize(
    ("spec", "max_cfo", "pfa", "snr_db"),
    [
        ("qpsk:64", 0.079, 1e-4, -4),
        ("qpsk:100", 0.03, 1e-8, -4),
        ("qpsk:150", 0.01, 1e-5, -7.5),
    ],
)
def test_no_cfo_loses_more_than_a_third_of_a_db(spec, max_cfo, pfa, snr_db):
    """Where nine in ten are found, the rest mostly lie between two samples as well."""
    t = unit_training(spec)
    sparse, full = (Search(t, 1, CfoRange(max_cfo), pfa, sparse=each) for each in (True, False))

    def found(search, level, cfo):
        rays = np.random.default_rng(1), t, 1500, 1, level, lambda r: r.random(1), cfo, 3 * len(t)
        samples, starts, _ = through_rays(*rays)
        heard = Everywhere(search).advance(History.of(samples))[0]
        return np.count_nonzero(np.isin(heard, np.r_[starts, starts + 1]))

    for cfo in np.array([0, 0.25]) / len(t):
        assert 1450 > found(sparse, snr_db, cfo) > found(full, snr_db - 0.3, cfo) > 1200


@pytest.mark.parametrize(
    ("spec", "chains", "snr_db"), [("qpsk:64", 4, -4), ("qpsk:32", 1, 12), ("80211a", 1, -9)]
)
def test_the_tests_that_are_skipped_would_not_have_passed(rng, spec, chains, snr_db):
    t = unit_training(spec)
    samples, starts, _ = through_rays(
        rng, t, 200, chains, snr_db, lambda r: r.uniform(0, 6, 4), period=2 * len(t) + 211
    )
    search, history = Search(t, chains, CfoRange(), 1e-8), History.of(samples)
    found = search.coarse.scan(history, (starts - 8).tolist(), 24, search.floors(1))
    found = found.take(found.passed == Passed.GATHERED)
    in_full, screened = (
        GlrtResults(*search.test_windows(history, found.start, found.cfo, quick).T)
        for quick in (False, True)
    )
    assert np.count_nonzero((in_full.margin >= 1) & (in_full.test > 2)) > 10
    np.testing.assert_array_equal(screened.margin >= 1, in_full.margin >= 1)


def test_a_strided_score_is_the_share_of_its_own_band(rng):
    """Another band may be far louder, which leaves the whole window's score next to nothing."""
    t = mmsync.make_training("qpsk:64,sps=8")
    samples = stream(rng, [1003], 3000, 20, t, 1, cfo=0.0)[0]
    search = CoarseSearch(t, 1, CfoRange(0.0), ToneRemoval(), 1 / 8, sparse=True)
    beside = 100 * np.convolve(noise(rng, 3000), np.hanning(64), "same") * tone(0.3, 3000)
    for heard in (samples, (samples + beside).astype(np.complex64)):
        found = search.above(History.of(heard), [0], 2400, 0.5)
        assert (search.stride, found.start.tolist()) == (4, [1003])
        assert search.refined_share < found.score[0] < 1.02
    assert twins.score_surface(heard[:, 1003 : 1003 + len(t)], t, [0.0]).item() < 0.01


def test_bursts_at_the_streams_ends(rng):
    t = mmsync.make_training("qpsk:64,sps=16")
    samples = stream(rng, [0, 4001], 4001 + len(t), 20, t, 1, cfo=0.001)[0]
    assert mmsync.detect(samples, t, max_cfo=0.01).start.tolist() == [0, 4001]


def beside_a_jammer(rng, samples):
    """It is 30 dB above the noise, on chains whose gains differ by 20 dB."""
    chains, size = samples.shape
    jammed = samples + 30 * noise(rng, chains, 1) * noise(rng, size)
    return (jammed * np.geomspace(1, 10, chains)[:, None]).astype(np.complex64)


@pytest.mark.parametrize(
    ("spec", "chains"),
    [("80211a", 1), ("qpsk:256", 1), ("zc:353,root=7", 1), ("golay:512", 1), ("80211a", 3)],
)
@pytest.mark.parametrize("min_score", [0.4, 0.7])
def test_every_burst_that_clears_min_score_by_a_tenth_passes_the_gate(rng, spec, chains, min_score):
    t, score = mmsync.make_training(spec), 1.15 * min_score
    # A chirp's products, say, would not serve.
    if spec in ("80211a", "qpsk:256") and min_score**2 > 0.15 * chains:
        assert Detector(t, chains, SearchSettings(min_score=min_score))._searches[0]._gate
    snr_db, period = 10 * np.log10(score / (1 - score)), 2 * len(t) + 411
    samples, starts, _ = through_rays(
        rng, t, 40, chains, snr_db, lambda r: r.uniform(0, 6, r.integers(1, 5)), period=period
    )
    if chains > 1:
        samples = beside_a_jammer(rng, samples)
    every, gated = (mmsync.detect(samples, t, min_score=least) for least in (0, min_score))
    # A chirp's echoes tie with other delays and CFOs, so only its burst can be compared.
    place = (lambda start: (start - starts[0] + 50) // period) if "zc" in spec else np.asarray
    wanted = place(every.start[every.score > 1.1 * min_score])
    assert len(wanted) > 8
    assert set(wanted) <= set(place(gated.start))
    assert gated.score.min() >= min_score


@pytest.mark.parametrize(
    ("spec", "chains", "max_cfo", "min_score", "snr_db"),
    [
        ("qpsk:82", 4, 0.01, 0.4, -6.6),  # only just significant
        ("qpsk:78,sps=2", 4, 0.01, 0.4, -7.8),
        ("80211a-long", 1, 0.19, 0.28, -2.5),  # an alias may have the best single tap
        ("80211a-long", 1, 0.32, 0.6, 3.2),
    ],
)
def test_min_score_keeps_bursts_with_many_echoes(rng, spec, chains, max_cfo, min_score, snr_db):
    t, cfo = mmsync.make_training(spec), rng.uniform(-max_cfo, max_cfo, 400)
    samples = through_rays(rng, t, 400, chains, snr_db, lambda r: r.uniform(0, 6, 4), cfo)[0]
    every, kept = (mmsync.detect(samples, t, max_cfo=max_cfo, min_score=s) for s in (0, min_score))
    wanted = every.start[every.score > 1.1 * min_score]
    assert len(wanted) > 80
    assert np.abs(np.subtract.outer(wanted, kept.start)).min(axis=1).max() < 8


@pytest.mark.filterwarnings("ignore:.*match only the conjugate")
def test_behind_the_gate_the_closest_miss_is_still_named(rng):
    t = mmsync.make_training("80211a")
    samples = stream(rng, [3000], 8000, -2, t, 1)[0]
    with pytest.warns(mmsync.SyncWarning, match="sample 3000.*against min_score"):
        assert mmsync.process(samples, t, min_score=0.8) == []


@pytest.mark.parametrize(
    ("spec", "chains", "options"),
    [
        ("80211a", 1, {"min_score": 0.5}),
        ("80211a", 2, {"min_score": 0.6}),
        ("80211a", 1, {"max_cfo": 0.012}),
        ("qpsk:40,sps=16", 1, {"max_cfo": 0.02}),
    ],
)
def test_the_same_bits_however_the_stream_is_cut(rng, spec, chains, options):
    t = mmsync.make_training(spec)
    period = 2 * len(t) + 383
    samples = through_rays(rng, t, 20, chains, 12, lambda r: r.uniform(0, 3, 2), 0.01, period)[0]

    def found(size, threads):
        detector, history, parts = (
            Detector(t, chains, SearchSettings(**options, threads=threads)),
            History(chains),
            [],
        )
        for first in range(0, samples.shape[1], size):
            history.append(samples[:, first : first + size])
            history.ended = history.end == samples.shape[1]
            parts.append(detector.advance(history))
            history.forget_before(detector.settled - detector.look_back)
        return np.concatenate([np.c_[p.start, p.cfo, p.score, p.timing] for p in parts if p])

    whole = found(10**6, 2)
    assert len(whole) == 20
    np.testing.assert_array_equal(found(101, 1), whole)
