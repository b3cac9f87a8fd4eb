# SPDX-License-Identifier: GPL-3.0-or-later
"""One frame for each burst."""

import warnings

import numpy as np
import pytest
from gnuradio import mmsync
from gnuradio.mmsync.dsp.detection.detector import Detector
from gnuradio.mmsync.dsp.history import History
from gnuradio.mmsync.dsp.settings import SearchSettings
from support import QPSK, gains, noise, stream, tone, wrap

tolerates_ambiguity = pytest.mark.filterwarnings("ignore:the training is ambiguous")


def test_weak_bursts_are_found(rng):
    starts = 100 + 200 * np.arange(2000)
    found = mmsync.detect(stream(rng, starts, 400_100, -6, payload=64)[0], QPSK, pfa=1e-6)
    assert np.isin(starts, found.start).mean() >= 0.98


def test_bursts_are_found_under_a_jammer(rng):
    starts = 100 + 200 * np.arange(500)
    samples, _, cfo = stream(rng, starts, 100_100, 5, payload=64)
    found = mmsync.detect(samples + gains(rng, 1, 4, 30).T * noise(rng, 100_100), QPSK, pfa=1e-6)
    assert np.isin(starts, found.start).mean() >= 0.95
    real = np.isin(found.start, starts)
    assert abs(wrap(found.cfo[real] - cfo[np.isin(starts, found.start)])).max() < 0.003


def test_score_is_the_covariance_normalised_one(rng):
    samples = stream(rng, [50], 200, 0)[0]
    found = mmsync.detect(samples, QPSK)
    y = samples[:, 50:114].astype(complex)
    x = y @ (QPSK * tone(found.cfo[0], 64)).conj()
    assert found.score == pytest.approx([np.vdot(x, np.linalg.solve(y @ y.conj().T, x)).real / 64])


@tolerates_ambiguity
@pytest.mark.parametrize("chains", [1, 4])
@pytest.mark.parametrize(
    "spec",
    [
        "80211a",
        "80211a-long",
        "zc:63",
        "zc:139,root=25",
        "golay",
        "mseq",
        "lte-pss",
        "nr-pss",
        "qpsk,sps=4",
    ],
)
def test_side_peaks_and_ridges_make_no_frames(rng, spec, chains):
    t = mmsync.make_training(spec)
    starts = 500 + 1000 * np.arange(20)
    samples, _, cfo = stream(rng, starts, 21000, 30, t, chains, payload=100)
    found = mmsync.detect(samples, t)
    assert found.start.tolist() == starts.tolist()
    assert abs(wrap(found.cfo - cfo)).max() < 1e-4


@pytest.mark.parametrize("spec", ["qpsk", "80211a", "80211a-long", "golay"])
def test_back_to_back_from_first_sample_to_last_with_weak_beside_strong(rng, spec):
    t = mmsync.make_training(spec)
    starts = len(t) * np.arange(40)
    samples = stream(rng, starts, 40 * len(t), rng.choice([0, 40], 40), t)[0]
    assert mmsync.detect(samples, t).start.tolist() == starts.tolist()


@pytest.mark.parametrize("delays", [(0, 1), (0, 2), (0, 5)])
def test_a_double_peak_is_one_frame(delays):
    samples = sum(np.pad(QPSK, (100 + delay, 100 - delay)) for delay in delays)
    found = mmsync.detect(samples, QPSK, pfa=1e-6)
    assert len(found) == 1
    assert found.start[0] - 100 in delays
    assert abs(found.timing[0]) <= 1


@pytest.mark.parametrize("sps", [1, 2, 4])
@pytest.mark.parametrize("delay", [0, 0.2, 0.45, 0.7])
def test_fractional_timing(rng, sps, delay):
    t = mmsync.make_training("qpsk", sps=sps)
    spectrum = np.fft.fft(np.pad(t, 200))
    late = np.fft.ifft(spectrum * np.exp(-2j * np.pi * np.fft.fftfreq(len(spectrum)) * delay))
    found = mmsync.detect(
        gains(rng, 1, 4, 20).T * late * tone(0.3, len(late)) + noise(rng, 4, len(late)), t
    )
    assert found.start + found.timing == pytest.approx([200 + delay], abs=0.05)


@pytest.mark.parametrize("case", ["noiseless", "dead", "identical", 1e-4, 1e4, 1e-15, 1e15])
@pytest.mark.parametrize("max_cfo", [0.5, 0.002])
def test_singular_covariance_and_scale(rng, case, max_cfo):
    samples, h, _ = stream(rng, [100, 700], 1000, cfo=0.001)
    if case == "noiseless":
        samples[:] = 0
        samples[:, 100:164] = samples[:, 700:764] = h[0][:, None] * QPSK * tone(0.001, 64)
    samples[1] = {"dead": 0, "identical": samples[0]}.get(case, samples[1])
    found = mmsync.detect(samples * (1 if isinstance(case, str) else case), QPSK, max_cfo=max_cfo)
    assert found.start.tolist() == [100, 700]
    assert found.cfo == pytest.approx([0.001] * 2, abs=1e-3)
    assert np.all((found.score > 0.9) & (found.score <= 1))


@pytest.mark.parametrize(
    ("cfo", "max_cfo"),
    [(0.5, 0.5), (-0.5, 0.5), (0.1, 0.1), (-0.0796, 0.0796), (0.0039, 0.0039), (0, 0)],
)
def test_cfo_at_the_edge_of_the_range(rng, cfo, max_cfo):
    found = mmsync.detect(stream(rng, [70], 300, 20, cfo=cfo)[0], QPSK, max_cfo=max_cfo)
    assert found.start.tolist() == [70]
    assert abs(wrap(found.cfo[0] - cfo)) < 2e-4


@pytest.mark.parametrize("spec", ["qpsk:4096", "qpsk:2048,sps=2", "80211ad,sps=2"])
def test_long_trainings_at_minus_13_db(rng, spec):
    t = mmsync.make_training(spec)
    starts = 3000 + 20000 * np.arange(5)
    found = mmsync.detect(
        stream(rng, starts, 100_000, -13, t, 1, cfo=3e-4, payload=5000)[0], t, max_cfo=1e-3
    )
    assert found.start == pytest.approx(starts, abs=1)


def test_a_burst_beyond_max_cfo_is_not_reported_with_a_wrong_one(rng):
    t = mmsync.make_training("qpsk:4096")
    with pytest.warns(mmsync.SyncWarning, match="beyond max_cfo"):
        assert not mmsync.detect(stream(rng, [50], 5000, 20, t, 1, cfo=0.0011)[0], t, max_cfo=5e-4)


def test_a_cut_off_burst_leaves_no_side_peak(rng):
    t = mmsync.make_training("80211a")
    with pytest.warns(mmsync.SyncWarning, match="2 burst.*cuts them"):
        found = mmsync.detect(stream(rng, [0, 1000, 2000], 2300, 30, t)[0][:, 20:], t)
    assert found.start.tolist() == [980]


def test_min_score_drops_partial_matches(rng):
    t = mmsync.make_training("qpsk:256")
    samples = stream(rng, [100, 1000], 1500, 20, t, 1)[0]
    samples[:, 1128:] = noise(rng, 372)
    assert mmsync.detect(samples, t).start.tolist() == [100, 1000]
    assert mmsync.detect(samples, t, min_score=0.7).start.tolist() == [100]


def test_nan_costs_only_the_frame_it_touches(rng):
    samples = stream(rng, [100, 300, 500], 700)[0]
    samples[0, 99], samples[1, 164], samples[2, 310] = np.nan, np.inf, np.nan
    with pytest.warns(mmsync.SyncWarning) as said:
        assert mmsync.detect(samples, QPSK).start.tolist() == [100, 500]
    assert [str(warning.message)[:7] for warning in said] == ["3 NaN o", "1 frame"]
    assert np.isnan(samples[0, 99])


@pytest.mark.parametrize("spec", ["zc:63", "zc:139,root=25"])
def test_the_ambiguity_warning_names_a_safe_range(rng, spec):
    t = mmsync.make_training(spec)
    with pytest.warns(mmsync.SyncWarning, match="ambiguous") as said:
        mmsync.detect(np.zeros(200), t)
    safe = float(str(said[0].message).split()[-5])
    starts = 200 + 400 * np.arange(100)
    samples = stream(rng, starts, 40400, 0, t, cfo=rng.uniform(-safe, safe, 100))[0]
    assert mmsync.detect(samples, t, max_cfo=safe).start.tolist() == starts.tolist()


@pytest.mark.parametrize("seed", range(16))
def test_results_do_not_depend_on_chunking(seed):
    rng = np.random.default_rng(seed)
    t = mmsync.make_training(["qpsk", "80211a-long", "zc", "qpsk:20,sps=4"][seed % 4])
    options = [{}, {"max_cfo": 0.002}, {"period": 400}, {"period": 400.5, "start": 7}]
    options = [*options, {"period": 400, "integrate": 3}][seed % 5]
    starts = np.r_[7 + 400 * np.arange(8), 5000 + len(t) * np.arange(12)]
    samples = stream(rng, starts, 8000, rng.uniform(-8, 30, 20), t, cfo=0.001, payload=30)[0]
    samples[:, 1:] += 0.7 * (seed % 3) * samples[:, :-1] + 3 * (seed % 2)
    samples[:, 3500:4800] += 5 * tone(0.01, 1300)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mmsync.SyncWarning)
        whole = mmsync.detect(samples, t, pfa=1e-4, **options)
        detector, history = Detector(t, 4, SearchSettings(pfa=1e-4, **options)), History(4)
    parts = []
    while not history.ended:
        history.append(list(samples[:, history.end : history.end + rng.choice([1, 17, 300])]))
        history.ended = history.end == 8000
        promised = detector.settled
        parts.append(detector.advance(history))
        assert parts[-1] is None or (parts[-1].start >= promised).all()
        history.forget_before(detector.settled - detector.look_back)
    assert len(whole) >= 8
    for name, values in vars(whole).items():
        np.testing.assert_array_equal(
            np.concatenate([getattr(part, name) for part in parts if part]), values
        )


@pytest.mark.parametrize(
    ("shape", "options", "cause"),
    [
        ((64, 500), {}, "too short"),
        ((2000, 4), {}, "transposed"),
        ((2, 4, 100), {}, "one stream"),
        ((4, 100), {"pfa": 0}, "pfa"),
        ((4, 100), {"period": 10}, "period"),
        ((4, 100), {"start": -1}, "start"),
        ((4, 100), {"min_score": 2}, "min_score"),
    ],
)
def test_bad_arguments(shape, options, cause):
    with pytest.raises(ValueError, match=cause):
        mmsync.detect(np.zeros(shape), QPSK, **options)


@pytest.mark.parametrize("size", [0, 1, 63])
def test_a_stream_shorter_than_the_training(rng, size):
    assert len(mmsync.detect(noise(rng, 4, size), QPSK)) == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("chains", "length", "max_cfo"), [(256, 1024, 0.001), (1, 2**20, 1e-6), (1, 2**20, 0.5)]
)
def test_very_many_chains_and_very_long_trainings(rng, chains, length, max_cfo):
    t = mmsync.make_training("qpsk", length)
    samples = stream(rng, [20], length + 40, 0, t, chains, cfo=0.7 * max_cfo)[0]
    assert mmsync.detect(samples, t, max_cfo=max_cfo).start.tolist() == [20]
    estimate = mmsync.estimate(samples[:, 20:-20], t, max_cfo=max_cfo, taps="auto", noise="auto")
    assert abs(estimate.cfo - 0.7 * max_cfo) < 4 * estimate.cfo_std
    assert estimate.snr_unbiased == pytest.approx(1, rel=0.02)
