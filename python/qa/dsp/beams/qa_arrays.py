# SPDX-License-Identifier: GPL-3.0-or-later
"""Arrays and codebooks, against closed forms and brute force."""

import itertools

import numpy as np
import pytest
from gnuradio import mmsync
from support import noise


def test_a_line_and_a_panel():
    k, azimuth, elevation = np.arange(6), 0.4, -0.2
    line = mmsync.Array("ula:6,spacing=0.57").steering([azimuth])[:, 0]
    np.testing.assert_allclose(line, np.exp(2j * np.pi * 0.57 * k * np.sin(azimuth)) / 6**0.5)
    half_turns = k % 3 * np.sin(azimuth) * np.cos(elevation) + k // 3 * np.sin(elevation)
    panel = mmsync.Array("upa:2x3").steering(azimuth, elevation)
    np.testing.assert_allclose(panel, np.exp(1j * np.pi * half_turns) / 6**0.5)


def test_a_circle_and_the_same_as_positions():
    around = 2 * np.pi * np.arange(5) / 5
    wanted = np.exp(2j * np.pi * 0.6 * np.cos(2.5 - around)) / 5**0.5
    for shape in ("uca:5,radius=0.6", 0.6 * np.c_[np.sin(around), np.cos(around)]):
        np.testing.assert_allclose(mmsync.Array(shape).steering(2.5), wanted)


def test_measured_responses_with_any_row_phases(rng):
    true, azimuth = mmsync.Array("ula:8"), rng.permutation(np.linspace(-1, 1, 61))
    array = mmsync.Array.measured(azimuth, true.steering(azimuth).T * noise(rng, 61, 1))
    assert abs(np.vdot(array.steering(0.317), true.steering(0.317))) == pytest.approx(1, abs=1e-6)
    with pytest.raises(ValueError, match="measured from"):
        array.steering(1.2)
    with pytest.raises(ValueError, match="degrees"):
        mmsync.Array.measured([-60, 60], np.eye(2))


@pytest.mark.parametrize("shape", ["ula", "upa:8", "ula:4,radius=1", "ula:4,spacing=-1", [[0] * 4]])
def test_bad_arrays(shape):
    with pytest.raises(ValueError, match="array's"):
        mmsync.Array(shape)


def test_a_dft_sweep_keeps_all_of_the_channels_energy(rng):
    combiners, precoders = mmsync.make_codebooks("upa:2x4", "ula:3", chains=2, kind="dft")
    h = noise(rng, 8, 3)
    gains = np.einsum("mai,ab,mb->mi", combiners.conj(), h, precoders)
    assert gains.shape == (12, 2)
    assert np.linalg.norm(gains) == pytest.approx(np.linalg.norm(h))


def test_quantised_beams_are_the_best_of_all(rng):
    line = mmsync.Array("ula:5")
    every = np.array(list(itertools.product([1, 1j, -1, -1j], repeat=5))) / 5**0.5
    for azimuth in rng.uniform(-1, 1, 10):
        heard = line.steering(azimuth)
        combiner, _ = mmsync.find_paths(heard[None], rx=line, paths=1).quantised(2)
        assert abs(every - combiner).max(axis=1).min() < 1e-9
        assert abs(combiner.conj() @ heard) == pytest.approx(
            abs(every.conj() @ heard).max(), rel=0.01
        )


@pytest.mark.parametrize(
    "text", ["0,0\n1,0\n2,0.5\n", "antenna;Y (λ);X (λ)\n1;0;0\n2;0;1\n3;0,5;2\n"]
)
def test_positions_from_a_table(tmp_path, text):
    (tmp_path / "array.csv").write_text(text, encoding="utf-8")
    wanted = [[0, 0, 0], [1, 0, 0], [2, 0.5, 0]]
    assert mmsync.read_array(tmp_path / "array.csv").positions.tolist() == wanted
