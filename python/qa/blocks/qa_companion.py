# SPDX-License-Identifier: GPL-3.0-or-later
"""The block definitions and the example flowgraphs."""

import dataclasses
import inspect
import shutil
import sys

import numpy as np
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
    parameters = [each for each in definition["parameters"] if not each["id"].endswith("_note")]
    offered = {parameter["id"].removesuffix("_size") for parameter in parameters}
    assert offered - {"more_paths", "gui_hint"} == wanted
    assert all(f"{parameter['label']}: " in definition["documentation"] for parameter in parameters)
    assert definition["category"] == "[mmsync]"
    assert definition["asserts"]
    callbacks = {
        callback.split("(")[0] for callback in definition["templates"].get("callbacks", [])
    }
    assert callbacks == {method for method in dir(block) if method.startswith("set_")} - {
        "set_msg_handler"
    }


@pytest.mark.slow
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

    for typed, code in [
        ("80211a", "'80211a'"),
        ("[1, 1j] * 9", "[1, 1j] * 9"),
        ("qpsk:64", "'qpsk:64'"),
    ]:
        assert flowgraph(training=typed).returncode == 0
        assert f"training={code}," in (compiled / "plain.py").read_text()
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


def test_a_waveform_of_four_rows_gives_the_matrix(compiled):
    pytest.importorskip("sigmf")
    run("waveform", "sounding", "--training", "qpsk:256,tx=4", "--frames", "4", cwd=compiled)
    execute(compiled, sys.executable, "channel_matrix.py")
    gains = abs(mmsync.read_report(compiled / "channel.mat")[-1]["channel"][..., 0])
    sent = [[1, 0.3, 0, 0.1], [0.3, 1, 0.3, 0], [0, 0.3, 1, 0.3], [0.1, 0, 0.3, 1]]
    np.testing.assert_allclose(gains / gains[0, 0], sent, atol=0.02)


def test_stock_blocks_recover_the_sent_bits(compiled):
    execute(compiled, sys.executable, "stock_handoff.py")
    assert (
        compiled / "received.txt"
    ).read_text() == 80 * "Synchronised by gr-mmsync, decoded by stock blocks.\n"


def run_until(folder, example, condition, actions=""):
    if not shutil.which("xvfb-run"):
        pytest.skip("Xvfb is not installed")
    script = f"""
import os, time
from PyQt5 import Qt
import {example} as example
application = Qt.QApplication([])
top = example.{example}()
example.snippets_main_after_init(top)
top.start()
top.show()
{actions}
deadline, shown = time.monotonic() + 60, top.watch.widget.trace.records
while not (shown and {condition}):
    assert time.monotonic() < deadline
    application.processEvents()
    time.sleep(0.02)
print("reached", flush=True)
os._exit(0)
"""
    return "reached" in execute(folder, "xvfb-run", "-a", sys.executable, "-c", script)


def test_the_qt_example_follows_its_sliders(compiled):
    follows = "abs(shown[-1]['cfo_hz'] + 15e3) < 50 and abs(shown[-1]['snr_db'] - 25) < 1"
    assert run_until(compiled, "paper_link", follows, "top.set_snr_db(25); top.set_cfo_hz(-15e3)")


def test_text_crosses_a_link_of_stock_framing_and_a_stock_code(compiled):
    text = "".join(f"Packet {k:02} is s{'o' * (1 + 7 * k % 40)} long.\n" for k in range(20))
    is_whole = f"os.path.getsize('packets.txt') >= {len(text)}"
    assert run_until(
        compiled, "packet_link", f"{is_whole} and top.watch.widget.symbols is not None"
    )
    assert (compiled / "packets.txt").read_text() == text


@pytest.mark.slow
def test_text_crosses_two_ofdm_streams(compiled):
    line = (
        "Packet {:02}: its first half went over one stream, and this half over the other, both at "
        "once.\n"
    )
    text = "".join(map(line.format, range(40)))
    is_shown = "top.watch.widget.panes['subcarrier'].plot.scene()"
    is_whole = f"os.path.getsize('streams.txt') >= {len(text)}"
    assert run_until(
        compiled, "ofdm_streams", f"{is_whole} and {is_shown}", "top.pace.set_sample_rate(4e3)"
    )
    assert (compiled / "streams.txt").read_text().startswith(text)


@pytest.mark.slow
def test_the_beam_example_survives_a_blockage(compiled):
    is_on_a_spare = "(t := top.trainer.latest('track')) == t and t[0] > 0"
    assert run_until(
        compiled,
        "beam_loop",
        f"{is_on_a_spare} and 15 < top.trained.latest('snr_unbiased_db') < 24",
    )


def test_no_tab_is_blank_when_a_link_is_set():
    tabs = {}
    for parameter in DEFINITIONS["mimo_source"]["parameters"]:
        hidden = eval(parameter.get("hide", "'none'").strip("${} "), {"link": 1, "part": "part"})
        tabs.setdefault(parameter.get("category"), set()).add(hidden)
    assert all(shown != {"all"} for shown in tabs.values())
