# SPDX-License-Identifier: GPL-3.0-or-later
"""Logs of RSSI, through `mmsync beams` and `mmsync calibrate`."""

import csv

import numpy as np
import pytest
from gnuradio import mmsync
from gnuradio.mmsync.io.powers import read_powers
from gnuradio.mmsync.io.reports.formats import open_writer
from support import column, json_lines, run

LINE = mmsync.Array("ula:16")
STEERED = LINE.steering(np.radians(np.linspace(-60, 60, 32))).T
LOG = np.array([[-61, -55.5, np.nan, -70], [-62, -54, -58, np.nan]])


def log_of(w, channels):
    return np.rint(20 * np.log10(abs(w.conj() @ channels)).T - 50)


@pytest.mark.parametrize(
    "text",
    [
        "-61,-55.5,,-70\n-62,-54,-58,\n",
        "-61 -55.5 nan -70\n-62 -54 -58 -inf\n",
        "-61;-55,5;N/A;-70;\r\n-62;-54;-58;-999;\r\n",
        "b3;b1;b2;b0;day\n-70;-55,5;;-61;05.01.2026\n;-54;-58;-62;06.01.2026\n",
        ",0,1,2,3\n0,-61,-55.5,,-70\n1,-62,-54,-58,\n",
        "sweep,-30,-10,10,30\n1,-61,-55.5,-,-70\n2,-62,-54,-58,-\n",
        "time,beam0,beam1,beam2,beam3,x\n2026-01-05 10:00:01,-61,-55.5,,-70,3\n"
        "2026-01-05 10:00:02,-62,-54,-58,,4\n",
        "# RSSI\n1767607201.5\t-61 dBm\t-55.5 dBm\t\t-70 dBm\n"
        "1767607202.5\t-62 dBm\t-54 dBm\t-58 dBm\t\n",
    ],
)
def test_logs_as_people_save_them(tmp_path, text):
    (tmp_path / "log.csv").write_text(text)
    np.testing.assert_array_equal(read_powers(tmp_path / "log.csv", 4), LOG)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0.1,0.5,0.02,0.3\n", "not in dB"),
        ("b0 (mW),b1 (mW),b2 (mW),b3 (mW)\n1,5,2,3\n", "marked 'mw'"),
        ("-61,-55,-60,-70,-66\n-62,-54,-58,-71,-66\n", "each of 4 beams"),
        ("-61,-55,oops,-70\n-62,-54,-58,-71\n", "oops"),
    ],
)
def test_what_is_no_such_log_is_refused(tmp_path, text, cause):
    (tmp_path / "log.csv").write_text(text)
    with pytest.raises(ValueError, match=cause):
        read_powers(tmp_path / "log.csv", 4)


def test_from_a_log_to_the_beams_to_load(tmp_path):
    angles = np.radians([-40, 5, 33])
    log = np.maximum(log_of(STEERED, LINE.steering(angles)), -65)
    log[0, 20] = np.nan
    np.savetxt(tmp_path / "log.csv", np.insert(log, 1, -65, axis=0), delimiter=",")
    np.save(tmp_path / "w.npy", STEERED)
    flags = [
        "beams",
        "--powers",
        "log.csv",
        "--floor",
        -65,
        "--rx-array",
        "ula:16",
        "--combiners",
        "w.npy",
    ]
    flags += [
        "--rx-choices",
        "w.npy",
        "--phase-bits",
        3,
        "--weights",
        "load.csv",
        "--output",
        "out.csv",
    ]
    assert "Sweep 3. Load combiner 24." in run(*flags, cwd=tmp_path).stdout
    done = run(*flags, "--json", "--output", "out.mat", cwd=tmp_path)
    records = json_lines(done.stdout)
    assert "sweep 1: every reading is at the floor" in done.stderr
    assert column(records, "sweep").tolist() == [0, 2, 3]
    assert column(records, "arrival_deg").ravel() == pytest.approx([-40, 5, 33], abs=0.5)
    assert (
        column(records, "combiner_index").tolist()
        == abs(STEERED.conj() @ LINE.steering(angles)).argmax(0).tolist()
    )
    assert (
        mmsync.read_report(tmp_path / "out.csv")
        == mmsync.read_report(tmp_path / "out.mat")
        == records
    )
    with (tmp_path / "load.csv").open() as file:
        states = np.array([int(row["state"]) for row in csv.DictReader(file)])
    assert abs(np.exp(2j * np.pi * states / 8) @ LINE.steering(angles[2])) > 0.95 * 4


@pytest.mark.parametrize("is_long", [False, True])
def test_steered_beams_that_are_given_by_their_angles(tmp_path, is_long):
    angles, log = (
        np.linspace(60, -60, 32),
        log_of(STEERED[::-1], LINE.steering(np.radians([-40, 33]))),
    )
    if is_long:
        rows = [f"{k},{a:.2f},{db}" for k in (0, 1) for a, db in zip(angles, log[k], strict=True)]
        lines = ["sweep,angle (deg),RSSI", *rows]
    else:
        lines = [",".join(f"{a:.2f}°" for a in angles), *(",".join(map(str, row)) for row in log)]
    (tmp_path / "log.csv").write_text("\n".join(lines), encoding="utf-8")
    done = run("beams", "--powers", "log.csv", "--rx-array", "ula:16", "--json", cwd=tmp_path)
    assert column(json_lines(done.stdout), "arrival_deg").ravel() == pytest.approx(
        [-40, 33], abs=0.5
    )
    flags = "--powers=-", "--rx-array=ula:16", "--json"
    assert run("beams", *flags, input="\n".join(lines), encoding="utf-8").stdout == done.stdout


def test_calibrating_from_a_log(rng, tmp_path):
    own, w = (
        np.exp(0.5j * rng.standard_normal(16)),
        mmsync.make_codebooks(LINE, frames=64)[0][..., 0],
    )
    np.savetxt(tmp_path / "log.txt", log_of(w, own[:, None] * LINE.steering([0.2, 0.2])))
    np.save(tmp_path / "w.npy", w)
    flags = [
        "--powers",
        "log.txt",
        "--rx-array",
        "ula:16",
        "--combiners",
        "w.npy",
        "--azimuth",
        np.degrees(0.2),
    ]
    run("calibrate", *flags, cwd=tmp_path)
    found = mmsync.read_array(tmp_path / "array.npz").element_gains
    assert abs(found.conj() @ own) / np.linalg.norm(found) / 4 > 0.997


def test_a_table_of_sweeps_has_only_the_columns_that_it_needs(tmp_path):
    first = {"format_version": 1, "start": 0, "flags": [], "recording": "=é"}
    records = [first | {"paths": count, "gain_db": [0.5] * count} for count in (1, 3, 2)]
    writer = open_writer(tmp_path / "beams.csv")
    for record in records:
        writer.write(record)
    writer.close()
    assert mmsync.read_report(tmp_path / "beams.csv") == records
    assert (tmp_path / "beams.csv").read_text().count("gain_db") == 3
