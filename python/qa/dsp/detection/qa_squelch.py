# SPDX-License-Identifier: GPL-3.0-or-later
"""`squelch` beside the full search of the same samples."""

import numpy as np
import pytest
from gnuradio import mmsync
from gnuradio.mmsync.dsp.detection import squelch
from gnuradio.mmsync.dsp.detection.rises import Rises
from gnuradio.mmsync.dsp.history import History
from gnuradio.mmsync.receiver.receiver import Receiver
from gnuradio.mmsync.receiver.settings import Settings
from scipy import signal
from support import QPSK, ROUNDING, assert_same_records, column, json_lines, noise, run, tone


@pytest.fixture
def without_probes(monkeypatch):
    """As deep in a long stream, where no burst is followed on spec."""
    monkeypatch.setattr(squelch, "_FIRST_PROBES", (0, 0))


def traffic(rng, t, gaps, rise_db=9, chains=1, payload=700, lead=0, reach=0.5, sps=1):
    """A burst after each gap, on one chain at a time, with noise-like symbols around its training.
    Also gives the starts."""

    def symbols(count):
        return signal.resample_poly(noise(rng, count // sps + 1), sps, 1)[:count]

    parts = []
    for gap in gaps:
        burst = np.r_[np.zeros(gap), symbols(lead), t, symbols(payload)]
        gains = np.sqrt(10 ** (rise_db / 10) - 1) * (np.arange(chains) == rng.integers(chains))
        parts.append(np.outer(gains, burst * tone(0.9 * rng.uniform(-reach, reach), len(burst))))
    starts = np.cumsum([each.shape[1] for each in parts]) - payload - len(t)
    samples = np.pad(np.hstack(parts), ((0, 0), (0, 300)))
    return (samples + noise(rng, *samples.shape)).astype(np.complex64), starts


def assert_as_without(samples, t, count, **options):
    full = mmsync.detect(samples, t, **options)
    found = mmsync.detect(samples, t, squelch=6, **options)
    assert len(full) == count
    for name in ("start", "cfo", "score", "timing"):
        np.testing.assert_array_equal(getattr(found, name), getattr(full, name))


@pytest.mark.parametrize("symbol", [1, 4])
def test_the_kernel_finds_the_rises_of_its_definition(rng, symbol):
    levels = np.repeat(10 ** rng.uniform(0, 1.2, (2, 90)), 50 * symbol, axis=1)
    x = (noise(rng, *levels.shape) * levels + 20 - 9j).astype(np.complex64)
    rises = Rises(np.ones(64 * symbol), symbol, 6)
    found = rises(History.of(x), 0, x.shape[1] - rises.after)
    margins = np.zeros(x.shape)
    for edge in range(0, x.shape[1] - rises.after, rises.piece):
        before, after = np.split(x[:, : edge + rises.after].astype(complex), [edge], 1)
        for k, ratio in enumerate(rises._ratios[: (edge // rises.piece).bit_length()]):
            quiet = before[:, -(rises.piece << k) :]
            loud = np.mean(abs(after - quiet.mean(axis=1, keepdims=True)) ** 2, axis=1)
            margins[:, edge] = np.maximum(margins[:, edge], loud / quiet.var(axis=1) / ratio)
    passed = np.zeros(x.shape, bool)
    passed[found.chain, found.sample] = True
    assert passed.sum() > 200
    assert passed[margins > 1.02].all()
    assert not passed[margins < 0.999].any()


@pytest.mark.usefixtures("without_probes")
@pytest.mark.parametrize(
    ("name", "sps", "chains", "reach"),
    [
        ("qpsk:64", 1, 4, 0.5),
        ("zc:139", 1, 1, 0.5),
        ("80211a", 1, 4, 0.012),
        ("80211a", 1, 1, 0.5),
        ("qpsk:64,sps=4", 4, 2, 0.1),
        ("qpsk:2048", 1, 1, 0.002),
    ],
)
@pytest.mark.filterwarnings("ignore:the training is ambiguous")
@pytest.mark.parametrize(("gap", "lead"), [(2500, 0), (44, 0), (500, 1500)])
def test_a_burst_that_rises_3_db_more_is_found_alike(rng, name, sps, chains, reach, gap, lead):
    t, gaps = mmsync.make_training(name), sps * gap + rng.integers(8, size=8)
    samples, _ = traffic(rng, t, gaps, chains=chains, lead=lead, reach=reach, sps=sps)
    assert_as_without(samples, t, 8, max_cfo=reach)


@pytest.mark.parametrize(("gap", "payload"), [(0, 0), (0, 900), (8, 300), (20, 300)])
def test_frames_with_little_or_no_gap_are_all_found(rng, gap, payload):
    samples, _ = traffic(rng, QPSK, [2000, gap, gap] * 30, payload=payload)
    assert_as_without(samples, QPSK, 90)


@pytest.mark.usefixtures("without_probes")
@pytest.mark.filterwarnings("ignore:.*start or end cuts")
@pytest.mark.parametrize(("cut", "count"), [(480, 6), (500, 6), (510, 5), (800, 5)])
def test_a_stream_may_start_within_a_burst(rng, cut, count):
    assert_as_without(traffic(rng, QPSK, [500] * 6)[0][:, cut:], QPSK, count)


@pytest.mark.usefixtures("without_probes")
@pytest.mark.filterwarnings("ignore:.*(quiet|silent|zero)")
def test_an_agc_dc_a_ramp_and_a_quiet_start_hide_no_burst(rng):
    t = np.r_[np.zeros(150), mmsync.make_training("qpsk:256") * np.minimum(np.arange(256) / 40, 1)]
    samples, _ = traffic(rng, t, [1500] * 20, reach=0.01)
    gain = 10 ** (1.5 * np.sin(np.arange(samples.shape[1]) / 4000))
    assert_as_without(samples * gain + 0.5, t, 20, max_cfo=0.01)


@pytest.mark.parametrize("options", [{}, {"threads": 2, "min_score": 0.5}, {"period": 3264}])
def test_the_records_do_not_depend_on_the_cuts(rng, options):
    gaps = [2500] * 12 if "period" in options else rng.choice([0, 15, 60, 900, 6000], 40)
    samples, _ = traffic(rng, QPSK, gaps, 12, chains=2)
    cuts = np.cumsum(rng.choice([1, 30, 700, 9000], 200))
    pieces = np.split(samples, cuts[cuts < samples.shape[1]], axis=1)
    receiver = Receiver(QPSK, 2, Settings(squelch=6, **options))
    records = list(receiver.records((piece, []) for piece in pieces))
    assert len(records) == len(gaps)
    assert_same_records(records, mmsync.process(samples, QPSK, **options), ROUNDING)


def test_it_searches_a_small_share_of_sparse_traffic(rng):
    samples, _ = traffic(rng, QPSK, [10000] * 100, 15, payload=10000)
    receiver = Receiver(QPSK, 1, Settings(squelch=6))
    assert len(list(receiver.records([(samples, [])]))) == 100
    assert receiver.seconds_at(0.5) < 0.06 * Receiver(QPSK, 1, Settings()).seconds_at(0.5)


@pytest.mark.parametrize("gaps", [[300] * 10, [3_000_000, 300, 300]])
def test_it_says_so_if_it_has_passed_over_all_frames(rng, gaps):
    samples, _ = traffic(rng, QPSK, gaps, rise_db=3.5, reach=0.001)
    with pytest.warns(mmsync.SyncWarning, match="lower squelch") as said:
        assert mmsync.process(samples, QPSK, squelch=12, max_cfo=0.001) == []
    assert len(said) == 1


def test_it_is_silent_about_noise_that_it_could_search_in_full(rng):
    assert len(mmsync.detect(noise(rng, 2, 20000), QPSK, squelch=6)) == 0


def test_it_says_what_it_could_not_search_in_full(rng, monkeypatch):
    monkeypatch.setattr("gnuradio.mmsync.dsp.detection.squelch_check._MOST_SAMPLES", 4000)
    with pytest.warns(mmsync.SyncWarning, match="first and last 4000 samples hold none"):
        mmsync.detect(noise(rng, 1, 20000), QPSK, squelch=6)


def test_it_refuses_to_integrate():
    with pytest.raises(ValueError, match="squelch would skip"):
        mmsync.detect(np.zeros(999), QPSK, period=200, integrate=4, squelch=6)


@pytest.mark.parametrize(
    ("rise_db", "gap", "named"), [(15, 4000, 6), (15, 0, None), (4, 4000, None)]
)
def test_inspect_names_a_squelch_that_keeps_the_bursts(rng, tmp_path, rise_db, gap, named):
    samples, starts = traffic(rng, QPSK, [gap] * 8, rise_db)
    samples.tofile(path := tmp_path / "heard.cf32")
    assert json_lines(run("inspect", path, "--json").stdout)[0]["squelch"] == named
    if named:
        assert "--squelch 6" in run("inspect", path).stdout
        printed = run("estimate", path, "--training=qpsk:64", "--squelch=6", "--json").stdout
        np.testing.assert_array_equal(column(json_lines(printed), "start"), starts)
