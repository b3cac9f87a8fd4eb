# SPDX-License-Identifier: GPL-3.0-or-later
import numpy as np
import pytest
from gnuradio import filter as gr_filter
from gnuradio import mmsync
from gnuradio.mmsync.dsp.training.pulse import HALF_SPAN, root_raised_cosine

make = mmsync.make_training


def cyclic_correlation(t):
    return np.fft.ifft(abs(np.fft.fft(t)) ** 2)


def test_qpsk_is_fixed_by_its_seed():
    # Recordings made with this training must stay readable, so its first symbols are pinned.
    quadrants = np.round(np.angle(make("qpsk")) / (np.pi / 2) - 0.5).astype(int) % 4
    assert quadrants[:8].tolist() == [2, 1, 0, 0, 3, 3, 2, 2]
    np.testing.assert_array_equal(make("qpsk:100,seed=3"), make("qpsk", 100, seed=3))
    assert not np.allclose(make("qpsk:64:1"), make("qpsk"))


@pytest.mark.parametrize("spec", ["zc:63,root=25", "zadoff-chu:64,root=7", "ZC:139"])
def test_zadoff_chu_has_ideal_cyclic_correlation(spec):
    np.testing.assert_allclose(cyclic_correlation(make(spec))[1:], 0, atol=1e-9)


def test_m_sequence_has_two_level_correlation():
    np.testing.assert_allclose(cyclic_correlation(make("mseq:127"))[1:], -1, atol=1e-9)


def test_golay_pair_is_complementary():
    total = sum(np.correlate(t, t, "full") for t in (make("golay:128"), make("golay:128:1")))
    np.testing.assert_allclose(total, 256 * (np.arange(255) == 127), atol=1e-9)


def test_80211a_matches_the_standards_worked_example():
    t = make("80211a") * np.sqrt(52) / 64
    np.testing.assert_allclose(
        t[1:4], [-0.132 + 0.002j, -0.013 - 0.079j, 0.143 - 0.013j], atol=1e-3
    )
    np.testing.assert_allclose(t[192:195], [0.156, -0.005 - 0.120j, 0.040 - 0.111j], atol=1e-3)
    np.testing.assert_allclose(make("80211a")[160:], make("80211a-long"), atol=1e-12)
    np.testing.assert_allclose(make("80211a,fft=128")[::2], make("80211a"), atol=1e-12)


def test_80211ad_starts_with_the_standards_ga128():
    chips = (make("80211ad") * (-1j) ** (np.arange(3328) % 4)).real
    np.testing.assert_allclose(
        chips[:16], [1, 1, -1, -1, -1, -1, -1, -1, -1, 1, -1, 1, 1, -1, -1, 1]
    )
    np.testing.assert_allclose(chips[2048:2176], -chips[:128])


@pytest.mark.parametrize(("sector", "root"), [(0, 25), (1, 29), (2, 34)])
def test_lte_pss_follows_its_definition(sector, root):
    n = np.arange(62)
    wanted = np.exp(-1j * np.pi * root * np.where(n < 31, n * (n + 1), (n + 1) * (n + 2)) / 63)
    spectrum = np.fft.fft(make("lte-pss", sector)) * np.sqrt(62) / 128
    np.testing.assert_allclose(spectrum[np.r_[-31:0, 1:32]], wanted, atol=1e-9)


def test_nr_pss_is_a_shifted_m_sequence():
    tones = [np.fft.fft(make("nr-pss", k))[np.r_[-64:63]] * np.sqrt(127) / 256 for k in range(3)]
    np.testing.assert_allclose(tones[0][:11], [1, -1, -1, 1, -1, -1, -1, -1, 1, 1, -1], atol=1e-9)
    np.testing.assert_allclose(cyclic_correlation(tones[0])[1:], -1, atol=1e-9)
    np.testing.assert_allclose(tones[2], np.roll(tones[0], -86), atol=1e-9)


@pytest.mark.parametrize(("sps", "rolloff"), [(2, 0.35), (4, 0.25), (5, 1.0)])
def test_pulse_matches_the_stock_filter(sps, rolloff):
    stock = np.array(
        gr_filter.firdes.root_raised_cosine(1, sps, 1, rolloff, 2 * HALF_SPAN * sps + 1)
    )
    ours = root_raised_cosine(sps, rolloff)
    np.testing.assert_allclose(ours / ours.max(), stock / stock.max(), atol=1e-5)


def test_shaping_runs_from_the_first_peak_to_the_last():
    shaped = make("qpsk:32,sps=4")
    assert len(shaped) == 125
    assert abs(np.vdot(shaped[::4], make("qpsk:32"))) / 32 > 0.98


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        ("qpks", "names no training"),
        ("zc:64,root=2", "share no factor"),
        ("mseq:64", "power of two"),
        ("golay:63", "power of two"),
        ("qpsk:many", "not a number"),
        ("qpsk,root=1", "takes length, seed"),
        ("qpsk:1e12", "4194304"),
    ],
)
def test_bad_names(spec, cause):
    with pytest.raises(ValueError, match=cause):
        make(spec)


def test_square_pulses():
    np.testing.assert_allclose(make("qpsk:8,sps=3,pulse=rect"), make("qpsk:8").repeat(3))
    np.testing.assert_allclose(
        make("qpsk:4,sps=2.5,pulse=rect"), make("qpsk:4").repeat([3, 2, 3, 2])
    )
