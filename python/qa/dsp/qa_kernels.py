# SPDX-License-Identifier: GPL-3.0-or-later
"""Every instruction set that this machine runs, against the NumPy twins."""

import numpy as np
import pytest
import twins
from gnuradio import mmsync
from gnuradio.mmsync import _kernels
from gnuradio.mmsync.dsp.correction.derotation import filter_and_sum
from gnuradio.mmsync.dsp.detection.search import Inspections, Search, grid_size
from gnuradio.mmsync.dsp.history import History
from gnuradio.mmsync.dsp.interruption import checkpoint
from gnuradio.mmsync.dsp.training.names import unit_training
from support import frames, noise, stream, tone, wrap


def search(*arguments):
    return _kernels.search(*arguments, checkpoint)


@pytest.fixture(autouse=True, params=_kernels.instruction_sets())
def instruction_set(request):
    _kernels.use_instruction_set(request.param)
    yield
    _kernels.use_instruction_set("")


@pytest.mark.parametrize(
    ("length", "chains", "edge", "piece", "fft_size"),
    [
        (64, 4, 64, 1, 0),
        (13, 1, 16, 1, 0),
        (5, 2, 3, 2, 0),
        (101, 3, 9, 4, 0),
        (64, 1, 0, 64, 0),
        (31, 2, 1, 16, 0),
        (300, 9, 512, 1, 0),
        (64, 1, 0, 1, 512),
        (77, 3, 5, 1, 256),
    ],
)
def test_search(rng, length, chains, edge, piece, fft_size):
    t, grid = unit_training(noise(rng, length)), grid_size(length)
    samples = stream(rng, [40], 700, 20, t, chains, cfo=0.0)[0] * np.float32(1e3)
    bins = np.arange(-edge, edge + 1)[:grid]
    plan = _kernels.SearchPlan(t, grid, -edge, len(bins), piece, fft_size, [])
    # Windows hang over both ends, where the kernel must read zeros.
    surface = twins.score_surface(np.pad(samples, [(0, 0), (2, 2)]), t, bins / grid, piece)
    starts, best_bins, scores = search(plan, samples, [-2], len(surface), 0)
    assert starts.tolist() == list(range(-2, len(surface) - 2))
    np.testing.assert_allclose(scores, surface.max(axis=1), atol=2e-4)
    np.testing.assert_allclose(scores, surface[starts + 2, best_bins + edge], atol=2e-4)
    passed = search(plan, samples, [-2], len(surface), 0.6)[0]
    assert passed.tolist() == starts[scores >= 0.6].tolist()


@pytest.mark.parametrize("fft_size", [0, 512])
def test_search_survives_a_wide_dynamic_range(rng, fft_size):
    t = mmsync.make_training()
    samples = stream(rng, [300], 800, 10, cfo=0.0)[0]
    samples += np.outer(noise(rng, 4), 1e3 * noise(rng, 800))
    samples[:, 200:230] *= 10
    samples[:, 500:] = 0
    scores = search(_kernels.SearchPlan(t, 128, 0, 1, 1, fft_size, []), samples, [200], 500, 0)[2]
    np.testing.assert_allclose(
        scores[:300], twins.score_surface(samples, t, [0.0])[200:500, 0], atol=5e-3
    )
    assert scores[300:].max() < 1 / 64  # in the silence, rounding scores less than noise would


@pytest.mark.parametrize(
    ("spec", "chains"), [("qpsk:64", 4), ("qpsk:13", 1), ("qpsk:33,sps=4", 2), ("80211a", 3)]
)
def test_inspect(rng, spec, chains):
    t = mmsync.make_training(spec)
    searcher = Search(t, chains, 0.5, 1e-3)
    window = stream(rng, [0], len(t), 10, t, chains, cfo=0.2013)[0] + tone(
        0.22, len(t)
    ) * np.linspace(0, 2, len(t))
    cfo = round(0.2013 * searcher.grid) / searcher.grid
    ours = Inspections(*searcher.inspect(History.of(window), np.array([0]), np.array([cfo]))[0])
    twin = twins.inspect(window, t, searcher.grid, searcher.band, cfo)
    assert ours._asdict() == pytest.approx(
        {k: float(v) for k, v in twin._asdict().items()}, abs=2e-3
    )
    assert (ours.cfo, ours.score) == pytest.approx((float(twin.cfo), float(twin.score)), abs=1e-6)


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
    ("chains", "taps", "size"), [(1, 1, 1), (4, 1, 1000), (3, 9, 777), (2, 4, 15)]
)
def test_correct(rng, chains, taps, size):
    samples, weights = noise(rng, chains, size).astype(np.complex64), noise(rng, chains, taps)
    out = np.empty(size, np.complex64)
    _kernels.correct(samples, [0, size // 3, size], [-(10**9)] * 2, [0.123] * 2, [weights] * 2, out)
    turned = samples * np.exp(-2j * np.pi * (0.123 * (np.arange(size) + 10**9) % 1))
    np.testing.assert_allclose(out, filter_and_sum(turned, weights), atol=1e-5)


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
