# SPDX-License-Identifier: GPL-3.0-or-later
"""From `mmsync waveform` to symbols."""

import json
import shlex

import numpy as np
import pytest
from bursts import POINTS, pulses, root_cosine
from gnuradio import mmsync
from scipy import signal
from support import QPSK, column, json_lines, noise, run


def receiving_command(done):
    return shlex.split(done.stdout.splitlines()[-1])[1:]


@pytest.mark.parametrize(
    ("name", "flags", "worst"),
    [
        ("tx", "--training qpsk:64,sps=4 --format ci16 --rate 2MHz", 0.01),
        ("tx.ci8", "--training qpsk:64 --sps 2.5 --constellation qam16", 0.03),
        ("tx.dat", "--training golay --format fc32 --sps 8 --pulse rect", 0.01),
        ("tx.cu8", "--training qpsk --gap 0 --peak -1 --sps 2 --rolloff 0.5", 0.03),
        ("tx.sc16", "--training mseq:127 --constellation 8psk --period 1ms --rate 1MHz", 0.01),
    ],
)
def test_the_printed_command_gives_the_sent_symbols(tmp_path, name, flags, worst):
    pytest.importorskip("sigmf")
    more = "--payload=200", "--frames=3", "--symbols=sent.npy"
    done = run("waveform", name, *flags.split(), *more, cwd=tmp_path)
    heard = run(*receiving_command(done), "--symbols=heard.cf32", "--json", cwd=tmp_path)
    assert (done.stderr, heard.stderr) == ("", "")
    assert [(r["flags"], "symbols" in r) for r in json_lines(heard.stdout)] == [([], False)] * 3
    symbols = np.fromfile(tmp_path / "heard.cf32", "<c8").reshape(3, 200)
    np.testing.assert_allclose(symbols, np.load(tmp_path / "sent.npy"), atol=worst)


@pytest.mark.parametrize(
    ("flags", "shape"),
    [
        (
            "--training qpsk,sps=2 --layout block=8,pilots=0,header=2 --constellation qam16",
            (3, 4, 7),
        ),
        pytest.param(
            "--training 80211ad --layout 80211ad --sps 2", (3, 4, 448), marks=pytest.mark.slow
        ),
        ("--training golay --layout layout.json --sps 2", (3, 4, 3)),
        ("--training qpsk,tx=2 --layout layout.json --sps 2", (3, 2, 4, 3)),
        ("--training qpsk,tx=2 --layout fft=32,cp=4,data=1:9 --constellation qam256", (3, 2, 4, 9)),
        ("--training 80211a --layout 80211a --rate 30.72M", (3, 4, 48)),
    ],
)
def test_any_layout_is_sent_and_received(tmp_path, flags, shape):
    (tmp_path / "layout.json").write_text('{"block": 4, "pilots": [3], "rotation": 0.5}')
    more = "--payload=4", "--frames=3", "--symbols=sent.npy"
    done = run("waveform", "tx.cf32", *flags.split(), *more, cwd=tmp_path)
    more = "--symbols=heard.npy", "--max-cfo=0.01", *["--plot=p.png"] * ("fft" in flags)
    heard = run(*receiving_command(done), *more, cwd=tmp_path)
    sent, symbols = (np.load(tmp_path / name) for name in ("sent.npy", "heard.npy"))
    assert (done.stderr, heard.stderr, symbols.shape) == ("", "", shape)
    np.testing.assert_allclose(symbols, sent, atol=0.02)


def test_packets_of_any_length_in_every_output(tmp_path, rng):
    pytest.importorskip("sigmf")
    kinds = [(120, "qam16"), (70, "bpsk"), (0, "bpsk")]
    sent = [rng.choice(POINTS[name], count) for count, name in kinds]
    samples = np.concatenate([np.pad(np.r_[QPSK, each], 200) for each in sent])
    (samples + 0.02 * noise(rng, len(samples))).astype("<c8").tofile(tmp_path / "x.cf32")
    reports = [f"r.{ending}" for ending in ("jsonl", "csv", "npz", "mat", "sigmf-meta")]
    flags = "--training=qpsk", "--payload=auto", "--max-payload=150", "--constellation=auto"
    files = "--symbols=s.npy", "--plot=p.png", *(f"--output={each}" for each in reports)
    assert run("estimate", "x.cf32", *flags, *files, cwd=tmp_path).stderr == ""
    for row, each in zip(np.load(tmp_path / "s.npy"), sent, strict=True):
        np.testing.assert_allclose(row, np.pad(each, (0, 150 - len(each))), atol=0.1)
    for report in reports:
        read = mmsync.read_report(tmp_path / report)
        assert [(r["payload"], r["constellation"]) for r in read] == kinds


@pytest.mark.parametrize("sps", [4, 2.5])
def test_whole_pulses_at_the_stated_peak(tmp_path, sps):
    flags = f"--training=qpsk,sps={sps}", "--payload=20", "--peak=-6", "--symbols=sent.npy"
    done = run("waveform", "tx.ci16", *flags, cwd=tmp_path)
    assert "tx_samples_from_file --file tx.ci16 --type short" in done.stdout
    played = np.fromfile(tmp_path / "tx.ci16", "<i2").astype(float).view(complex) / 2**15
    assert abs(played).max() == pytest.approx(10 ** (-6 / 20), abs=1e-4)
    first = np.r_[QPSK, np.load(tmp_path / "sent.npy")[0]]
    wanted = pulses(first, np.arange(int(110 * sps)) / sps - 12, root_cosine)
    gain = abs(played[: len(wanted)]).max() / abs(wanted).max()
    np.testing.assert_allclose(played[: len(wanted)], gain * wanted, atol=2e-3)
    f, power = signal.welch(played, window=("kaiser", 12), nperseg=512, return_onesided=False)
    assert 10 * np.log10(power[abs(f) > 0.75 / sps].sum() / power.sum()) < -55


def test_a_sweep_is_received_by_the_printed_command(tmp_path, rng):
    pytest.importorskip("sigmf")
    precoders = mmsync.make_codebooks("ula:1", "ula:8", frames=24)[1]
    np.save(tmp_path / "f.npy", precoders)
    flags = "--training=qpsk", "--sps=2", "--precoders=f.npy"
    command = receiving_command(run("waveform", "sweep", *flags, cwd=tmp_path))
    played = mmsync.open_recording(tmp_path / "sweep.sigmf-meta").read()
    heard = mmsync.Array("ula:8").steering(np.radians(20)).conj() @ played
    np.save(tmp_path / "x.npy", np.pad(heard, 500) + 0.01 * noise(rng, len(heard) + 1000))
    command[command.index("CAPTURE")] = "x.npy"
    (record,) = json_lines(run(*command, "--json", cwd=tmp_path).stdout)
    assert record["departure_deg"] == pytest.approx([20], abs=0.3)


def test_it_replaces_only_its_own_files(tmp_path):
    pytest.importorskip("sigmf")
    (tmp_path / "capture.cf32").write_bytes(b"precious")
    assert (
        "--force"
        in run("waveform", "capture.cf32", "--training=qpsk", expect=2, cwd=tmp_path).stderr
    )
    assert [(p.name, p.read_bytes()) for p in tmp_path.iterdir()] == [("capture.cf32", b"precious")]
    for name, flag in [
        ("capture.cf32", "--force"),
        ("capture.cf32", "--seed=0"),
        ("a", "--seed=0"),
        ("a", "--gap=9"),
    ]:
        run("waveform", name, "--training=qpsk", flag, cwd=tmp_path)
    assert mmsync.open_recording(tmp_path / "a.sigmf-meta").length == 20 * 73


@pytest.mark.parametrize(
    ("arguments", "error"),
    [
        ("x.bin", "give --format"),
        ("x.ci8 --format ci16", "named as ci8"),
        ("x.cf32 --period 50", "at least a burst's 64"),
        ("x.cf32 --period 500 --gap 3", "not both"),
        ("x.cf32 --message hi", "--payload of qpsk"),
        ("x.cf32 --symbols s.npy", "needs --payload"),
        ("x.cf32 --payload auto", "a number for --payload"),
        ("x.cf32 --peak 3", "peak_dbfs"),
        ("x.cf32 --training golay", "give one training"),
    ],
)
def test_bad_flags(tmp_path, arguments, error):
    done = run("waveform", *arguments.split(), "--training=qpsk", expect=2, cwd=tmp_path)
    assert error in done.stderr
    assert not list(tmp_path.iterdir())


def test_two_trainings_with_payloads_in_every_output(tmp_path, rng):
    pytest.importorskip("sigmf")
    for name in ("qpsk", "golay"):
        run(
            "waveform",
            f"{name}.cf32",
            f"--training={name}",
            "--payload=90",
            "--frames=4",
            cwd=tmp_path,
        )
    first, second = (np.fromfile(tmp_path / f"{name}.cf32", "<c8") for name in ("qpsk", "golay"))
    (first + np.roll(second, 200) + 0.03 * noise(rng, len(first))).astype("<c8").tofile(
        tmp_path / "x.cf32"
    )
    reports = [f"r.{ending}" for ending in ("jsonl", "csv", "npz", "mat", "sigmf-meta")]
    flags = "--training=qpsk", "--training=golay", "--training=mseq", "--payload=90"
    files = (
        "--symbols=s.npy",
        "--plot=p.png",
        "--summary=s.json",
        *(f"--output={r}" for r in reports),
    )
    done = run("estimate", "x.cf32", *flags, *files, cwd=tmp_path)
    assert done.stderr == "mmsync: no frame found of mseq\n"
    assert "golay: 4 frame(s)" in done.stdout and done.stdout.count("Median EVM") == 2
    records = mmsync.process(tmp_path / "x.cf32", ["qpsk", "golay", "mseq"], payload=90)
    np.testing.assert_array_equal(np.load(tmp_path / "s.npy"), column(records, "symbols"))
    for report in reports:
        read = mmsync.read_report(tmp_path / report)
        assert column(read, "training").tolist() == ["qpsk", "golay"] * 4
        assert column(read, "evm_db") == pytest.approx(column(records, "evm_db"))
    summaries = json.loads((tmp_path / "s.json").read_text())
    assert column(summaries, "training").tolist() == ["qpsk", "golay"]
    refused = run("estimate", "x.cf32", *flags, "--symbols=qpsk.cf32", expect=2, cwd=tmp_path)
    assert "is not a file of payloads of 90" in refused.stderr
