# SPDX-License-Identifier: GPL-3.0-or-later
"""The block definitions and the example flowgraphs."""

import dataclasses
import inspect
import shutil
import sys

import pytest
import yaml
from companion import execute, grcc, needs_companion
from gnuradio import mmsync
from gnuradio.mmsync.sim.link.settings import LinkSettings
from support import ROOT, run

DEFINITIONS = {
    path.name[7:-10]: yaml.safe_load(path.read_text()) for path in (ROOT / "grc").glob("*.yml")
}
EXAMPLES = sorted((ROOT / "examples").glob("*.grc"))
pytestmark = needs_companion


@pytest.fixture(scope="module")
def compiled(tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples")
    done = grcc(folder, *EXAMPLES)
    assert done.returncode == 0, done.stdout + done.stderr
    assert sorted(path.stem for path in folder.glob("*.py")) == [path.stem for path in EXAMPLES]
    return folder


@pytest.mark.parametrize("name", sorted(set(dir(mmsync)) - {*mmsync.__all__, "__version__"}))
def test_every_block_offers_and_explains_every_parameter(name):
    definition, block = DEFINITIONS[name], getattr(mmsync, name)
    wanted = set(inspect.signature(block).parameters)
    if name == "mimo_source":
        wanted = wanted - {"options"} | {field.name for field in dataclasses.fields(LinkSettings)}
    offered = {parameter["id"].removesuffix("_size") for parameter in definition["parameters"]}
    assert offered - {"more_paths"} == wanted
    assert all(
        f"{parameter['label']}: " in definition["documentation"]
        for parameter in definition["parameters"]
    )
    assert definition["category"] == "[mmsync]"
    assert definition["asserts"]
    callbacks = {
        callback.split("(")[0] for callback in definition["templates"].get("callbacks", [])
    }
    assert callbacks == {method for method in dir(block) if method.startswith("set_")} - {
        "set_msg_handler"
    }


def test_default_parameters_run_and_bad_ones_are_refused(compiled):
    def flowgraph(**synchronizer):
        parameters = {
            "mimo_source": {"frames": "3", "chains": "2"},
            "synchronizer": {"chains": "2"} | synchronizer,
            "report_sink": {},
        }
        document = {
            "options": {
                "parameters": {"id": "plain", "generate_options": "no_gui", "run_options": "run"},
                "states": {"coordinate": [0, 0]},
            },
            "blocks": [
                {
                    "name": f"the_{name}",
                    "id": f"mmsync_{name}",
                    "parameters": values,
                    "states": {"state": "enabled"},
                }
                for name, values in parameters.items()
            ],
            "connections": [
                *(["the_mimo_source", port, "the_synchronizer", port] for port in "01"),
                ["the_synchronizer", "estimates", "the_report_sink", "estimates"],
            ],
            "metadata": {"file_format": 1},
        }
        (compiled / "plain.grc").write_text(yaml.safe_dump(document))
        return grcc(compiled, compiled / "plain.grc")

    assert flowgraph().returncode == 0
    assert execute(compiled, sys.executable, "plain.py").count('"start"') == 3
    refused = flowgraph(max_cfo="50e3")
    assert "max_cfo <= 0.5" in refused.stdout + refused.stderr


def test_headless_link(compiled):
    execute(compiled, sys.executable, "paper_link_headless.py", "--report", "link.csv")
    assert len(mmsync.read_report(compiled / "link.csv")) == 100


def test_recording(compiled):
    pytest.importorskip("sigmf")
    run("simulate", "link", cwd=compiled)
    execute(compiled, sys.executable, "recording.py")
    assert len(mmsync.read_report(compiled / "estimates.csv")) == 20
    assert (
        4 * (compiled / "corrected.cf32").stat().st_size
        == (compiled / "link.sigmf-data").stat().st_size
    )


def test_stock_blocks_recover_the_sent_bits(compiled):
    execute(compiled, sys.executable, "stock_handoff.py")
    assert (
        compiled / "received.txt"
    ).read_text() == 80 * "Synchronised by gr-mmsync, decoded by stock blocks.\n"


@pytest.mark.skipif(not shutil.which("xvfb-run"), reason="Xvfb is not installed")
def test_the_qt_example_follows_its_sliders(compiled):
    script = """
import os, time
from PyQt5 import Qt
from paper_link import paper_link
application = Qt.QApplication([])
top = paper_link()
top.start()
if hasattr(top, "flowgraph_started"):  # later versions' probes wait for this
    top.flowgraph_started.set()
top.show()
top.set_snr_db(25)
top.set_cfo(-0.3)
deadline = time.monotonic() + 60
while not (abs(top.cfo_label + 0.3) < 1e-3 and abs(top.snr_db_label - 25) < 1):
    assert time.monotonic() < deadline
    application.processEvents()
    time.sleep(0.02)
print("followed", flush=True)
os._exit(0)
"""
    assert "followed" in execute(compiled, "xvfb-run", "-a", sys.executable, "-c", script)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("xvfb-run"), reason="Xvfb is not installed")
def test_the_beam_example_closes_its_loop(compiled):
    script = """
import os, time
from PyQt5 import Qt
from beam_loop import beam_loop
application = Qt.QApplication([])
top = beam_loop()
top.start()
deadline = time.monotonic() + 60
while not top.trained.latest("snr_unbiased_db") > 15:
    assert time.monotonic() < deadline
    application.processEvents()
    time.sleep(0.02)
print("opened", flush=True)
os._exit(0)
"""
    assert "opened" in execute(compiled, "xvfb-run", "-a", sys.executable, "-c", script)
