# SPDX-License-Identifier: GPL-3.0-or-later
"""`BeamTracker`, on made-up and on ray-traced drives."""

import numpy as np
import pytest
from drives import FOLDER, channels, heard, losses, made_up, ray_traced, tracked
from gnuradio import mmsync
from support import noise

LINE = mmsync.Array("ula:32")
needs_the_drives = pytest.mark.skipif(not FOLDER.is_dir(), reason="no drives: set MMSYNC_BEAMS")


@pytest.mark.parametrize(
    ("shape", "chains", "options"),
    [("ula:32", 4, {"phase_bits": 2}), ("ula:32", 1, {}), ("upa:4x8", 4, {"noise_var": None})],
)
def test_a_moving_path_is_followed(rng, shape, chains, options):
    array = mmsync.Array(shape)
    lost = losses(tracked(rng, array, chains, **options), channels(made_up(rng, 45), array, -10))[0]
    assert np.percentile(lost[10:], 90) < 0.5


@pytest.mark.parametrize("scale", [1, 1e-7])
def test_a_spare_path_takes_over_and_the_numbers_stay(rng, scale):
    tracker, leaders, lost = mmsync.BeamTracker(rx=LINE, tx=LINE, chains=4), [], []
    for h in channels(made_up(rng, 70), LINE, 0, blocked=True):
        paths = tracker.update(scale * heard(rng, h, *tracker.probes()), noise_var=scale**2 / 64)
        leaders.append(paths.track[0])
        lost.append(np.linalg.norm(h, 2) / abs(paths.combiner.conj() @ h @ paths.precoder))
    assert 20 * np.log10(max(lost[3:60] + lost[62:])) < 3
    assert leaders[5] == leaders[44] == leaders[-1] != leaders[45] == leaders[59]
    assert abs(paths.gain[0]) == pytest.approx(32 * scale, rel=0.15)


@needs_the_drives
@pytest.mark.slow
@pytest.mark.parametrize("drive", [1, 2])
def test_a_ray_traced_street(rng, drive):
    clear = losses(tracked(rng, LINE, 4), channels(ray_traced(drive, "side"), LINE, -10))[0]
    assert np.percentile(clear, 90) <= 0.5
    assert np.mean(clear > 3) <= 0.02
    blocked = losses(tracked(rng, LINE, 4), channels(ray_traced(drive, "side"), LINE, 0, True))[0]
    assert np.mean(blocked > 3) <= 0.12


@pytest.mark.parametrize("kind", ["uca:12", "measured"])
def test_other_arrays_without_a_transmit_array(rng, kind):
    true, grid = mmsync.Array("ula:16" if kind == "measured" else kind), np.linspace(-1.2, 1.2, 241)
    array = mmsync.Array.measured(grid, true.steering(grid).T) if kind == "measured" else true
    tracker, misses = mmsync.BeamTracker(rx=array, chains=2, frames=4), []
    for angle in np.linspace(-0.2, 0.2, 40):
        w, f = tracker.probes()
        x = 10 * true.steering(angle) * np.exp(2j * np.pi * rng.random((4, 1))) + noise(
            rng, 4, true.size
        )
        paths = tracker.update(np.einsum("mai,ma->mi", w.conj(), x), noise_var=1)
        misses.append((paths.arrival[0] - angle) / paths.arrival_std[0] if len(paths) else np.inf)
    assert f is paths.departure is None
    assert np.sqrt(np.mean(np.square(misses[10:]))) < 1.5


def test_noise_gives_no_path_or_a_flagged_one_and_a_lost_path_is_flagged(rng):
    tracker, nothing = mmsync.BeamTracker(rx=LINE, tx=LINE, chains=4), np.zeros((32, 32))
    h = 32 * np.outer(LINE.steering(0.3), LINE.steering(-0.4).conj())
    seen = [
        tracker.update(heard(rng, each, *tracker.probes()), noise_var=1 / 64)
        for each in [nothing] * 20 + [h] * 5 + [nothing] * 15
    ]
    sound = [len(paths) > 0 and not paths.flags for paths in seen]
    assert sound == [False] * 20 + [True] * 5 + [False] * 15


def test_other_beams_and_missed_updates(rng):
    tracker, h = (
        mmsync.BeamTracker(rx=LINE, tx=LINE),
        32 * np.outer(LINE.steering(0.3), LINE.steering(-0.4).conj()),
    )
    with pytest.raises(ValueError, match="call probes"):
        tracker.update(np.ones(8))
    w, f = mmsync.make_codebooks(LINE, LINE, chains=4, frames=32)
    first = tracker.update(heard(rng, h, w, f), combiners=w, precoders=f)
    assert (*first.arrival, *first.departure) == pytest.approx((0.3, -0.4), abs=0.01)
    assert np.array_equal(tracker.probes()[0], tracker.probes()[0])
    coasting = tracker.update(np.full(8, np.nan))
    assert (coasting.flags, coasting.track) == (["distorted"], first.track)
    with pytest.raises(ValueError, match="the combiners must be"):
        tracker.update(np.ones(7))
