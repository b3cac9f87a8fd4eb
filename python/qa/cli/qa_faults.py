# SPDX-License-Identifier: GPL-3.0-or-later
"""Interruptions, full disks, failing blocks and large files."""

import os
import re
import resource
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from gnuradio import mmsync
from support import COMMAND, json_lines, run


@pytest.fixture
def endless(capture, tmp_path):
    """The capture's three frames, then more silence than any test waits for."""
    os.truncate(tmp_path / "capture.cf32", 2**38)
    return [*COMMAND, *map(str, capture[1]), "--json"]


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_an_interruption_finishes_every_report(endless, tmp_path, stop):
    names = ["out.csv", "out.npz", "out.mat"]
    outputs = [part for name in names for part in ("--output", name)]
    with subprocess.Popen(
        [*endless, *outputs], cwd=tmp_path, stdout=subprocess.PIPE, text=True
    ) as process:
        printed = json_lines("".join(process.stdout.readline() for _ in range(3)))
        process.send_signal(stop)
    assert (process.returncode, len(printed)) == (130, 3)
    assert [mmsync.read_report(tmp_path / name) for name in names] == [printed] * 3


def test_a_closed_pipe_ends_the_command_quietly(endless, tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run(
        [*endless, "--output", tmp_path / "out.npz"],
        stdout=writer,
        stderr=subprocess.PIPE,
        timeout=60,
    )
    os.close(writer)
    assert done.returncode == 141
    assert re.fullmatch(b"mmsync: this will take .*\n", done.stderr)
    assert len(mmsync.read_report(tmp_path / "out.npz")) == 1


def limit_files(size):
    return lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))


@pytest.mark.parametrize(
    ("name", "left"),
    [("out.jsonl", "out.jsonl"), ("out.csv", "out.csv"), ("out.npz", "out.npz.partial.jsonl")],
)
def test_a_full_disk_leaves_whole_records(capture, tmp_path, name, left):
    done = run(*capture[1], "--output", name, expect=1, cwd=tmp_path, preexec_fn=limit_files(3500))
    assert name in done.stderr
    assert 1 <= len(mmsync.read_report(tmp_path / left)) < 3


def test_a_disk_too_full_for_one_record_promises_none(capture, tmp_path):
    done = run(*capture[1], "--output=out.npz", expect=1, cwd=tmp_path, preexec_fn=limit_files(99))
    assert "no new record was saved" in done.stderr
    assert not list(tmp_path.glob("*out*"))


def test_a_full_disk_leaves_sigmf_metadata_as_it_was(capture, tmp_path):
    pytest.importorskip("sigmf")
    run(*capture[1], "--annotate")
    meta = tmp_path / "capture.sigmf-meta"
    meta.write_text(
        meta.read_text().replace('"global": {', f'"global": {{"core:author": "{"x" * 3000}",')
    )
    before = meta.read_bytes()
    done = run(
        "estimate",
        meta,
        "--training",
        "qpsk",
        "--start",
        5,
        "--annotate",
        expect=1,
        preexec_fn=limit_files(3000),
    )
    assert "partial.jsonl" in done.stderr
    assert meta.read_bytes() == before


def test_an_exception_in_a_stage_ends_the_command(endless):
    script = (
        "import sys; from gnuradio.mmsync.cli.main import main\n"
        "from gnuradio.mmsync.dsp.estimation.estimator import Estimator\n"
        "Estimator.in_stream = lambda *_, **__: 1 / 0\n"
        "sys.exit(main())"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, *endless[3:]], capture_output=True, text=True, timeout=60
    )
    assert done.returncode == 1
    assert done.stderr.splitlines()[-1].startswith("mmsync: ZeroDivisionError")


def peak_bytes(folder, *arguments):
    # A child's peak counts its parent's memory, so a small parent stands between.
    parent = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, stdout=-3)\n"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    command = [sys.executable, "-c", parent, *COMMAND, *arguments]
    peak = 1024 * int(subprocess.run(command, cwd=folder, capture_output=True, check=True).stdout)
    print("peak:", peak)
    return peak


@pytest.mark.slow
@pytest.mark.parametrize("workers", ["1", "2"])
def test_a_batch_does_not_hold_its_records(tmp_path, workers):
    link = mmsync.simulate(1000, payload=0, gap=0)
    np.save(
        tmp_path / "many.npy", np.tile(mmsync.whiten(link.samples, link.combiner).astype("c8"), 50)
    )
    np.save(tmp_path / "one.npy", link.samples[:, :64])
    flags = "--training", "qpsk", "--start", "0", "--period", "64", "--output", "out.jsonl"
    assert (
        peak_bytes(tmp_path, "estimate", "many.npy", "one.npy", *flags, "--workers", workers)
        < 250e6
    )
    with (tmp_path / "out.jsonl").open() as report:
        assert sum(1 for _ in report) == 50001


@pytest.mark.slow
def test_memory_on_a_2_gb_capture(tmp_path):
    link = mmsync.simulate(256, payload=2048, gap=1984, max_cfo=0.002)
    lap = mmsync.whiten(link.samples, link.combiner)[:, : 2**20].T.astype("c8").tobytes()
    with (tmp_path / "big.cf32").open("wb") as file:
        for _ in range(64):
            file.write(lap)
    signal_flags = "big.cf32", "--chains", "4", "--training", "qpsk"
    peak = peak_bytes(
        tmp_path, "estimate", *signal_flags, "--output", "out.npz", "--plot", "out.png"
    )
    (tmp_path / "big.cf32").unlink()
    assert peak < 300e6
    assert len(mmsync.read_report(tmp_path / "out.npz")) == pytest.approx(64 * 256, abs=4)


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.slow
def test_a_long_search_says_so_and_can_be_stopped(tmp_path, stop):
    with (tmp_path / "x.cf32").open("wb") as file:
        file.truncate(2**30)
    command = [*COMMAND, "estimate", "x.cf32", "--chains", "4", "--training", "qpsk:65536"]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        assert re.search("hours.*--max-cfo", process.stderr.readline())
        time.sleep(0.5)
        process.send_signal(stop)
        try:  # one call of the kernel alone takes minutes
            assert process.wait(20) == 130
        finally:
            process.kill()
