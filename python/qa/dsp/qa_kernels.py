# SPDX-License-Identifier: GPL-3.0-or-later
"""Every instruction set that this machine runs, against the NumPy twins."""

import numpy as np
import pytest
import twins
from gnuradio import mmsync
from gnuradio.mmsync import _kernels
from gnuradio.mmsync.dsp.correction.derotation import filter_and_sum
from gnuradio.mmsync.dsp.detection.coarse_search import NEVER, Passed
from gnuradio.mmsync.dsp.detection.glrt import Glrt, GlrtResults
from gnuradio.mmsync.dsp.detection.layout import Layout
from gnuradio.mmsync.dsp.detection.peaks import group_peaks
from gnuradio.mmsync.dsp.detection.search import Search
from gnuradio.mmsync.dsp.detection.tones import ToneRemoval
from gnuradio.mmsync.dsp.estimation.terms.phase_noise import fit_wiener_phase
from gnuradio.mmsync.dsp.history import History
from gnuradio.mmsync.dsp.interruption import checkpoint
from gnuradio.mmsync.dsp.settings import CfoRange
from gnuradio.mmsync.dsp.training.names import unit_training
from gnuradio.mmsync.dsp.training.spectrum import grid_size
from support import frames, noise, stream, symbols, through_rays, tone, wrap

pytestmark = pytest.mark.usefixtures("instruction_set")


def search(plan, samples, firsts, count, floor, sums=(NEVER, NEVER), repeats=(0,)):
    stream = samples, 0, 0, 1.0
    return _kernels.search(plan, stream, firsts, count, repeats, (floor, *sums), 2, checkpoint)


@pytest.mark.parametrize(
    ("length", "chains", "edge", "piece", "fft_size"),
    [
        (64, 4, 64, 1, 0),
        (13, 1, 16, 1, 0),
        (5, 2, 3, 2, 0),
        (101, 3, 9, 4, 0),
        (64, 1, 0, 16, 0),
        (31, 2, 1, 8, 0),
        (128, 1, 32, 2, 0),
        (99, 30, 2, 8, 0),
        (100, 33, 0, 1, 512),
        (100, 28, 1, 1, 512),
        (300, 9, 512, 1, 0),
        (64, 1, 0, 1, 512),
        (77, 3, 5, 1, 256),
    ],
)
def test_search(rng, length, chains, edge, piece, fft_size):
    t, grid = unit_training(noise(rng, length)), grid_size(length)
    samples = stream(rng, [40], 700, 20, t, chains, cfo=0.0)[0] * np.float32(1e3)
    bins = np.arange(-edge, edge + 1)[:grid]
    plan = _kernels.SearchPlan(t, Layout(grid, 1 / grid, -edge, len(bins), piece, fft_size))
    # Windows hang over both ends, where the kernel must read zeros.
    surface = twins.score_surface(np.pad(samples, [(0, 0), (2, 2)]), t, bins / grid, piece)
    starts, best_bins, scores, _ = search(plan, samples, [-2], len(surface), 0)
    assert starts.tolist() == list(range(-2, len(surface) - 2))
    np.testing.assert_allclose(scores, surface.max(axis=1), atol=2e-4)
    np.testing.assert_allclose(scores, surface[starts + 2, best_bins + edge], atol=2e-4)
    passed = search(plan, samples, [-2], len(surface), 0.6)[0]
    assert passed.tolist() == starts[scores >= 0.6].tolist()


@pytest.mark.parametrize("fft_size", [0, 512])
@pytest.mark.parametrize("width", [2, 8])
def test_sums_over_delays_and_repeats(rng, fft_size, width):
    t, samples = mmsync.make_training(), noise(rng, 2, 2400).astype(np.complex64)
    surface = twins.score_surface(samples, t, np.arange(-3, 4) / 128)
    surface = surface[:1100] + surface[1200:2300]
    sums = np.lib.stride_tricks.sliding_window_view(surface, width, axis=0).sum(axis=-1)
    highest, floor = sums.max(axis=1), np.quantile(sums, 0.995)
    wanted = set()
    for at in np.flatnonzero(highest > floor):
        if highest[at] == highest[max(at - 7, 0) : at + 8].max():
            wanted.add(
                (at + surface[at : at + width, sums[at].argmax()].argmax(), sums[at].argmax())
            )
    plan = _kernels.SearchPlan(t, Layout(128, 1 / 128, -3, 7, 1, fft_size))
    floors = (floor, NEVER) if width == 2 else (NEVER, floor)
    starts, bins, scores, passed = search(plan, samples, [20], 1060, NEVER, floors, [0, 1200])
    # At a block's edge a peak may be seen from both sides.
    assert {cell for cell in wanted if 20 <= cell[0] < 1080} <= set(
        zip(starts, bins + 3, strict=True)
    )
    assert 3 < len(starts) <= len(wanted) + 2
    assert set(passed) == {Passed.GATHERED}
    np.testing.assert_allclose(scores, surface[starts, bins + 3], atol=2e-4)


@pytest.mark.parametrize("cfo", [0.0, 0.2345])
def test_tones(rng, cfo):
    samples = stream(rng, [600], 1024, 30, chains=2, payload=100)[0]
    clean = samples.copy()
    samples[0] += 100 * tone(cfo, 1024)
    out = _kernels.windows((samples, 0, 512, 0.25), np.array([512, 1020]), 512)
    np.testing.assert_allclose(
        out[0, 0], twins.without_a_tone(samples[0], 64, cfo)[512:], atol=0.02
    )
    np.testing.assert_allclose(out[0, 0], clean[0, 512:], atol=0.25)
    np.testing.assert_array_equal(out[0, 1], clean[1, 512:])
    np.testing.assert_array_equal(out[1], np.pad(out[0, :, -4:], [(0, 0), (0, 508)]))


@pytest.mark.parametrize("fft_size", [0, 512])
@pytest.mark.parametrize("chains", [4, 29])
def test_search_survives_a_wide_dynamic_range(rng, fft_size, chains):
    t = mmsync.make_training()
    samples = stream(rng, [300], 800, 10, chains=chains, cfo=0.0)[0]
    samples += np.outer(noise(rng, chains), 1e3 * noise(rng, 800))
    samples[:, 200:230] *= 10
    samples[:, 500:] = 0
    plan = _kernels.SearchPlan(t, Layout(128, 1 / 128, 0, 1, 1, fft_size, margin=0))
    scores = search(plan, samples, [200], 500, 0)[2]
    error = scores[:300] - twins.score_surface(samples, t, [0.0])[200:500, 0]
    # The last windows hold fewer samples than chains, so their scores depend on the loading.
    assert abs(error[: 300 - chains - 1] if chains > 4 else error).max() < 5e-3
    assert abs(error).max() < 0.05
    assert (
        scores[300:].max() < chains / 256
    )  # in the silence, rounding scores less than noise would


@pytest.mark.parametrize(
    ("spec", "chains"), [("qpsk:64", 4), ("qpsk:13", 1), ("qpsk:33,sps=4", 2), ("80211a", 3)]
)
def test_glrt(rng, spec, chains):
    t = mmsync.make_training(spec)
    glrt, grid = Glrt(t, chains, CfoRange(), 1e-3, ToneRemoval()), grid_size(len(t))
    window = stream(rng, [0], len(t), 10, t, chains, cfo=0.2013)[0]
    window = (window + tone(0.22, len(t)) * np.linspace(0, 2, len(t))).astype(np.complex64)
    place = History.of(window), np.array([0]), np.array([round(0.2013 * grid) / grid])
    ours = GlrtResults(*glrt.test_windows(*place)[0])._asdict()
    twin = twins.one_tap(window, t, place[2][0])
    if len(glrt.band) or len(t) >= 256:
        del twin["colour"]
    assert {name: ours[name] for name in twin} == pytest.approx(twin, abs=2e-3)
    assert ours["tap_cfo"] == pytest.approx(twin["tap_cfo"], abs=1e-6)
    seen = _kernels.statistics(glrt._plan, (window, 0, 0, 1.0), *place[1:], 1, checkpoint)[0, :, 0]
    wanted = [twins.tap_test(window, test, glrt.band, place[2][0])[0] for test in glrt.tests]
    np.testing.assert_allclose(seen, wanted, rtol=1e-4)


@pytest.mark.parametrize("spec", ["qpsk:64", "zc:63", "80211a"])
def test_each_peak_is_the_best_window_of_its_burst(rng, spec):
    t = mmsync.make_training(spec)
    samples, starts, _ = through_rays(rng, t, 6, 2, 8, lambda r: r.uniform(0, 3, 2), period=1200)
    history, finder = History.of(samples), Search(t, 2, CfoRange(), 1e-8)
    found = finder.scan(history, [0], samples.shape[1] - len(t))
    peaks = group_peaks(finder, history, found, np.array([0, len(found.start)]), len(t))[0]
    seen = GlrtResults(*finder.test_windows(history, found.start, found.cfo).T)
    scores = seen.tap_score * (seen.margin >= 1)
    best = [found.start[np.argmax(scores * (abs(found.start - s) < len(t)))] for s in starts]
    assert len(found.start) > len(peaks)
    assert peaks.tolist() == best


def test_a_late_chain_does_not_move_the_peak(rng):
    samples = stream(rng, [], 600, chains=2)[0]
    samples[0, 200:264] += 3 * mmsync.make_training()
    samples[1, 220:284] += 4 * mmsync.make_training()
    assert mmsync.detect(samples, "qpsk").start.tolist() == [200]


@pytest.mark.parametrize(
    ("chains", "level", "jammer"), [(1, 10, 0), (4, 10, 0), (3, 3, 300), (2, 0.1, 0)]
)
def test_delay_profiles(rng, chains, level, jammer):
    basis, to_profile = np.linalg.qr(noise(rng, 50, 9))[0].T, noise(rng, 9, 33)
    still = level * noise(rng, chains, 9) @ basis + noise(rng, chains, 50)
    still += jammer * noise(rng, chains, 1) * noise(rng, 50)
    profile, left_over = _kernels.delay_profiles([still * tone(0.2, 50)], [0.2], basis, to_profile)
    wanted = twins.delay_profile(still, basis, to_profile)
    np.testing.assert_allclose(profile[0], wanted[0], rtol=1e-3)
    assert left_over[0] == pytest.approx(wanted[1], rel=1e-3)


def test_the_score_gathers_echoes(rng):
    t = mmsync.make_training()
    rays = np.array([np.roll(np.pad(t, 20), delay) for delay in (0, 2, 5)])
    samples = (
        (10 * noise(rng, 3, 1) * symbols(rng, 3) @ rays + noise(rng, 3, 104)) * tone(0.1, 104)
    ).astype("c8")
    glrt = Glrt(t, 3, CfoRange(), 1e-8, ToneRemoval())
    seen = GlrtResults(*glrt.test_windows(History.of(samples), np.array([20]), np.array([0.1]))[0])
    test, first = glrt.tests[int(seen.test)], 20 + int(seen.centre)
    statistic, score = twins.tap_test(samples[:, first : first + 64], test, glrt.band, seen.cfo)
    assert test.taps >= 7
    assert (seen.score, seen.cfo) == pytest.approx((score, 0.1), abs=5e-3)
    assert seen.evidence < statistic * test.freedom < 1.2 * seen.evidence


@pytest.mark.parametrize(
    ("length", "chains", "pad"), [(64, 4, 2), (7, 1, 1), (37, 5, 3), (3001, 2, 2)]
)
@pytest.mark.parametrize("refine", [True, False])
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_fit(rng, length, chains, pad, refine, dtype):
    t = mmsync.make_training("qpsk", length)
    y = frames(rng, 5, 15, t, chains)[0].astype(dtype)
    cfo, gain, energy = _kernels.fit(y, t, 0.5, pad, refine, None)
    twin_cfo, twin_gain = zip(*(twins.fit(frame, t, pad, refine) for frame in y), strict=True)
    np.testing.assert_allclose(wrap(cfo - twin_cfo) * length, 0, atol=1e-4)
    np.testing.assert_allclose(gain, twin_gain, rtol=3e-4)
    np.testing.assert_allclose(energy, (abs(y) ** 2).sum(axis=-1), rtol=1e-5)


@pytest.mark.parametrize(
    ("chains", "taps", "size"),
    [(1, 1, 1), (4, 1, 1000), (3, 9, 777), (2, 4, 15), (4, 17, 900), (1, 129, 3000)],
)
def test_correct(rng, chains, taps, size):
    samples, weights = noise(rng, chains, size).astype(np.complex64), noise(rng, chains, taps)
    out = np.empty(size, np.complex64)
    _kernels.correct(samples, [0, size // 3, size], [-(10**9)] * 2, [0.123] * 2, [weights] * 2, out)
    turned = samples * np.exp(-2j * np.pi * (0.123 * (np.arange(size) + 10**9) % 1))
    np.testing.assert_allclose(out, filter_and_sum(turned, weights), atol=1e-5, rtol=1e-6)


@pytest.mark.parametrize("place", [0, 17, 36])
@pytest.mark.parametrize("value", [1.0, np.nan, np.inf, complex(0, -np.inf)])
def test_append(rng, place, value):
    chains, out = noise(rng, 2, 37).astype(np.complex64), np.zeros((2, 40), np.complex64)
    chains[1, place] = value
    assert _kernels.append(list(chains), out, 3) == np.isfinite(value)
    np.testing.assert_array_equal(out[:, 3:], chains)


def test_box_muller(rng):
    level, turn = rng.integers(-(2**31), 2**31, (2, 1001), np.int32)
    level[:4] = turn[4:8] = -(2**31), -1, 0, 2**31 - 1
    np.testing.assert_allclose(
        _kernels.box_muller(level, turn), twins.box_muller(level, turn), atol=1e-4
    )


@pytest.mark.parametrize("length", [3, 64])
def test_wiener_phase(rng, length):
    phase, weight = rng.standard_normal((1, length)), rng.uniform(1, 100, (1, length))
    steps = [0, 1e-4, 0.3]
    ours = fit_wiener_phase(phase, weight, np.array([steps]))[0]._asdict()
    twin = [twins.wiener_phase(phase[0], weight[0], step) for step in steps]
    for name, values in ours.items():
        wanted = np.array([each[name] for each in twin])
        if name == "log_det":  # up to a constant
            wanted += values[0, 0] - wanted[0]
        np.testing.assert_allclose(values[0], wanted, rtol=1e-5, atol=1e-6, err_msg=name)
    innovations = fit_wiener_phase(phase, weight, np.array([[0.3]]))[1]
    assert np.sum(weight * innovations**2) == pytest.approx(twin[2]["misfit"], rel=1e-5)
