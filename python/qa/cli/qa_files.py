# SPDX-License-Identifier: GPL-3.0-or-later
"""No command destroys a user's file, or finds out too late that it cannot write one."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from gnuradio import mmsync
from support import ROOT, column, run

pytest.importorskip("sigmf")
SIMULATE = ["simulate", "link", "--frames", 2]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def refused(folder, *command):
    before = contents(folder)
    done = run(*command, expect=2, cwd=folder)
    assert (contents(folder), done.stdout) == (before, "")
    return done.stderr


def test_simulate_replaces_only_what_it_made(tmp_path):
    shutil.copytree(ROOT / "python/qa/release/480f842/link", tmp_path, dirs_exist_ok=True)
    meta, data = tmp_path / "link.sigmf-meta", tmp_path / "link.sigmf-data"
    os.utime(meta)
    run(*SIMULATE, cwd=tmp_path)
    run("estimate", meta, "--training", "qpsk", "--annotate")
    run(*SIMULATE, "--seed", 1, cwd=tmp_path)
    data.write_bytes(data.read_bytes()[::-1])  # as if a capture had been recorded over it
    assert "link.sigmf-data" in refused(tmp_path, *SIMULATE)
    meta.write_text(meta.read_text().replace("gr-mmsync simulation", "the roof"))
    assert "link.sigmf-meta" in refused(tmp_path, *SIMULATE)


def test_a_run_in_which_every_input_fails_leaves_the_reports(capture, tmp_path):
    outputs = [part for end in ("jsonl", "csv", "npz") for part in ("--output", f"old.{end}")]
    run(*capture[1], *outputs, cwd=tmp_path)
    refused(tmp_path, "estimate", "a.npy", "b.npy", "--batch", "--training", "qpsk", *outputs)
    refused(tmp_path, "receive", "--zmq", "nonsense", "--training", "qpsk", *outputs)
    run(*capture[1][:-1], "qpsk:64:1", *outputs, cwd=tmp_path)
    assert [mmsync.read_report(tmp_path / name) for name in outputs[1::2]] == [[]] * 3


@pytest.mark.parametrize("name", ["mine.npz", "mine.csv", "link-truth.jsonl"])
def test_a_report_replaces_no_other_data(capture, tmp_path, name):
    shutil.copy(ROOT / "python/qa/release/480f842/link/link-truth.jsonl", tmp_path)
    np.savez(tmp_path / "mine.npz", capture[0])
    (tmp_path / "mine.csv").write_text("I,Q\n1,0\n")
    assert "not a report" in refused(tmp_path, *capture[1], "--output", name)


def test_the_records_of_a_crashed_run_stay(capture, tmp_path):
    (tmp_path / "out.npz.partial.jsonl").write_text("saved")
    run(*capture[1], "--output", "out.npz", cwd=tmp_path)
    assert [path.read_text() for path in tmp_path.glob("*partial*")] == ["saved"]


@pytest.mark.skipif(not Path("/proc").is_dir(), reason="needs a folder that root cannot write to")
def test_outputs_are_checked_before_the_work(capture, tmp_path):
    for flags in (["--plot", "/proc/x.png"], ["--output", "/proc/x.npz"]):
        assert "cannot be written" in refused(tmp_path, *capture[1], "--output", "a.csv", *flags)
    (tmp_path / "study/variance-cfo.png").mkdir(parents=True)
    assert "is a folder" in refused(tmp_path, "sweep", "--output", "study")


def test_a_second_annotate_replaces_the_first_and_keeps_what_the_user_wrote(capture, tmp_path):
    run(*capture[1], "--annotate")
    meta = tmp_path / "capture.sigmf-meta"
    document = json.loads(meta.read_text())
    document["annotations"][0]["core:comment"] = "the reference"
    document["annotations"].append({"core:sample_start": 2500, "core:generator": "mine"})
    meta.write_text(json.dumps(document))
    run("estimate", meta, "--training", "qpsk", "--taps", 3, "--annotate")
    assert column(mmsync.read_report(meta), "taps").tolist() == [3, 3, 3]
    others = [a for a in json.loads(meta.read_text())["annotations"] if "mmsync:cfo" not in a]
    assert [a["core:sample_start"] for a in others] == [100, 2500]
    assert others[0]["core:comment"] == "the reference"
