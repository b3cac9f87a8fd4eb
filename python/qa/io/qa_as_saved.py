# SPDX-License-Identifier: GPL-3.0-or-later
"""Trainings, logs and exports in the forms in which people have them."""

import numpy as np
import pytest
from gnuradio import mmsync
from gnuradio.mmsync.io.powers import read_powers
from scipy.io import savemat
from support import noise


@pytest.mark.parametrize("length", [3, 4, 5, 7, 11, 13])
def test_a_barker_codes_side_lobes_are_at_most_one(length):
    code = mmsync.make_training("barker", length).real
    assert abs(np.correlate(code, code, "full")[: length - 1]).max() == pytest.approx(1)


def test_bits_and_hex_are_the_same_word(tmp_path):
    digits = f"{0x1ACFFC1D:032b}"
    wanted = np.array([2 * int(each) - 1 for each in digits])
    (tmp_path / "word.csv").write_text("\n".join(digits))
    for spec in (
        f"bits:{digits}",
        "hex:1ACFFC1D",
        "hex:0x1a 0xcf 0xfc 0x1d",
        f"{tmp_path}/word.csv,constellation=bpsk",
    ):
        assert mmsync.read_training(spec) == pytest.approx(wanted)
    symbols = mmsync.make_training("hex:1ACFFC1D,constellation=qam16")
    assert (
        mmsync.soft_bits(mmsync.make_training("hex:1ACFFC1D,constellation=qpsk"), 1, "qpsk").ravel()
        > 0
    ).tolist() == (wanted > 0).tolist()
    assert len(symbols) == 8
    with pytest.warns(mmsync.SyncWarning, match="constellation=bpsk"):
        mmsync.read_training(tmp_path / "word.csv")
    for spec, cause in [
        ("bits:102", "digits 0 to 1"),
        ("hex:1G", "0 to F"),
        ("barker:6", "one of"),
        ("bits:101,constellation=qpsk", "2 bits a symbol"),
    ]:
        with pytest.raises(ValueError, match=cause):
            mmsync.make_training(spec)


def test_subcarriers_values_give_the_standards_symbol(tmp_path):
    symbol = mmsync.make_training("80211a-long")[-64:]
    bins = np.fft.fftshift(np.fft.fft(symbol))
    for values in (bins, bins[6:59], np.delete(bins[6:59], 26)):
        np.save(tmp_path / "bins.npy", values)
        made = mmsync.read_training(f"{tmp_path}/bins.npy,fft=64,cp=16")
        wanted = np.r_[symbol[-16:], symbol]
        assert made == pytest.approx(wanted / np.sqrt(np.mean(abs(wanted) ** 2)))


@pytest.mark.parametrize("start", [48, 2**18 - 10])
def test_a_stretch_of_a_recording(rng, tmp_path, start):
    (x := noise(rng, 2**18 + 500).astype(np.complex64)).tofile(tmp_path / "rx.cf32")
    cut = x[start : start + 253]
    made = mmsync.read_training(f"{tmp_path}/rx.cf32,start={start},length=253")
    assert made == pytest.approx(cut / np.sqrt(np.mean(abs(cut) ** 2)), abs=1e-5)
    with pytest.raises(ValueError, match="length"):
        mmsync.read_training(f"{tmp_path}/rx.cf32,start={start},length=300000")


@pytest.mark.parametrize(
    "text",
    [
        "beam,rssi\n0,-61\n1,-55\n2,-70\n0,-62\n2,-58\n",
        "RSSI (dBm);Sector;Sweep\n-55;2;7\n-58;3;8\n-61;1;7\n-62;1;8\n-70;3;7\n",
        "-61,-55,-70\n-62,127,-58\n",
        "-42.9,0,42.9\n-61,-55,-70\n-62,-128,-58\n",
    ],
)
@pytest.mark.filterwarnings("ignore:.*a driver's code")
def test_logs_are_read_by_their_headers(tmp_path, text):
    (tmp_path / "log.csv").write_text(text)
    np.testing.assert_array_equal(
        read_powers(tmp_path / "log.csv", 3), [[-61, -55, -70], [-62, np.nan, -58]]
    )


def test_a_missed_sweep_keeps_its_number(tmp_path):
    (tmp_path / "log.csv").write_text("-61,-55,-70\n,,\n-62,-54,-58\n")
    assert np.isnan(read_powers(tmp_path / "log.csv", 3)).all(axis=1).tolist() == [
        False,
        True,
        False,
    ]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("-70,-65,-60\n-62,-54,-58\n", "a header or a sweep"),
        ("sweep,b0,b1\n0,-61,-55\n1,-62,-54\n", "each of 3 beams"),
        ("beam,rssi\n1,-61\n2,-55\n", "2 of 3 beams"),
        ("sweep,beam,rssi\n0,0,-61\n0,1,-55\n0,2,-70\n0,2,-71\n", "twice"),
    ],
)
def test_an_ambiguous_log_is_refused(tmp_path, text, cause):
    (tmp_path / "log.csv").write_text(text)
    with pytest.raises(ValueError, match=cause):
        read_powers(tmp_path / "log.csv", 3)


def test_instruments_exports(rng, tmp_path):
    z = noise(rng, 40)

    def rows(*columns):
        return "".join(
            ";".join(f"{x:.7E}" for x in row) + "\n" for row in zip(*columns, strict=True)
        )

    analyser = "Format;polar\nCh1_Clock[Hz];5,0E+007\nCh1_CenterFrequency[Hz];2,4E+009\n"
    analyser += "End;\nChannel1_I;Channel1_Q\n"
    (tmp_path / "rs.csv").write_text(analyser + rows(abs(z), np.angle(z)).replace(".", ","))
    (tmp_path / "vsa.csv").write_text(
        'InputCenter;2.4e9\nXDelta;2e-08\nXUnit;"Sec"\nYUnit;"V"\n' + rows(z.real, z.imag)
    )
    savemat(tmp_path / "vsa.mat", {"Y": z[:, None], "XDelta": 2e-8, "InputCenter": 2.4e9})
    for name in ("rs.csv", "vsa.csv", "vsa.mat"):
        recording = mmsync.open_recording(tmp_path / name)
        assert (recording.sample_rate, recording.carrier) == (5e7, 2.4e9)
        assert recording.read()[0] == pytest.approx(z, abs=1e-5)
    for header in ("x-axis;1;2\nsecond;Volt;Volt\n", "in s;C1 in V;C2 in V\n"):
        (tmp_path / "scope.csv").write_text(header + rows(2e-8 * np.arange(40), z.real, z.imag))
        recording = mmsync.open_recording(tmp_path / "scope.csv", real=True)
        assert (recording.chains, recording.sample_rate) == (2, 5e7)


def test_a_stack_of_one_chain_captures(tmp_path):
    stack = np.array([mmsync.simulate(1, chains=1, cfo=k / 100, seed=k).samples for k in range(3)])
    np.save(tmp_path / "three.npy", stack)
    np.save(tmp_path / "two.npy", stack[:, 0])
    savemat(tmp_path / "three.mat", {"x": stack.T})
    for name, told in (("three.npy", {}), ("three.mat", {}), ("two.npy", {"chains": 1})):
        records = mmsync.process(tmp_path / name, "qpsk", **told)
        assert [r["capture"] for r in records] == [0, 1, 2]
        assert [r["cfo"] for r in records] == pytest.approx([0, 0.01, 0.02], abs=1e-3)
    assert mmsync.open_recording(tmp_path / "three.npy", chains=3).chains == 3


def test_only_a_recording_may_hold_nan(tmp_path):
    (tmp_path / "x.csv").write_text("I,Q\n1,2\nnan,NaN\n3,4\n5,6\n")
    assert np.isnan(mmsync.open_recording(tmp_path / "x.csv").read()[0]).tolist() == [
        False,
        True,
        False,
        False,
    ]
    with pytest.raises(ValueError, match="line 3"):
        mmsync.read_training(tmp_path / "x.csv")


@pytest.mark.parametrize(
    "text",
    ["bits,level\n00,-3\n01,-1\n11,1\n10,3\n", "r,theta\n1,45\n1,135\n1,225\n", "i\n-1\n-i\n1\n"],
)
def test_a_constellation_that_is_not_i_and_q_is_refused(rng, tmp_path, text):
    (tmp_path / "points.csv").write_text(text)
    with pytest.raises(ValueError, match="as a constellation"):
        mmsync.process(noise(rng, 500), "qpsk", payload=9, constellation=tmp_path / "points.csv")
