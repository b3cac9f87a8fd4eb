# SPDX-License-Identifier: GPL-3.0-or-later
"""The live window, drawn off the screen."""

import os
import subprocess
import sys
import time

import numpy as np
import pytest
from gnuradio import blocks, gr, mmsync
from support import QPSK, run, stream

pytest.importorskip("pyqtgraph")


@pytest.fixture(autouse=True)
def offscreen(monkeypatch, tmp_path):
    monkeypatch.setenv("QT_QPA_PLATFORM", "offscreen")
    monkeypatch.setenv("XDG_RUNTIME_DIR", str(tmp_path))


def shown(samples, monitor, training=QPSK, **options):
    top, receiver = gr.top_block(), mmsync.synchronizer(training, len(samples), **options)
    for port, chain in enumerate(samples):
        top.connect(blocks.vector_source_c(chain), (receiver, port))
    top.msg_connect(receiver, "estimates", monitor, "estimates")
    top.msg_connect(receiver, "symbols", monitor, "symbols")
    top.run()
    monitor.widget.refresh()
    assert not monitor.widget.grab().isNull()
    return receiver, {name: pane._points.getData() for name, pane in monitor.widget.panes.items()}


def test_it_shows_the_records_values(rng):
    samples = stream(rng, range(100, 5000, 500), 5200, 20, cfo=0.01)[0]
    monitor = mmsync.monitor(title="a <b> & c")
    receiver, points = shown(samples, monitor, sample_rate=5e6, rx_array="ula:4")
    assert points["cfo"][0] == pytest.approx(np.arange(-0.9, 0.05, 0.1))
    assert points["cfo"][1] == pytest.approx(50, abs=1)
    assert points["snr"][1] == pytest.approx(10 * np.log10(receiver.latest("chain_snr_unbiased")))
    assert points["phase"][1] == pytest.approx(receiver.latest("relative_phase"))
    assert points["direction"][1][-1] == receiver.latest("arrival_deg")
    gains = np.abs(receiver.latest("response")).ravel()
    assert points["taps"][1] == pytest.approx(20 * np.log10(gains / gains.max()))
    assert "kHz" in monitor.widget.status.text()
    assert "a &lt;b&gt; &amp; c" in monitor.widget.status.text()


def test_a_precise_cfo_keeps_its_labels_clear_of_the_unit(rng):
    from pyqtgraph.Qt import QtCore, QtGui

    monitor = mmsync.monitor()
    shown(stream(rng, range(100, 5000, 500), 5200, 80, cfo=-0.00123456)[0], monitor)
    QtCore.QCoreApplication.processEvents()
    axis, picture = monitor.widget.panes["cfo"].plot.getAxis("left"), QtGui.QPicture()
    painter = QtGui.QPainter(picture)
    places, _, texts = zip(*axis.generateDrawSpecs(painter)[2], strict=True)
    painter.end()
    drawn, unit = list(map(float, texts)), axis.label.mapRectToParent(axis.label.boundingRect())
    assert min(place.left() for place in places) >= unit.right()
    assert len(set(drawn)) == len(drawn) >= 2
    assert drawn == pytest.approx([-0.00123456] * len(drawn), abs=1e-5)


def test_it_shows_the_newest_payload(rng):
    samples, monitor = stream(rng, [100, 900], 1500, 20, payload=300)[0], mmsync.monitor()
    points = shown(samples, monitor, payload=300)[1]["symbols"]
    newest = mmsync.process(samples, QPSK, payload=300)[-1]
    np.testing.assert_array_equal(points, [newest["symbols"].real, newest["symbols"].imag])
    assert f"EVM {newest['evm_db']:.1f} dB" in monitor.widget.status.text()


def test_it_shows_each_stream_and_where_the_errors_are():
    told = {"layout": "fft=32,cp=8,data=3:12,-9:-2", "payload": 12, "max_cfo": 0.01}
    link, monitor = mmsync.simulate(1, training="qpsk:64,tx=2", snr_db=25, **told), mmsync.monitor()
    points = shown(link.samples, monitor, link.training, **told)[1]
    (record,) = mmsync.process(link.samples, link.training, **told)
    errors = abs(record["symbols"] - link.truth[0].payload) ** 2
    for k, symbols in enumerate(record["symbols"]):
        assert points[f"stream {k}"][0] == pytest.approx(symbols.real.ravel(), abs=1e-5)
        x, y = monitor.widget.panes["subcarrier"]._curves[k].getData()
        assert list(x) == [*range(-9, -1), *range(3, 13)]
        assert y == pytest.approx(10 * np.log10(np.roll(errors[k].mean(axis=0), 8)), abs=0.01)
        y = monitor.widget.panes["block"]._curves[k].getData()[1]
        assert y == pytest.approx(10 * np.log10(errors[k].mean(axis=1)), abs=0.01)


@pytest.mark.slow
def test_a_window_that_nobody_draws_holds_nothing_up_and_counts_every_frame():
    link = mmsync.simulate(9000, chains=1, payload=0, gap=16, snr_db=20, clip_db=-3)
    monitor = mmsync.monitor()
    shown(link.samples, monitor, start=16, period=80)
    trace = monitor.widget.trace
    assert (trace.frames, trace.flags["saturated"]) == (9000, 9000)
    assert trace.records[-1]["start"] == link.truth[-1].start
    assert np.diff(trace.column("start"))[:-1].tolist() == [512 * 80] * 17


def test_the_frame_rate_and_a_stream_that_stops(monkeypatch):
    from gnuradio.mmsync.display.updates import Trace, Update

    trace, record = Trace(10), {"cfo": 0.0, "cfo_std": 0.0}
    for look in range(3):
        trace.add(Update(50, {}, [record | {"start": look, "time": look / 100}]))
    assert (trace.frame_rate, trace.silence) == (pytest.approx(5000), 0)
    later = time.monotonic() + 9
    monkeypatch.setattr(time, "monotonic", lambda: later)
    assert trace.silence > 8


def test_the_commands_window_gets_the_records(tmp_path):
    script = """
import time
from gnuradio import mmsync
from gnuradio.mmsync.display.process import MonitorWriter
link = mmsync.simulate(5)
window = MonitorWriter("test")
for _ in range(3):  # the window draws each batch before it asks for the next
    for record in mmsync.process(link.samples, link.training):
        window.write(record)
    while window._records.count and window.exit_code is None:
        time.sleep(0.01)
print(window.exit_code)
window.close()
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=90
    )
    assert (done.stdout, "Traceback" in done.stderr) == ("None\n", False)


def test_without_a_display_the_command_says_so():
    blind = {
        key: value for key, value in os.environ.items() if "DISPLAY" not in key and "QT_" not in key
    }
    assert (
        "DISPLAY"
        in run(
            "receive",
            "--zmq=tcp://127.0.0.1:1",
            "--training=qpsk",
            "--monitor",
            expect=2,
            env=blind,
        ).stderr
    )


def test_it_shares_a_window_with_gnu_radios_widgets():
    pytest.importorskip("PyQt5")
    script = (
        "from gnuradio import mmsync; monitor = mmsync.monitor()\n"
        "from PyQt5 import Qt; window = Qt.QWidget()\n"
        "Qt.QVBoxLayout(window).addWidget(monitor.widget)"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
