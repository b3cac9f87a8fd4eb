# SPDX-License-Identifier: GPL-3.0-or-later
"""`sweep` and `design`, and running on several workers."""

import csv
import json
import signal
import subprocess
import time

import numpy as np
import pytest
from gnuradio.mmsync.sim.studies.design import Design
from gnuradio.mmsync.sim.studies.point import Point, run_point
from support import COMMAND, json_lines, run

SMALL = ["sweep", "--snr", "-10:10:1", "--trials", "40", "--channel", "clustered", "--seed", "7"]


def table(folder):
    with (folder / "sweep.csv").open(newline="") as file:
        return list(csv.DictReader(file))


def finished(folder):
    journal = folder / "points.jsonl"
    return journal.read_bytes().count(b"\n") if journal.exists() else 0


def wait_for_points(process, folder):
    while finished(folder) < 2:
        assert process.poll() is None
        time.sleep(0.01)


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reference")
    run(*SMALL, "--output", folder)
    return (folder / "sweep.csv").read_bytes()


@pytest.mark.slow
def test_the_papers_study(tmp_path):
    run("sweep", cwd=tmp_path)
    folder = tmp_path / "mmsync-sweep"
    assert len(list(folder.glob("*.png"))) == len(list(folder.glob("*.pdf"))) == 6
    rows = table(folder)
    assert [float(row["snr_db"]) for row in rows] == list(range(-15, 11))
    assert float(rows[0]["cfo_outliers"]) > 0.3
    high = {
        name: float(value)
        for name, value in rows[-1].items()
        if name.endswith(("var", "bound", "bias", "ci"))
    }
    assert high["cfo_bound"] == pytest.approx(4 / (8 * np.pi**2 * 40 * 64 * 4095 / 12))
    for name in ("cfo", "amplitude", "phase", "snr_unbiased"):
        assert high[f"{name}_var"] == pytest.approx(high[f"{name}_bound"], rel=0.15)
        assert abs(high[f"{name}_bias"]) < 2 * high[f"{name}_bias_ci"]


def test_confidence_intervals_cover_the_truth():
    results = [run_point(Point(10, trials=200, seed=seed)) for seed in range(200)]
    for name in ("cfo", "phase"):
        assert np.mean(
            [abs(r[f"{name}_bias"]) < r[f"{name}_bias_ci"] for r in results]
        ) == pytest.approx(0.95, abs=0.05)


@pytest.mark.slow
def test_comparisons_and_detection(tmp_path):
    flags = [
        "--method",
        "ml,parabolic",
        "--whitening",
        "on,off",
        "--link",
        "beam-overlap=0.9",
        "--length",
        32,
        "--chains",
        3,
    ]
    run("sweep", "--snr", 0, "--trials", 300, *flags, "--detection", "--output", tmp_path)
    rows = {(row["method"], row["whitening"]): row for row in table(tmp_path)}
    excess = {
        key: float(row["cfo_inlier_var"]) / float(row["cfo_bound"]) for key, row in rows.items()
    }
    assert excess["ml", "on"] < 1.25 < excess["ml", "off"]
    assert excess["parabolic", "on"] > 10
    assert rows["ml", "on"]["detected"] == rows["ml", "off"]["detected"]
    assert float(rows["ml", "on"]["detected"]) > 0.95
    assert (tmp_path / "detection.png").exists()


@pytest.mark.slow
def test_an_interrupted_sweep_resumes_to_the_same_bytes(tmp_path, reference):
    with subprocess.Popen([*COMMAND, *SMALL, "--workers", "2", "--output", tmp_path]) as process:
        wait_for_points(process, tmp_path)
        process.send_signal(signal.SIGINT)
    done = finished(tmp_path)
    assert (process.returncode, done < 21) == (130, True)
    with (tmp_path / "points.jsonl").open("a") as journal:
        journal.write('{"format_ver')
    assert f"resuming: {done} of 21" in run(*SMALL, "--workers", 3, "--output", tmp_path).stderr
    assert (tmp_path / "sweep.csv").read_bytes() == reference


def batch(capture, tmp_path, *flags):
    np.save(tmp_path / "four.npy", capture[0])
    np.save(tmp_path / "two.npy", capture[0][:2])
    (tmp_path / "bad.npy").write_bytes(b"not an array")
    names = ["two.npy", "bad.npy", "four.npy"]
    done = run(
        "estimate",
        *names,
        "--training",
        "qpsk",
        "--json",
        "--output",
        "all.csv",
        *flags,
        expect=2,
        cwd=tmp_path,
    )
    assert "bad.npy cannot be read" in done.stderr
    assert [record["recording"] for record in json_lines(done.stdout)] == 3 * ["two.npy"] + 3 * [
        "four.npy"
    ]
    return (tmp_path / "all.csv").read_bytes()


def test_a_bad_file_does_not_stop_a_batch(capture, tmp_path):
    assert batch(capture, tmp_path, "--workers", 2) == batch(capture, tmp_path)


@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker(capture, tmp_path, reference):
    distributed = pytest.importorskip("distributed")
    local = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster:
        flags = ["--scheduler", cluster.scheduler_address]
        with subprocess.Popen([*COMMAND, *SMALL, *flags, "--output", tmp_path]) as process:
            wait_for_points(process, tmp_path)
            cluster.workers[0].process.process.kill()
            assert finished(tmp_path) < 21
        assert process.returncode == 0
        assert (tmp_path / "sweep.csv").read_bytes() == reference
        assert batch(capture, tmp_path, *flags) == batch(capture, tmp_path)


@pytest.mark.parametrize(
    ("goal", "name", "wanted"),
    [
        (["--snr", "-5", "--rate", "100MHz", "--cfo-std", "30kHz"], "cfo_std", 3e-4),
        (["--snr", "3", "--chains", "1", "--phase-std", "5deg"], "phase_std", np.radians(5)),
        (["--snr", "20", "--phase-noise", "0.03", "--cfo-std", "1e-3"], "cfo_std", 1e-3),
        (["--snr", "-8", "--pd", "0.9"], "detection", 0.9),
    ],
)
@pytest.mark.slow
def test_design_answers_hold_in_simulation(goal, name, wanted):
    answer = json.loads(run("design", *goal, "--json").stdout)
    assert answer[name] == pytest.approx(wanted, rel=0.03)
    assert answer[f"simulated_{name}"] == pytest.approx(wanted, rel=0.06)


@pytest.mark.parametrize(
    ("chains", "snr_db", "max_cfo"), [(4, -11, 0.5), (1, -7, 0.5), (8, -14, 0.1)]
)
def test_predicted_outliers(chains, snr_db, max_cfo):
    point = Point(snr_db, 20000, channel="equal", chains=chains, max_cfo=max_cfo)
    simulated = run_point(point)["cfo_outliers"]
    assert Design(64, chains, 10 ** (snr_db / 10), max_cfo).outliers == pytest.approx(
        simulated, rel=0.3
    )


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        (["sweep", "--snr", "10:0:1"], "--snr"),
        (["sweep", "--method", "best"], "method"),
        (["sweep", "--link", "colour=3"], "phase-noise"),
        (["design", "--snr", "0"], "give a goal"),
        (["design", "--snr", "-50", "--phase-std", "1e-4"], "no training"),
    ],
)
def test_bad_input(tmp_path, command, cause):
    assert cause in run(*command, expect=2, cwd=tmp_path).stderr
    assert not list(tmp_path.iterdir())
