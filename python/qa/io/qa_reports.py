# SPDX-License-Identifier: GPL-3.0-or-later
import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from gnuradio import mmsync
from matplotlib.image import imread
from scipy.io import loadmat
from support import ROOT, column, json_lines, run

pytest.importorskip("sigmf")
STORED = ROOT / "python/qa/release/480f842"
FORMATS = ["jsonl", "csv", "npz", "mat"]
DESCRIPTION = '=HYPERLINK("x"), é\n007'


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A simulation with multipath, and every kind of report of it."""
    folder = tmp_path_factory.mktemp("reports")
    run(
        "simulate",
        "link",
        "--frames",
        12,
        "--delay-spread",
        0.3,
        "--fading",
        "--cfo",
        "-2MHz",
        cwd=folder,
    )
    meta = folder / "link.sigmf-meta"
    document = json.loads(meta.read_text())
    document["global"]["core:description"] = DESCRIPTION
    document["captures"][0]["core:datetime"] = "2026-01-01T00:00:00Z"
    document["annotations"] = [{"core:sample_start": 1000, "core:comment": "mine"}]
    meta.write_text(json.dumps(document))
    outputs = [part for ending in FORMATS for part in ("--output", f"out.{ending}")]
    signal = ["--training", "link-training.npy", "--combiner", "link-combiner.npy"]
    for _ in range(2):
        done = run(
            "estimate",
            meta.name,
            *signal,
            *outputs,
            "--annotate",
            "--plot",
            "out.png",
            "--json",
            cwd=folder,
        )
    (folder / "stdout.jsonl").write_text(done.stdout)
    return folder


def test_estimates_match_the_simulations_truth(folder):
    records, truth = (
        json_lines((folder / name).read_text()) for name in ("stdout.jsonl", "link-truth.jsonl")
    )
    assert column(records, "start") == pytest.approx(column(truth, "start"), abs=1)
    assert (abs(column(records, "cfo_hz") + 2e6) < 4 * column(records, "cfo_std_hz")).all()
    assert column(records, "snr_db") == pytest.approx(column(truth, "snr_db"), abs=1.5)
    np.testing.assert_allclose(column(records, "cfo_ppm"), column(records, "cfo_hz") / 28e3)
    np.testing.assert_allclose(
        column(records, "time") - 1767225600, column(records, "start") / 1e8, atol=3e-7
    )
    assert len(set(column(records, "taps"))) > 1


@pytest.mark.parametrize("ending", FORMATS)
def test_every_format_holds_the_whole_record(folder, ending):
    records = mmsync.read_report(folder / f"out.{ending}")
    assert records == json_lines((folder / "stdout.jsonl").read_text())
    assert (records[0]["format_version"], records[0]["description"]) == (1, DESCRIPTION)


def test_other_programs_read_the_reports(folder):
    with (folder / "out.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert rows[0]["description"] == "'" + DESCRIPTION
    assert (
        float(rows[3]["phase_2"])
        == np.load(folder / "out.npz")["phase"][3, 2]
        == loadmat(folder / "out.mat")["phase"][3, 2]
    )
    assert imread(folder / "out.png")[..., :3].std() > 0.05
    assert not list(folder.glob("*partial*")) + list(folder.glob(".*"))


def test_annotations_are_valid_keep_the_old_and_do_not_repeat(folder):
    import sigmf

    recording = sigmf.sigmffile.fromfile(str(folder / "link.sigmf-meta"))
    recording.validate()
    annotations = recording.get_annotations()
    assert len(annotations) == 13
    assert annotations[2] == {"core:sample_start": 1000, "core:comment": "mine"}
    whole, short = (mmsync.read_report(folder / name) for name in ("out.jsonl", "link.sigmf-meta"))
    assert len(whole) == 12
    assert all(part.items() <= record.items() for part, record in zip(short, whole, strict=True))


def test_annotating_a_raw_file_makes_it_sigmf(capture, tmp_path):
    samples, command = capture
    run(*command, "--rate", "1MHz", "--annotate")
    recording = mmsync.open_recording(tmp_path / "capture.sigmf-meta")
    np.testing.assert_array_equal(recording.read(), samples)
    assert recording.sample_rate == 1e6


def test_a_csv_saved_again_by_a_spreadsheet(folder, tmp_path):
    with (folder / "out.csv").open(newline="") as file:
        rows = list(csv.reader(file, quoting=csv.QUOTE_MINIMAL))
    with (tmp_path / "again.csv").open("w", newline="", encoding="utf-16") as file:
        numeric = [
            [c.replace(".", ",") if c[:1] in "-0123456789" else c for c in row] for row in rows
        ]
        csv.writer(file, delimiter=";").writerows([["Results"], [], *numeric])
    assert (
        mmsync.read_report(tmp_path / "again.csv") == mmsync.read_report(folder / "out.csv") != []
    )


def test_cut_off_and_newer_reports(tmp_path):
    path = Path(shutil.copy(STORED / "report-1.jsonl", tmp_path))
    text = path.read_text()
    path.write_text(text[:-50])
    with pytest.warns(mmsync.SyncWarning, match="line 2"):
        assert len(mmsync.read_report(path)) == 1
    path.write_text(text.replace('"format_version": 1', '"format_version": 2'))
    with pytest.raises(ValueError, match="newer"):
        mmsync.read_report(path)


@pytest.mark.parametrize("ending", ["csv", "npz", "mat"])
def test_a_batch_whose_later_files_have_more_fields(folder, tmp_path, ending):
    np.save(tmp_path / "bare.npy", mmsync.simulate(2, chains=1).samples)
    files = [tmp_path / "bare.npy", folder / "link.sigmf-meta"]
    done = run(
        "estimate", *files, "--training", "qpsk", "--json", "--output", tmp_path / f"all.{ending}"
    )
    assert mmsync.read_report(tmp_path / f"all.{ending}") == json_lines(done.stdout) != []
