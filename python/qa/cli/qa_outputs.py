# SPDX-License-Identifier: GPL-3.0-or-later
"""What the command may replace, and what it leaves when it is stopped."""

import json
import os

import numpy as np
import pytest
from gnuradio import mmsync
from gnuradio.mmsync.io.files import replacing
from gnuradio.mmsync.io.symbols import SymbolWriter
from gnuradio.mmsync.io.weights import WeightsWriter
from support import noise, run, symbols


def saved(path, rows):
    writer = SymbolWriter(path, rows.shape[1:])
    for row in rows:
        writer.write({"symbols": row})
    return writer


@pytest.mark.parametrize("name", ["x.cf32", "x.npy"])
def test_symbols_replace_symbols_and_no_capture(rng, tmp_path, name):
    path, rows = tmp_path / name, symbols(rng, 3000).reshape(3, -1).astype(np.complex64)
    saved(path, rows).close()
    writer = saved(path, rows[::-1])
    writer.take_back()
    writer.close()
    read = np.load(path) if name == "x.npy" else np.fromfile(path, np.complex64).reshape(-1, 1000)
    assert np.array_equal(read, rows[:0:-1])
    capture = noise(rng, 3, 1000).astype(np.complex64)
    np.save(path, capture) if name == "x.npy" else capture.tofile(path)
    with pytest.raises(FileExistsError, match="is not a file of payloads"):
        SymbolWriter(path, (1000,))


def test_a_pipe_gets_the_content_and_stays_a_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    with replacing(pipe) as file:
        file.write(b"whole")
    assert (os.read(reader, 99), pipe.is_fifo()) == (b"whole", True)
    os.close(reader)


def test_old_weights_do_not_outlive_a_run_that_found_nothing(tmp_path):
    (path := tmp_path / "w.csv").write_text("end,antenna,amplitude,phase_deg\nrx,0,1,0\n")
    WeightsWriter(path, None, False).close()
    assert path.read_text() == "end,antenna,amplitude,phase_deg\n"


def test_quiet_odd_names_and_an_old_picture(rng, tmp_path):
    mmsync.simulate(9, chains=1, cfo=0.001).samples.tofile(tmp_path / "rx.cf32")
    noise(rng, 2000).astype(np.complex64).tofile(tmp_path / "noise.cf32")
    np.save(tmp_path / "~t.npy", mmsync.make_training("qpsk"))
    flags = ["--training", "~t.npy", "--quiet", "--plot", "p.svg", "--summary", "s.json"]
    assert run("estimate", "rx.cf32", *flags, cwd=tmp_path).stdout == ""
    assert json.loads((tmp_path / "s.json").read_text())[0]["notes"] == []
    run("estimate", "noise.cf32", *flags, cwd=tmp_path)
    assert "No frame found" in (tmp_path / "p.svg").read_text()


def test_the_short_help_leads_to_the_whole(tmp_path):
    short, whole = (run("estimate", flag, cwd=tmp_path).stdout for flag in ("--help", "--help-all"))
    assert "example:" in short
    assert "--help-all" in short
    assert "--integrate" in set(whole.split()) - set(short.split())


@pytest.mark.parametrize(
    ("offsets", "note"),
    [
        (1e-3 * (np.arange(60) > 54), "straight line"),
        (1e-6 * (np.arange(60) - 30) ** 2, "straight line"),
        (np.random.default_rng(0).uniform(-0.02, 0.02, 60), "from frame to frame"),
    ],
)
def test_a_summary_says_where_its_line_misses(offsets, note):
    link = mmsync.simulate(60, chains=1, cfo=0.001, snr_db=25, payload=0)
    records = mmsync.process(link.samples, "qpsk", max_cfo=0.01)
    moved = [r | {"cfo": r["cfo"] + k} for r, k in zip(records, offsets, strict=True)]
    with pytest.warns(mmsync.SyncWarning) as caught:
        mmsync.summarize(moved)
    assert any(note in str(each.message) for each in caught)
