# SPDX-License-Identifier: GPL-3.0-or-later
"""What was written against a release, or stored by one, keeps working.

Each folder here was made by the commit that it is named after, and never changes.
"""

import csv
import json
import shutil
import sys

import numpy as np
import promises
import pytest
from companion import execute, grcc, needs_companion
from gnuradio import mmsync
from support import column, json_lines, run

FIRST, THIRD = promises.HERE / "480f842", promises.HERE / "69eb314"


@pytest.fixture(scope="module", params=sorted(promises.HERE.glob("*/interface.json")))
def release(request):
    return request.param.parent


@pytest.fixture(scope="module")
def interfaces(release):
    return json.loads((release / "interface.json").read_text()), promises.interface()


def test_signatures_only_gain_optional_parameters(interfaces):
    then, now = (interface["signatures"] for interface in interfaces)
    for name, old in then.items():
        assert [p for p in old if p not in now[name]] == [], name
        positional = [p for p in old if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[name][: len(positional)] == positional, name
        assert [p for p in now[name] if p not in old and p[2] == "required"] == [], name


@pytest.mark.parametrize("part", ["attributes", "tags_and_fields"])
def test_names_are_only_added(interfaces, part):
    then, now = (interface[part] for interface in interfaces)
    for name, old in then.items():
        assert set(old) <= set(now[name]), name


@pytest.mark.parametrize(("part", "growing"), [("flags", "choices"), ("companion", "options")])
def test_flags_and_block_parameters_keep_their_defaults(interfaces, part, growing):
    then, now = (interface[part] for interface in interfaces)
    for name, old in then.items():
        assert set(old[growing]) <= set(now[name][growing]), name
        # What was required may become optional.
        wider = {"required": True} if old.get("required") else {}
        wider |= {"nargs": "+", "default": old["default"]} if old.get("nargs") == "+" else {}
        assert now[name].get("nargs") in (old.get("nargs"), "*"), name
        assert old == now[name] | wider | {growing: old[growing]}, name
    paths = promises.HERE.glob("*/interface.json")
    stored = {name for path in paths for name in json.loads(path.read_text())[part]}
    released = {name.split()[0] for name in stored}
    added = [name for name in now if name not in stored and name.split()[0] in released]
    assert [name for name in added if now[name].get("required")] == []


def test_seeded_samples_and_the_papers_estimates(release):
    now = promises.numbers()
    for name, old in np.load(release / "numbers.npz").items():
        if old.dtype.kind in "fc":  # instruction sets round single precision differently
            np.testing.assert_allclose(now[name], old, rtol=1e-4, atol=2e-5, err_msg=name)
        else:
            np.testing.assert_array_equal(now[name], old, err_msg=name)


@pytest.mark.parametrize("ending", promises.REPORT_ENDINGS)
@pytest.mark.parametrize(
    "report",
    sorted(f"{each.parent.name}/{each.stem}" for each in promises.HERE.glob("*/*-1.jsonl")),
)
def test_reports_open_whole(report, ending):
    wanted = json_lines((promises.HERE / f"{report}.jsonl").read_text())
    records = mmsync.read_report(promises.HERE / f"{report}.{ending}")
    if ending == "sigmf-meta":
        wanted = [{name: record[name] for name in records[0]} for record in wanted]
    assert records == wanted
    assert column(records, "start").tolist() == ([256] if "beams" in report else [256, 768])


@pytest.mark.parametrize("path", sorted(promises.HERE.glob("*/calibration-1.json")))
def test_a_calibration_opens_whole(path):
    fields = vars(mmsync.read_calibration(path))
    found = {name: np.asarray(value).tolist() for name, value in fields.items()}
    assert found | {"calibration_format": 1} == json.loads(path.read_text())


@pytest.mark.parametrize("name", ["array", "measured-array"])
def test_a_saved_array_opens_whole(name):
    stored = mmsync.read_array(THIRD / f"{name}-1.npz", carrier=28e9)
    angles = np.radians(np.arange(-55, 56, 7))
    wanted = promises.saved_arrays()[name].steering(angles)
    np.testing.assert_allclose(stored.steering(angles), wanted, atol=1e-3)


def test_summaries_symbols_and_weights_are_known_as_ours_and_keep_their_form(tmp_path):
    names = "summary-1.json", "symbols-1.npy", "weights-1.csv"
    for name in names:
        shutil.copy(THIRD / name, tmp_path)
    promises.write_files(tmp_path, run)  # which would refuse to replace a stranger's file
    (old,), (new,) = (json.loads((place / names[0]).read_text()) for place in (THIRD, tmp_path))
    assert {name: type(new[name]) for name in old} == {name: type(old[name]) for name in old}
    assert new["cfo"] == pytest.approx(old["cfo"], abs=old["cfo_std"] / 4)
    old, new = (np.load(place / names[1]) for place in (THIRD, tmp_path))
    assert new.dtype == old.dtype
    np.testing.assert_allclose(new, old, atol=0.05)
    assert (tmp_path / names[2]).read_text() == (THIRD / names[2]).read_text()


def test_the_command_still_gives_a_recordings_records(tmp_path):
    signal = ["--training", "link-training.npy", "--combiner", "link-combiner.npy"]
    paper = ["--taps", 1, "--noise", "common", "--json"]
    now = json_lines(run("estimate", "link.sigmf-meta", *signal, *paper, cwd=FIRST / "link").stdout)
    then = mmsync.read_report(FIRST / "link/paper.jsonl")
    assert len(then) == 2
    for new, old in zip(now, then, strict=True):
        for name, value in old.items():
            assert type(new[name]) is type(value), name
            if isinstance(value, float | list):
                np.testing.assert_allclose(new[name], value, rtol=1e-4, atol=2e-5, err_msg=name)
            else:
                assert new[name] == value


@pytest.mark.slow
def test_a_stored_sweep_is_resumed(tmp_path):
    shutil.copytree(FIRST / "sweep", tmp_path / "sweep")
    run("sweep", "--output", "sweep", "--snr", "0,5", "--trials", 20, cwd=tmp_path)
    old, new = ((place / "sweep/points.jsonl").read_text() for place in (FIRST, tmp_path))
    assert new.startswith(old)
    old, new = (
        list(csv.DictReader((place / "sweep/sweep.csv").read_text().splitlines()))
        for place in (FIRST, tmp_path)
    )
    for before, after in zip(old, new, strict=True):
        assert before.keys() <= after.keys()
        assert float(after["cfo_var"]) == pytest.approx(float(before["cfo_var"]), rel=1e-3)


@pytest.mark.slow
@needs_companion
def test_flowgraphs_compile_and_run(release, tmp_path):
    # A release holds only the flowgraphs that it changed.
    stored = {path.name: path for each in (FIRST, release) for path in each.glob("examples/*.grc")}
    done = grcc(tmp_path, *stored.values())
    assert done.returncode == 0, done.stdout + done.stderr
    assert len(list(tmp_path.glob("*.py"))) == len(stored) >= 5
    shutil.copytree(FIRST / "link", tmp_path, dirs_exist_ok=True)
    for script, frames in (("recording.py", 2), ("paper_link_headless.py", 100)):
        execute(tmp_path, sys.executable, script)
        assert len(mmsync.read_report(tmp_path / "estimates.csv")) == frames
    execute(tmp_path, sys.executable, "stock_handoff.py")
    assert (tmp_path / "received.txt").read_text().count("decoded by stock blocks") == 80


def test_a_block_built_on_the_released_stream_block(tmp_path):
    done = execute(tmp_path, sys.executable, "-B", FIRST / "power_tagger.py")
    assert done == ""
