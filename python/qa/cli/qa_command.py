# SPDX-License-Identifier: GPL-3.0-or-later
"""`demo` and `estimate`, as a user runs them."""

import os
import pty
import re
import shlex
import subprocess

import numpy as np
import pytest
from gnuradio import mmsync
from matplotlib.image import imread
from support import COMMAND, QPSK, column, json_lines, noise, run, stream


def test_demo(tmp_path):
    out = run("demo", cwd=tmp_path).stdout
    rows = re.findall(r"^ +(\d+) +(\d+) +(\S+) +(\S+) ± (\S+) ", out, re.M)
    assert len(rows) == 8
    for start, found, true, estimated, error in np.array(rows, float):
        assert start == found
        assert abs(true - estimated) < 4 * error
    assert imread(tmp_path / "mmsync-demo.png")[..., :3].std() > 0.1


def test_json_is_the_librarys_result_and_nothing_else(capture):
    samples, command = capture
    done = run(*command, "--json", "--taps", 1, "--noise", "common")
    records = json_lines(done.stdout)
    wanted = mmsync.estimate([samples[:, start : start + 64] for start in (100, 900, 2000)], "qpsk")
    for name in ("cfo", "phase", "amplitude", "snr_unbiased", "cfo_std"):
        np.testing.assert_allclose(column(records, name), getattr(wanted, name), rtol=1e-5)
    assert done.stderr == ""
    assert not {"cfo_hz", "cfo_ppm", "time"} & set(records[0])


def test_table_units_and_known_timing(capture):
    out = run(
        *capture[1], "--rate", "2MHz", "--start", 100, "--period", "400us", "--max-cfo", "1000kHz"
    ).stdout
    assert re.findall(r"^ +(\d+) +0\.\d{3} ", out, re.M) == ["100", "900", "1700", "2500"]
    assert "kHz" in out
    assert "4 frame(s)" in out
    assert "that of the fit" in out


def test_no_frame_exits_0_with_advice(rng, tmp_path):
    np.save(tmp_path / "x.npy", noise(rng, 1000))
    done = run("estimate", tmp_path / "x.npy", "--training", "zc", "--json")
    assert done.stdout == ""
    assert "no frame found" in done.stderr
    assert "(--max-cfo) 0.0039 or less is safe" in done.stderr


def test_cut_off_and_nan_samples_warn(capture, tmp_path):
    samples, command = capture
    samples[1, 910] = np.nan
    (tmp_path / "capture.cf32").write_bytes(samples.T.tobytes()[:-5])
    done = run(*command, "--json")
    assert column(json_lines(done.stdout), "start").tolist() == [100, 2000]
    assert all(text in done.stderr for text in ("mid-sample", "1 NaN", "1 frame(s) were dropped"))


def test_several_files_are_chains_or_a_batch(capture, tmp_path):
    files = [tmp_path / f"{chain}.cfile" for chain in range(4)]
    for file, chain in zip(files, capture[0], strict=True):
        chain.tofile(file)
    command = ["estimate", *files, "--training", "qpsk", "--json"]
    assert column(json_lines(run(*command).stdout), "phase").shape == (3, 4)
    batch = json_lines(run(*command, "--batch").stdout)
    assert {record["recording"] for record in batch} == set(map(str, files))
    capture[0][0, :-1].tofile(files[0])
    assert "--chains 4" in run(*command, expect=2).stderr


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--training", "nowhere.csv"], "no such file"),
        (["--max-cfo", "50kHz"], "--rate"),
        (["--max-cfo", "50000"], "50000Hz"),
        (["--chains", "100000000"], "1024"),
        (["--chains", "0"], "chain count"),
        (["--chains", "100"], "too short"),
        (["--format", "mp3"], "no sample format"),
        (["--output", "no/such/folder.csv"], "does not exist"),
        (["--output", "out.xlsx"], "must end in"),
        (["--combiner", "capture.cf32", "--taps", "many"], "--taps"),
    ],
)
def test_bad_input_exits_2_with_one_message(capture, tmp_path, flags, cause):
    done = run(*capture[1], *flags, expect=2, cwd=tmp_path)
    assert done.stdout == ""
    assert len(done.stderr.splitlines()) == 1
    assert cause in done.stderr


def test_no_output_overwrites_an_input(capture, tmp_path):
    np.savez(tmp_path / "t.npz", mmsync.make_training())
    (tmp_path / "link.csv").symlink_to("capture.cf32")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for output in ("t.npz", "link.csv"):
        done = run(*capture[1], "--training", "t.npz", "--output", output, expect=2, cwd=tmp_path)
        assert "would overwrite" in done.stderr
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_progress_shows_on_a_terminal(tmp_path):
    with (tmp_path / "long.cf32").open("wb") as file:
        file.truncate(2**36)
    reader, terminal = pty.openpty()
    subprocess.run(["stty", "cols", "80", "rows", "24"], stdin=terminal, check=True)
    command = [*COMMAND, "estimate", tmp_path / "long.cf32", "--training", "qpsk"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=terminal) as process:
        os.close(terminal)
        shown = b""
        while b"S/s]" not in shown:
            shown += os.read(reader, 4096)
        process.terminate()
    os.close(reader)
    assert b"%|" in shown


def test_the_summary_gives_medians_and_explains_flags(rng, tmp_path):
    starts = 300 + 500 * np.arange(21)
    samples = noise(rng, 2, 11000)
    for start in starts:
        samples[:, start : start + 64] += 10 * np.exp([[0], [3.14j]]) * QPSK
    samples[:, starts[3] : starts[3] + 64] += 1e5 * np.exp([[0], [1j]]) * QPSK
    samples[:, starts[9] + 30 : starts[9] + 64] *= 2
    np.save(tmp_path / "x.npy", samples)
    text = run("estimate", tmp_path / "x.npy", "--training", "qpsk").stdout
    assert float(re.search(r"Median SNR: (\S+) dB", text)[1]) == pytest.approx(20, abs=0.3)
    phase, error = map(float, re.search(r"\n +1 +\S+ +(\S+) ± (\S+)", text).groups())
    assert error == pytest.approx(1.25 / np.sqrt(64 * 100 * 21), rel=0.5)
    assert abs(np.angle(np.exp(1j * (phase - 3.14)))) < 4 * error
    assert re.search(rf"{starts[9]} .*! unsteady", text)
    assert "an AGC or a collision" in " ".join(text.split())


def test_a_suggested_command_can_be_pasted(tmp_path):
    pytest.importorskip("sigmf")
    made = run("simulate", "it's a $link", "--frames=2", "--cfo=49.4MHz", cwd=tmp_path).stdout
    table = run(*shlex.split(made.partition("Next: ")[2])[1:], cwd=tmp_path).stdout
    assert "100 MS/s" in table
    assert len(re.findall(r"\+49\.\d+ ± 0\.\d+ MHz", table)) == 2


def test_a_wrong_cellular_sector(tmp_path, rng):
    np.save(
        tmp_path / "x.npy",
        stream(rng, [500], 2000, 20, mmsync.make_training("nr-pss:2"), 1, 0.0)[0],
    )
    assert "nr-pss:all" in run("estimate", tmp_path / "x.npy", "--training=nr-pss").stderr
    assert run("estimate", tmp_path / "x.npy", "--training=nr-pss:2").stderr == ""
    np.save(
        tmp_path / "x.npy",
        stream(rng, [500], 2000, 20, mmsync.make_training("lte-pss:1"), 1, 0.0)[0],
    )
    said = run("estimate", tmp_path / "x.npy", "--training=lte-pss:2", "--max-cfo=0.002").stderr
    assert re.search("lte-pss:all.*before --swap-iq", said)
