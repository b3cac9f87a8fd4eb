# SPDX-License-Identifier: GPL-3.0-or-later
"""Public captures from real radios. They are not part of the project; see docs/accuracy.md."""

import json
import shutil

import numpy as np
import pytest
import wifi
from gnuradio import mmsync
from ofdm_bursts import WIFI_DATA, WIFI_PILOTS, error_db
from support import RECORDINGS, column, json_lines, run

pytestmark = pytest.mark.skipif(
    not RECORDINGS.is_dir(), reason="no captures: set MMSYNC_RECORDINGS"
)


def estimate(name, *options, training=None):
    path = RECORDINGS / name
    training = training or path.with_name("training.cf32")
    return json_lines(run("estimate", path, "--training", training, "--json", *options).stdout)


@pytest.mark.parametrize("name", ["eight-antennas.cf32", "eight-antennas.mat"])
def test_two_users_on_eight_antennas(name):
    records = estimate(f"array/{name}", "--chains", 8, "--rate", 5e6)
    assert column(records, "start") == pytest.approx([76, 236], abs=2)
    assert column(records, "cfo_hz") == pytest.approx([377, -461], abs=300)
    # The reference counts the transmitters' LO leakage as noise, which `--noise auto` does not.
    model = ["--taps", 9, "--noise", "per-chain"]
    nine_taps = estimate(f"array/{name}", "--chains", 8, *model, training="80211a-long")
    assert 10 * np.log10(column(nine_taps, "chain_snr")) == pytest.approx(
        np.full((2, 8), 20), abs=3
    )


def test_two_users_as_rows_that_take_turns():
    turns = np.kron(np.eye(2), mmsync.make_training("80211a-long"))
    (record,) = mmsync.process(RECORDINGS / "array/eight-antennas.mat", turns, subcarriers=64)
    assert (record["start"], record["flags"]) == (pytest.approx(76, abs=2), [])
    assert record["channel"].shape == (8, 2, 64)


def test_two_transmit_chains():
    rows = f"{RECORDINGS}/2x2/training.npy,tx=2"
    spliced, whole = estimate("2x2/heard.npy", "--rate", 20e6, training=rows)
    assert spliced["flags"]
    assert (whole["start"], whole["flags"]) == (pytest.approx(1938, abs=1), [])
    assert whole["cfo_hz"] == pytest.approx(883, abs=whole["cfo_std_hz"])
    powers = 10 * np.log10(np.square(whole["response"]).sum(axis=(2, 3))).ravel()
    assert powers - powers[0] + 19.3 == pytest.approx([19.3, 18.6, 8.6, 17.0], abs=0.3)


def test_two_antennas():
    (record,) = estimate("array/two-antennas.mat", "--rate", "5MHz")
    assert record["start"] == pytest.approx(75, abs=2)
    assert record["cfo_hz"] == pytest.approx(100, abs=300)
    assert 10 * np.log10(record["chain_snr"]) == pytest.approx([16.7, 19.0], abs=1.5)


@pytest.mark.parametrize("training", [None, "80211a"])
def test_cabled_wifi(training):
    records = estimate("wifi/cabled.ci16", "--rate", 20e6, training=training)
    starts = [11, 1440, 2310, 3547, 4987, 5785, 7198, 8007, 9505, 10283, 11726, 12488, 13968]
    assert column(records, "start") == pytest.approx(
        [*starts, 14753, 16228, 17023, 18404, 19233, 20708], abs=2
    )
    assert column(records, "cfo_hz") == pytest.approx(np.full(19, -35e3), abs=2e3)
    assert not any(record["flags"] for record in records)
    assert column(records, "snr_unbiased_db").min() > 27
    assert np.median([r["idle_snr_db"] - r["snr_db"] for r in records if "idle_snr_db" in r]) > 20


@pytest.mark.parametrize("timing", [[], ["--start", 17910]])
def test_5g_beside_lo_leakage(timing):
    (record,) = estimate(
        "cellular/nr.cf32", "--rate", 46.08e6, *timing, training="nr-pss:2,fft=1536"
    )
    assert record["start"] == pytest.approx(17910, abs=2)
    assert record["cfo_hz"] == pytest.approx(9.84e6, abs=1e3)
    assert record["band_snr_db"] == pytest.approx(30.7, abs=2)


def test_lte():
    records = estimate("cellular/lte.cf32", "--rate", 1.92e6, training="lte-pss:1")
    assert column(records, "start").tolist() == [832, 10432]
    assert column(records, "cfo_hz") == pytest.approx([-49, -49], abs=150)


@pytest.mark.parametrize(
    ("name", "every", "sent"),
    [
        ("lte", "lte-pss:all", ["lte-pss:1"] * 2),
        ("nr", "nr-pss:all,fft=1536", ["nr-pss:2,fft=1536"]),
    ],
)
def test_the_cells_sector(name, every, sent):
    done = run("estimate", RECORDINGS / f"cellular/{name}.cf32", "--training", every, "--json")
    assert [(r["training"], r["flags"]) for r in json_lines(done.stdout)] == [(s, []) for s in sent]
    assert "swap-iq" not in done.stderr


@pytest.mark.slow
@pytest.mark.slow
def test_six_users(tmp_path):
    sent = RECORDINGS / "six-users/sent.npy"
    flags = "--payload=3840", "--max-cfo=1e-3", f"--symbols={tmp_path}/s.npy"
    records = estimate("six-users/heard.npy", *flags, training=f"{sent},row=all,length=685")
    assert [(record["start"], record["flags"]) for record in records] == [(0, [])] * 6
    errors = abs(np.load(tmp_path / "s.npy") - np.load(sent)[:, 685:] / np.sqrt(2)) ** 2
    assert all(10 * np.log10(errors.mean(axis=1)) < [-25, -24, -20, -19, -17, -18])


@pytest.mark.slow
@pytest.mark.parametrize("training", [None, "80211ad,sps=2"])
def test_80211ad(training):
    records = estimate(
        "80211ad/loopback.ci16", "--rate", 3.52e9, "--max-cfo", "2000kHz", training=training
    )
    assert column(records, "start") == pytest.approx(10484 + 24640 * np.arange(10), abs=2)
    assert abs(column(records, "cfo_hz")).max() < 150
    assert column(records, "snr_db").min() >= 24


def test_80211ad_payloads():
    options = {"sample_rate": 3.52e9, "max_cfo": 6e-4, "layout": "80211ad"}
    *whole, last = mmsync.process(RECORDINGS / "80211ad/loopback.ci16", "80211ad", **options)
    found = [(r["symbols"].shape, r["constellation"], r["flags"]) for r in whole]
    assert found == [((12, 448), "4psk", [])] * 9
    assert column(whole, "evm_db").max() < -25
    assert last["flags"] == ["payload-cut"]


def test_a_satellite_in_audio():
    marker = f"{RECORDINGS}/satellite/marker.csv,sps=5"
    records = estimate("satellite/lilacsat1.wav", "--real", training=marker)
    assert column(records, "start") == pytest.approx(101768 + 9599.4 * np.arange(40), abs=2)
    assert column(records, "cfo_hz") == pytest.approx(np.full(40, 12.33e3), abs=25)
    assert np.median(column(records, "band_snr_db")) == pytest.approx(10.4, abs=0.5)


def test_square_pulses():
    symbols = np.load(RECORDINGS / "square/sent.npy")[10:74]
    training = mmsync.shape_training(symbols, 20, pulse="rect")
    (record,) = mmsync.process(RECORDINGS / "square/heard.npy", training, max_cfo=1e-3)
    assert record["start"] == pytest.approx(200, abs=1)
    assert record["cfo"] == pytest.approx(7.62e-5, abs=3e-6)


def test_annotating_a_real_sigmf_recording(tmp_path):
    sigmf = pytest.importorskip("sigmf")
    for file in (RECORDINGS / "sigmf").glob("*.sigmf-*"):
        shutil.copyfile(file, tmp_path / file.name)
    (meta,) = tmp_path.glob("*.sigmf-meta")
    before = json.loads(meta.read_text())
    np.save(tmp_path / "t.npy", mmsync.open_recording(meta).read()[0, 110000:112000])
    run("estimate", meta, "--training", tmp_path / "t.npy", "--start", 110000, "--annotate")
    after = json.loads(meta.read_text())
    assert [a for a in after["annotations"] if "mmsync:cfo" not in a] == before["annotations"]
    assert len(after["annotations"]) == 20
    sigmf.sigmffile.fromfile(str(meta)).validate()


def wifi_like(fft, pilot_values):
    return mmsync.Layout(
        fft=fft, cp=fft // 4, data=WIFI_DATA, pilots=WIFI_PILOTS, pilot_values=pilot_values
    )


def test_every_wifi_crc_holds():
    records = mmsync.process(
        RECORDINGS / "wifi/cabled.ci16", "80211a", layout="80211a", max_cfo=0.01
    )
    contents = list(map(wifi.decoded, records))
    assert len(contents) == 19 and all(contents)
    for record, content in zip(records, contents, strict=True):
        assert (record["payload_bytes"], record["flags"]) == (len(content) + 4, [])
        assert record["evm_db"] < -30.9


def test_two_ofdm_streams_of_a_capture():
    heard, training, sent = (
        np.load(RECORDINGS / f"2x2/{n}.npy") for n in ("heard", "training", "symbols")
    )
    told = {"layout": wifi_like(128, [1, 1, 1, -1]), "payload": 2, "start": 1938}
    (record,) = mmsync.process(heard, training, **told)
    assert max(map(error_db, record["symbols"], sent)) < -23.5 and record["flags"] == []


def test_two_users_send_at_once():
    turns = np.kron(np.eye(2), mmsync.make_training("80211a-long"))
    told = {"layout": wifi_like(64, [-1, 1, 1, 1]), "payload": "auto", "constellation": "auto"}
    (record,) = mmsync.process(
        RECORDINGS / "array/eight-antennas.mat", turns, max_cfo=0.001, **told
    )
    assert (record["symbols"].shape, record["constellation"]) == ((2, 44, 48), "qam16")
    assert record["evm_db"] < -15


@pytest.mark.slow
def test_six_single_carrier_streams():
    heard, sent = (np.load(RECORDINGS / f"six-users/{name}.npy") for name in ("heard", "sent"))
    (record,) = mmsync.process(heard, sent[:, :685], payload=3840, max_cfo=1e-3)
    errors = list(map(error_db, record["symbols"], sent[:, 685:] / abs(sent[:, 685:])))
    assert np.less(errors, [-25, -24, -20, -19, -17, -18]).all()
