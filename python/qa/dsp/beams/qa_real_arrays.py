# SPDX-License-Identifier: GPL-3.0-or-later
"""Arrays with errors, power readings, wrong codebooks and late frames."""

import numpy as np
import pytest
from gnuradio import mmsync
from gnuradio.mmsync.dsp.beams.paths.likelihood import Fit, Likelihood, Phases
from gnuradio.mmsync.dsp.beams.paths.readings import Readings
from gnuradio.mmsync.dsp.beams.sweeps.sweep import Sweep
from support import QPSK, noise, symbols, tone

pytestmark = pytest.mark.filterwarnings("ignore:path .* is ambiguous")
LINE = mmsync.Array("ula:16")
STEERED = LINE.steering(np.radians(np.linspace(-60, 60, 32))).T


def errors(rng, count=16, degrees=20):
    gain_db, phase = rng.standard_normal((2, count))
    return 10 ** (gain_db / 20) * np.exp(1j * np.radians(degrees) * phase)


def random_beams(rng, frames, chains=1, tx=None):
    return mmsync.make_codebooks(LINE, tx, chains=chains, frames=frames, seed=rng.integers(2**32))


def rssi(rng, w, h):
    """As amplitudes: whole dB, with an error of half a dB."""
    db = 20 * np.log10(abs(w.reshape(len(w), -1).conj() @ h)) + 0.5 * rng.standard_normal(len(w))
    return 10 ** (np.rint(db - 60) / 20)


def frames(rng, w, heard, t=QPSK):
    """`heard` is what each frame brings to the antennas."""
    turned = heard * np.exp(2j * np.pi * rng.random((len(w), 1)))
    return w.conj().swapaxes(1, 2) @ (turned[..., None] * t + noise(rng, len(w), 16, len(t)))


def loss_db(h, beam):
    return 20 * np.log10(np.linalg.norm(h) / abs(beam.conj() @ h))


@pytest.mark.parametrize("kind", ["complex", "readings", "floored"])
def test_the_gradient_is_that_of_the_likelihood(rng, kind):
    chains = 2 if kind == "complex" else 1
    w, f = random_beams(rng, 24, chains, "ula:4")
    sweep, y = Sweep(24, chains, LINE, "ula:4", w, f), noise(rng, 24, chains, chains)
    model = (
        Likelihood(sweep, y, None, Phases.FREE)
        if kind == "complex"
        else Readings(sweep, abs(y).ravel(), None, 0.6 if kind == "floored" else None)
    )
    fit = Fit(rng.uniform(-1, 1, (2, 2)), 4 * noise(rng, 2, chains), 0.5, compression=2)
    fit = model.at(
        fit._replace(errors=0.1 * rng.standard_normal((2, 20)), error_vars=np.ones((2, 20)))
    )
    for _ in range(30):  # the pedestal settles
        fit = model.at(fit)
    gradient = model.posterior(fit)[0]
    steps = 1e-7 * np.eye(len(gradient))
    slopes = [
        (model._moved(fit, step).nats - model._moved(fit, -step).nats) / 2e-7 for step in steps
    ]
    assert gradient == pytest.approx(slopes, abs=1e-4)


@pytest.mark.parametrize(
    ("degrees", "coupling"),
    [
        (20, 0),
        *(pytest.param(*each, marks=pytest.mark.slow) for each in [(10, 0), (30, 0), (0, 0.18)]),
    ],
)
def test_errors_are_no_paths_and_widen_the_error_bars(rng, degrees, coupling):
    counts, misses, losses = [], [], []
    for _ in range(25):
        w, f = random_beams(rng, 48, 4, LINE)
        angles = np.array([[-0.6, 0.1, 0.7], [0.3, -0.7, -0.2]]) + rng.uniform(-0.1, 0.1, (2, 3))
        near = np.diag(coupling * np.exp(2j * np.pi * rng.random(15)), 1)
        rx, tx = (
            errors(rng, 16, degrees)[:, None] * (np.eye(16) + near + near.T) @ LINE.steering(a)
            for a in angles
        )
        h = 16 * (rx * [1, 0.6j, -0.5]) @ tx.conj().T
        found = mmsync.train_beams(
            frames(rng, w, f @ h.T), QPSK, rx=LINE, tx=LINE, combiners=w, precoders=f
        )
        counts.append(len(found))
        off = np.array([found.arrival[0], found.departure[0]]) - angles[:, 0]
        misses.append(off / [found.arrival_std[0], found.departure_std[0]])
        described = (LINE.steering(angles[0]) * [1, 0.6j, -0.5]) @ LINE.steering(angles[1]).conj().T
        left, _, right = np.linalg.svd(described)
        pairs = (found.combiner, found.precoder), (left[:, 0], right[0].conj())
        losses.append([np.linalg.norm(h, 2) / abs(w.conj() @ h @ f) for w, f in pairs])
    assert np.mean(counts) == pytest.approx(3, abs=0.4)
    assert 1 / 1.5 < np.sqrt(np.mean(np.square(misses))) < 1.5
    own, with_the_true_angles = 20 * np.log10(np.median(losses, axis=0))
    assert own < with_the_true_angles
    assert coupling or own < 0.15  # coupling differs with the direction, and so is fitted in part


@pytest.mark.parametrize(
    ("book", "floor_db"), [("random", None), ("steered", None), ("steered", -10)]
)
@pytest.mark.filterwarnings("ignore:the gains do not prove")
def test_readings_do_as_well_as_the_loudest_beam_and_correlation(rng, book, floor_db):
    grid, rows = LINE.steering(np.arcsin(np.linspace(-1, 1, 257))), []
    for _ in range(15):
        w = STEERED if book == "steered" else random_beams(rng, 32)[0][..., 0]
        h = errors(rng) * LINE.steering(rng.uniform(-0.9, 0.9))
        y, patterns = rssi(rng, w, h), abs(w.conj() @ grid)
        floor = floor_db and y.max() * 10 ** (floor_db / 20)
        y = np.maximum(y, floor or 0)
        alike = grid[:, ((y @ patterns) ** 2 / (patterns**2).sum(0)).argmax()]
        own = mmsync.find_paths(y, rx=LINE, combiners=w, floor=floor).combiner
        rows.append([loss_db(h, beam) for beam in (own, alike, w[y.argmax()])])
    for own, *baselines in np.percentile(rows, [50, 90], axis=0):
        assert own < min(baselines) + 0.2


def test_missed_readings_are_left_out(rng):
    w = random_beams(rng, 40)[0]
    y, missed = rssi(rng, w, LINE.steering(0.4)), np.arange(40) % 5 == 0
    without = mmsync.find_paths(y[~missed], rx=LINE, combiners=w[~missed])
    found = mmsync.find_paths(np.where(missed, np.nan, y), rx=LINE, combiners=w)
    assert found.arrival == without.arrival == pytest.approx(0.4, abs=0.01)


@pytest.mark.slow
def test_magnitudes_of_noise_give_a_flagged_path(rng):
    with pytest.warns(mmsync.SyncWarning):
        found = [
            mmsync.find_paths(abs(noise(rng, 32)), rx=LINE, combiners=STEERED) for _ in range(6)
        ]
    assert all(len(each) == 1 and "distorted" in each.flags for each in found)


def test_a_steady_noise_level_is_no_path(rng):
    y = 10 ** (np.rint(0.7 * rng.standard_normal(32)) / 20)
    with pytest.warns(mmsync.SyncWarning, match="no path"):
        assert len(mmsync.find_paths(y, rx=LINE, combiners=STEERED)) == 0


@pytest.mark.parametrize("offset_db", [0, 65, 100])
def test_decibels_are_refused(rng, offset_db):
    w = random_beams(rng, 32)[0]
    db = np.rint(20 * np.log10(rssi(rng, w, 4 * LINE.steering(0.4)))) + offset_db
    with pytest.raises(ValueError, match="look like dB"):
        mmsync.find_paths(db[:, None], rx=LINE, combiners=w)


def test_signed_gains_are_no_decibels():
    w = mmsync.make_codebooks(LINE, frames=32, phase_bits=1)[0]
    gains = (w[..., 0] @ LINE.steering(0.0)).real
    assert mmsync.find_paths(gains[:, None], rx=LINE, combiners=w).arrival[0] == pytest.approx(
        0, abs=0.01
    )


def test_a_phase_that_narrow_beams_cannot_tell_is_not_relied_on(rng):
    w, losses = mmsync.make_codebooks(LINE, kind="dft")[0], []
    for _ in range(25):
        paths = LINE.steering([rng.uniform(0.2, 1), rng.uniform(-1, -0.2)])
        h = 4 * paths @ [1, 0.7 * np.exp(2j * np.pi * rng.random())]
        found = mmsync.train_beams(frames(rng, w, h), QPSK, rx=LINE, combiners=w)
        loudest = w[abs(w[..., 0].conj() @ h).argmax(), :, 0]
        losses.append([loss_db(h, beam) for beam in (found.combiner, paths[:, 0], loudest)])
    own, true_first_path, loudest = np.array(losses).T
    assert np.median(own) < np.median(true_first_path) + 0.2
    assert np.percentile(own, 90) < np.percentile(loudest, 90)


@pytest.mark.parametrize("snr_db", [-10, pytest.param(20, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda w, f: {"precoders": np.roll(f, 1, 0)}, "precoders are each a frame late"),
        (lambda w, f: {"combiners": w[::-1], "precoders": f[::-1]}, "both ends are in reverse"),
        (lambda w, f: {"combiners": w.conj()}, "combiners need conjugating"),
        (lambda w, f: {"coherent": True}, "not coherent"),
        (lambda w, f: {"tx": None, "precoders": None}, "give its array and precoders"),
    ],
)
@pytest.mark.slow
def test_a_mistake_in_the_codebook_is_named(rng, mistake, cause, snr_db):
    w, f = random_beams(rng, 48, 4, LINE)
    h = 16 * (LINE.steering([0.3, -0.5]) * [1, 0.5]) @ LINE.steering([-0.2, 0.6]).conj().T
    r, sweep = (
        frames(rng, w, 10 ** (snr_db / 20) * f @ h.T),
        {"rx": LINE, "tx": LINE, "combiners": w, "precoders": f},
    )
    assert mmsync.train_beams(r, QPSK, **sweep).flags == []
    with pytest.warns(mmsync.SyncWarning, match=cause):
        assert "distorted" in mmsync.train_beams(r, QPSK, **sweep | mistake(w, f)).flags


@pytest.mark.parametrize("late", [1, -3, 40])
def test_frames_that_begin_late(rng, late):
    w, t = random_beams(rng, 32)[0], symbols(rng, 256)
    sent = np.pad(t, 40)[40 - late :][:256] * tone(0.003, 256)
    found = mmsync.train_beams(
        frames(rng, w, 2 * LINE.steering(0.3), sent), t, rx=LINE, combiners=w
    )
    assert abs(found.cfo - 0.003) < 4 * found.cfo_std < 2e-4
    assert (*found.delay, abs(found.gain[0])) == pytest.approx((late, 2), abs=0.1)


def late_echo(rng, length, lag, gain):
    w, t = random_beams(rng, 32, 4)[0], symbols(rng, length)
    late = np.fft.ifft(
        np.fft.fft(t, 4 * length) * np.exp(-2j * np.pi * lag * np.fft.fftfreq(4 * length))
    )[:length]
    x = 4 * np.outer(LINE.steering(0.3), t) + gain * np.outer(LINE.steering(-0.4), late)
    turns = np.exp(2j * np.pi * rng.random((32, 1, 1)))
    r = w.conj().swapaxes(1, 2) @ (turns * x + noise(rng, 32, 16, length))
    return mmsync.train_beams(r, t, rx=LINE, combiners=w, max_cfo=1e-3)


@pytest.mark.parametrize(("length", "lag", "gain"), [(64, 25, 3), (512, 150.4, 1)])
def test_paths_reach_to_half_the_training(rng, length, lag, gain):
    found = late_echo(rng, length, lag, gain)
    assert found.flags == []
    assert found.arrival == pytest.approx([0.3, -0.4], abs=0.005)
    assert found.delay == pytest.approx([0, lag], abs=0.1)
    assert abs(found.gain) == pytest.approx([4, gain], rel=0.07)


def test_a_path_that_is_later_still_is_warned_of(rng):
    with pytest.warns(mmsync.SyncWarning, match=r"arrives at \+40 samples"):
        assert "distorted" in late_echo(rng, 64, 40, 4).flags


def test_the_best_of_a_radios_beams_is_chosen(rng):
    w, f = random_beams(rng, 32, 4, LINE)
    h = (LINE.steering([0.3, -0.5]) * [1, 0.8]) @ LINE.steering([-0.2, 0.6]).conj().T
    found = mmsync.train_beams(
        frames(rng, w, 50 * f @ h.T), QPSK, rx=LINE, tx=LINE, combiners=w, precoders=f
    )
    caught = abs(STEERED.conj() @ h @ STEERED[::2].T)
    assert found.choose(STEERED, STEERED[::2]) == np.unravel_index(caught.argmax(), caught.shape)
    assert found.choose(STEERED) == (np.linalg.norm(STEERED.conj() @ h, axis=1).argmax(), None)
    assert found.choose(precoders=STEERED) == (None, np.linalg.norm(h @ STEERED.T, axis=0).argmax())


@pytest.mark.parametrize("degrees", [30, 180])
def test_calibrating_the_antennas_behind_one_chain(rng, tmp_path, degrees):
    own, w = errors(rng, 16, degrees), random_beams(rng, 128)[0]
    array = mmsync.calibrate_array(
        rssi(rng, w, own * LINE.steering(0.2)), rx=LINE, combiners=w, azimuth=0.2
    )
    mmsync.write_array(array, tmp_path / "a.npz", carrier=60e9)
    with pytest.warns(mmsync.SyncWarning, match="holds at 60000 MHz"):
        saved = mmsync.read_array(tmp_path / "a.npz", carrier=28e9)
    assert saved.steering(0.5) == pytest.approx(array.steering(0.5))
    h = own * LINE.steering(-0.6)
    found = mmsync.find_paths(rssi(rng, w[:32], h), rx=saved, combiners=w[:32])
    assert loss_db(h, found.combiner) < 0.05
    assert found.arrival == pytest.approx([-0.6], abs=0.005)


def test_a_calibration_says_what_its_sweep_cannot_tell(rng):
    h, w = errors(rng, 16, 30) * LINE.steering(0.0), random_beams(rng, 128)[0]
    steered = LINE.steering(np.arcsin(np.linspace(-1, 1, 128))).T
    with pytest.warns(mmsync.SyncWarning, match="random beams"):
        mmsync.calibrate_array(rssi(rng, steered, h), rx=LINE, combiners=steered)
    with pytest.warns(mmsync.SyncWarning, match="their order"):
        mmsync.calibrate_array(rssi(rng, w, h), rx=LINE, combiners=w[::-1])
    with pytest.raises(ValueError, match="too few frames"):
        mmsync.calibrate_array(rssi(rng, w[:20], h), rx=LINE, combiners=w[:20])


def test_patterns_measured_in_azimuth_and_elevation(rng, tmp_path):
    panel = mmsync.Array("upa:4x4")
    across, up = np.radians(np.arange(-60, 61, 5)), np.radians(np.arange(-30, 31, 6))
    grid = np.meshgrid(across, up, indexing="ij")
    rows = panel.steering(*grid).T.swapaxes(0, 1) * noise(rng, len(across), len(up), 1)
    np.savez(tmp_path / "p.npz", responses=rows, azimuth=across, elevation_deg=np.degrees(up))
    order = rng.permutation(grid[0].size)
    listed = grid[0].ravel()[order], rows.reshape(-1, 16)[order], grid[1].ravel()[order]
    for array in (mmsync.read_array(tmp_path / "p.npz"), mmsync.Array.measured(*listed)):
        gains = 100 * panel.steering(0.33, -0.21) + noise(rng, 16)
        found = mmsync.find_paths(gains[None], rx=array, noise_var=1)
        assert (*found.arrival, *found.arrival_elevation) == pytest.approx((0.33, -0.21), abs=0.01)
    with pytest.raises(ValueError, match="appears 0 time"):
        mmsync.Array.measured(*(each[1:] for each in listed))
