# SPDX-License-Identifier: GPL-3.0-or-later
"""`find_paths` and `train_beams`, on sweeps made straight from the model."""

import numpy as np
import pytest
from gnuradio import mmsync
from support import QPSK, noise, tone, wrap

LINE = mmsync.Array("ula:32")


def rms(values):
    return np.sqrt(np.mean(np.square(values), axis=0))


def beams(rng, frames, chains=4, rx=LINE, tx=LINE, **options):
    w, f = mmsync.make_codebooks(
        rx, tx, chains=chains, frames=frames, seed=rng.integers(2**32), **options
    )
    return {"rx": rx, "tx": tx, "combiners": w, "precoders": f}


def channel(arrival, departure, gain, snr_db):
    h = (LINE.steering(arrival) * gain) @ LINE.steering(departure).conj().T
    return h * 32 / np.linalg.norm(h) * 10 ** (snr_db / 20)


def heard(rng, sweep, h, phases=None):
    gains = np.einsum("mai,ab,mb->mi", sweep["combiners"].conj(), h, sweep["precoders"])
    return (
        gains * (np.exp(2j * np.pi * rng.random(len(gains))) if phases is None else phases)[:, None]
    )


def antenna_noise(rng, sweep, count):
    w = sweep["combiners"]
    return w.conj().swapaxes(1, 2) @ noise(rng, *w.shape[:2], count)


def frames(rng, sweep, h, cfo, phases=None):
    return heard(rng, sweep, h, phases)[..., None] * QPSK * tone(cfo, 64) + antenna_noise(
        rng, sweep, 64
    )


def loss_db(h, found):
    return 20 * np.log10(np.linalg.norm(h, 2) / abs(found.combiner.conj() @ h @ found.precoder))


@pytest.mark.parametrize(("chains", "count", "snr_db"), [(4, 32, -10), (1, 64, 0)])
@pytest.mark.slow
def test_one_paths_error_bars(rng, chains, count, snr_db):
    errors = []
    for _ in range(100):
        sweep = beams(rng, count, chains)
        angles = rng.uniform(-1, 1, (2, 1))
        cfo = rng.uniform(-0.5, 0.5)
        p = mmsync.train_beams(frames(rng, sweep, channel(*angles, 1, snr_db), cfo), QPSK, **sweep)
        off = *(np.array([p.arrival[0], p.departure[0]]) - angles[:, 0]), wrap(p.cfo - cfo)
        errors.append(off / np.array([p.arrival_std[0], p.departure_std[0], p.cfo_std]))
    assert ((rms(errors) > 0.8) & (rms(errors) < 1.3)).all()


@pytest.mark.filterwarnings("ignore:path .* is ambiguous")
def test_three_weak_paths(rng):
    losses, errors = [], []
    for _ in range(30):
        sweep, h = beams(rng, 64), channel(*rng.uniform(-1, 1, (2, 3)), noise(rng, 3), -15)
        found = mmsync.train_beams(frames(rng, sweep, h, 0.2), QPSK, **sweep)
        turned = found.channel * np.exp(1j * np.angle(np.vdot(found.channel, h)))
        losses.append(loss_db(h, found))
        errors.append(20 * np.log10(np.linalg.norm(turned - h) / np.linalg.norm(h)))
    assert np.percentile(losses, 90) < 0.3
    assert np.median(errors) < -15


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gnuradio.mmsync.SyncWarning")
def test_clusters(rng):
    losses = []
    for _ in range(40):
        angles = rng.uniform(-np.pi, np.pi, (2, 4, 1)) + rng.laplace(0, 0.0617, (2, 4, 10))
        sweep, h = beams(rng, 64), channel(*angles.reshape(2, -1), noise(rng, 40), 0)
        losses.append(loss_db(h, mmsync.train_beams(frames(rng, sweep, h, 0.1), QPSK, **sweep)))
    assert np.percentile(losses, 90) < 2


@pytest.mark.parametrize("noise_var", [None, 1.0])
@pytest.mark.parametrize(("chains", "coherent"), [(4, False), (4, True), (1, False)])
@pytest.mark.slow
def test_noise_alone_gives_no_path(rng, chains, coherent, noise_var):
    for _ in range(5):
        sweep = beams(rng, 32, chains)
        gains = antenna_noise(rng, sweep, 1)[..., 0]
        with pytest.warns(mmsync.SyncWarning, match="no path stands out"):
            found = mmsync.find_paths(gains, **sweep, coherent=coherent, noise_var=noise_var)
        assert len(found) == 0
        assert found.combiner is None


@pytest.mark.parametrize("coherent", [False, True])
def test_without_noise_the_paths_are_exact(rng, coherent):
    sweep, arrival, departure = beams(rng, 32), [0.3, -0.71], [-0.2, 0.9]
    gain = np.array([2j, 1.2])
    h = (LINE.steering(arrival) * gain) @ LINE.steering(departure).conj().T
    gains = heard(rng, sweep, h, np.ones(32) if coherent else None)
    found = mmsync.find_paths(gains, **sweep, coherent=coherent)
    np.testing.assert_allclose([found.arrival, found.departure], [arrival, departure], atol=1e-5)
    turn = 1 if coherent else gain[0] / found.gain[0]
    np.testing.assert_allclose(found.gain * turn, gain, atol=1e-4)
    np.testing.assert_allclose(found.channel * turn, h, atol=1e-4)


def test_coherent_frames_reach_deeper_and_sharpen_the_cfo(rng):
    errors = []
    for _ in range(12):
        sweep, cfo = beams(rng, 32), rng.uniform(-0.5, 0.5)
        r = frames(rng, sweep, channel([0.3], [-0.5], 1, -12), cfo, tone(cfo * 100, 32))
        found = mmsync.train_beams(r, QPSK, **sweep, coherent=True, period=100)
        assert found.cfo_std < 2e-5
        errors.append(
            [wrap(found.cfo - cfo) / found.cfo_std, (found.arrival[0] - 0.3) / found.arrival_std[0]]
        )
    assert 0.6 < rms(np.ravel(errors)) < 1.4


def test_paths_of_different_delay_beside_dc(rng):
    sweep, delays = beams(rng, 48), [0.3, 4.6]
    gains = np.stack(
        [
            heard(rng, sweep, channel([a], [-a], 1, s), np.ones(48))
            for a, s in ((0.5, 0), (-0.2, -4))
        ],
        -1,
    )
    late = np.exp(-2j * np.pi * np.outer(delays, np.fft.fftfreq(256)))
    sent = np.fft.ifft(np.fft.fft(QPSK, 256) * late)[:, :64] * tone(0.03, 64)
    r = (
        gains @ sent * np.exp(2j * np.pi * rng.random((48, 1, 1)))
        + antenna_noise(rng, sweep, 64)
        + 3
    )
    found = mmsync.train_beams(r, QPSK, **sweep)
    assert found.arrival == pytest.approx([0.5, -0.2], abs=0.003)
    assert found.delay == pytest.approx(delays, abs=0.1)
    assert 20 * np.log10(abs(found.gain) / 32) == pytest.approx([0, -4], abs=0.5)


@pytest.mark.parametrize(
    ("shape", "direction"),
    [
        ("upa:4x8", (0.5, -0.3)),
        ("uca:8,radius=0.6", (2.8, 0)),
        (np.random.default_rng(0).uniform(-1, 1, (12, 3)), (-2.0, 0.4)),
    ],
)
def test_digital_arrays_of_any_shape(rng, shape, direction):
    array, errors = mmsync.Array(shape), []
    for _ in range(40):
        gains = 30 * array.steering(*direction) * tone(rng.random(), 4)[:, None] + noise(
            rng, 4, array.size
        )
        found = mmsync.find_paths(gains, rx=array, noise_var=1)
        errors.append((found.arrival[0] - direction[0]) / found.arrival_std[0])
        if direction[1]:
            errors.append(
                (found.arrival_elevation[0] - direction[1]) / found.arrival_elevation_std[0]
            )
        assert found.departure is None
    assert 0.7 < rms(errors) < 1.3


def test_what_cannot_be_told_apart_is_said(rng):
    wide = mmsync.Array("ula:8,spacing=1")
    with pytest.warns(mmsync.SyncWarning, match=r"cannot tell \+20.0° from -41.1°"):
        assert mmsync.find_paths(wide.steering(np.radians(20))[None], rx=wide, paths=1).ambiguous[0]
    sweep = beams(rng, 32, phase_bits=1)  # real beams hear ±30° at the same strength
    with pytest.warns(mmsync.SyncWarning, match="departure is ambiguous"):
        mmsync.train_beams(frames(rng, sweep, channel([0.2], [0.52], 1, 0), 0), QPSK, **sweep)


def test_mistakes_are_named(rng):
    sweep, gains = beams(rng, 8), noise(rng, 8, 4)
    singular = sweep["combiners"].copy()
    singular[5, :, 1] = singular[5, :, 0]
    one = {name: sweep[name][:1] for name in ("combiners", "precoders")}
    for values, change, cause in [
        (gains, {"combiners": sweep["combiners"].swapaxes(1, 2)}, "axes in another order"),
        (gains[:7], {}, r"combiners must be \(frames, antennas, chains\)"),
        (gains, {"combiners": singular}, "frame 5: the combiner is singular"),
        (gains, {"combiners": None}, "chains are the antennas"),
        (gains, {"precoders": None}, "both or neither"),
        (gains[:1], one, "too few frames"),
        (gains, {"paths": 30}, "too few frames"),
        (gains * np.nan, {}, "NaN"),
    ]:
        with pytest.raises(ValueError, match=cause):
            mmsync.find_paths(values, **sweep | change)


@pytest.mark.filterwarnings("ignore:path .* is ambiguous")
def test_a_path_beside_a_dft_beams_axis_is_right_or_ambiguous(rng):
    line = mmsync.Array("ula:8")
    sweep = beams(rng, None, rx=line, tx=line, kind="dft")
    errors = []  # in error bars, of the paths that are not ambiguous
    for departure in np.arcsin(0.5 + rng.uniform(-0.05, 0.05, 40)):
        h = 8 * np.outer(line.steering(0.4), line.steering(departure).conj())
        found = mmsync.train_beams(frames(rng, sweep, h, 0.1), QPSK, **sweep)
        assert len(found) == 1
        if not found.ambiguous[0]:
            errors.append(abs(found.departure[0] - departure) / found.departure_std[0])
    assert len(errors) >= 10
    assert max(errors) < 5


@pytest.mark.filterwarnings("ignore:.*ambiguous")
def test_an_echo_within_a_beamwidth_is_split_off(rng):
    line, azimuths = mmsync.Array("ula:8"), np.radians([42, 59])
    for phase in np.linspace(0, 2 * np.pi, 60):
        gains = line.steering(azimuths) @ [72, 36 * np.exp(1j * phase)] + noise(rng, 8)
        found = mmsync.find_paths(gains[None], rx=line, noise_var=1)
        assert len(found) == 2
        assert abs(found.arrival[0] - azimuths[0]) < 4.5 * found.arrival_std[0]
