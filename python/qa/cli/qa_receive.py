# SPDX-License-Identifier: GPL-3.0-or-later
"""`receive`, on loopback and on stand-ins. Nothing here looks for a real radio."""

import os
import signal
import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import pmt
import pytest
import zmq
from flowgraphs import rx_time, tag
from gnuradio import blocks, gr, zeromq
from support import COMMAND, column, json_lines, run, stream

STARTS = [100, 970, 1500, 2936]
RECEIVE = ["receive", "--training", "qpsk", "--chains", "2", "--json"]


@pytest.fixture
def samples(rng):
    return stream(rng, STARTS, 3000, chains=2, cfo=0.01)[0]


@pytest.mark.parametrize("tagged", [True, False])
def test_zeromq_from_the_stock_push_sink(samples, tagged):
    tags = [
        rx_time(0, 50, 0.5),
        tag(0, "rx_rate", pmt.from_double(1e6)),
        tag(0, "rx_freq", pmt.from_double(1e9)),
    ]
    top, sink = gr.top_block(), zeromq.push_sink(8, 2, "tcp://127.0.0.1:*", 100, tagged)
    top.connect(blocks.vector_source_c(samples.T.ravel(), False, 2, tags), sink)
    top.start(256)
    done = run(*RECEIVE, "--zmq", sink.last_endpoint(), "--zmq-socket", "pull", "--samples", 3000)
    top.wait()
    records = json_lines(done.stdout)
    assert column(records, "start").tolist() == STARTS
    if tagged:
        np.testing.assert_allclose(column(records, "time"), 50.5 + np.array(STARTS) / 1e6)
        np.testing.assert_allclose(column(records, "cfo_ppm"), 10, rtol=0.1)


def publish(messages, *flags):
    """Runs the command against a publisher that waits for it to subscribe."""
    with zmq.Context() as context, context.socket(zmq.XPUB) as socket:
        address = f"tcp://127.0.0.1:{socket.bind_to_random_port('tcp://127.0.0.1')}"
        command = [*COMMAND, *RECEIVE, "--zmq", address, *flags]
        with subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
        ) as process:
            assert socket.poll(60_000)
            for message in messages:
                socket.send(message)
            out, err = process.communicate(timeout=60)
    return process.returncode, json_lines(out), err


def test_zeromq_notices_dropped_messages(samples):
    pieces = ((7, samples[:, :1000]), (5007, samples[:, 1000:]))
    messages = [
        struct.pack("<HBQQ", 0x5FF0, 1, offset, 0) + part.T.tobytes() for offset, part in pieces
    ]
    code, records, err = publish(messages, "--rate", "1e6", "--duration", "1")
    assert (code, column(records, "start").tolist()) == (0, [100, 1500, 2936])
    np.testing.assert_allclose(column(records, "time") * 1e6, [100, 5500, 6936])
    assert "lost samples" in err


def test_zeromq_stops_at_a_frame_count_and_at_a_wrong_vector_length(samples):
    code, records, _ = publish([samples.T.tobytes()], "--frames", "2")
    assert (code, len(records)) == (0, 2)
    code, _, err = publish([bytes(24)])
    assert code == 2
    assert "--chains" in err


def test_soapy_through_a_replay_driver(samples, tmp_path):
    pytest.importorskip("SoapySDR")
    source = Path(__file__).with_name("replay_driver.cc")
    subprocess.run(
        [
            "g++",
            "-std=c++17",
            "-Wall",
            "-Wextra",
            "-Werror",
            "-shared",
            "-fPIC",
            source,
            "-o",
            tmp_path / "replay.so",
            "-lSoapySDR",
        ],
        check=True,
    )
    samples.T.tofile(tmp_path / "x.cf32")
    # With its root moved, Soapy loads no installed module, and so none can search the network.
    env = os.environ | {"SOAPY_SDR_PLUGIN_PATH": str(tmp_path), "SOAPY_SDR_ROOT": str(tmp_path)}
    command = [*RECEIVE, "--rate", "1MHz", "--device", f"driver=replay,file={tmp_path}/x.cf32"]
    records = json_lines(run(*command, "--samples", 3000, env=env).stdout)
    assert column(records, "start").tolist() == [100, 1500, 2936]
    np.testing.assert_allclose(column(records, "time"), [5.0001, 6.0015, 6.002936])
    np.testing.assert_allclose(column(records, "cfo_ppm"), 10, rtol=0.1)
    assert "STREAM_ERROR" in run(*command, env=env, expect=1).stderr
    assert "has 2 chain(s)" in run(*command, "--chains", 3, env=env, expect=2).stderr


def test_uhd_through_a_stand_in(samples, tmp_path):
    samples.T.tofile(tmp_path / "x.cf32")
    script = """
import sys
from gnuradio import mmsync, uhd
from gnuradio.mmsync.cli.main import main
def stand_in(address, stream):
    assert (address, list(stream.channels)) == ("type=b200", [0, 1])
    usrp = mmsync.recording_source("x.cf32", 2, sample_rate=999e3)
    answers = dict(set_samp_rate=0, set_gain=0, get_num_mboards=1, get_samp_rate=999e3)
    for name, value in answers.items():
        assert hasattr(real, name)
        setattr(usrp, name, lambda *_, value=value: value)
    return usrp
real, uhd.usrp_source = uhd.usrp_source, stand_in
sys.exit(main())
"""
    flags = ["--device", "type=b200", "--rate", "1MHz", "--gain", "30", "--samples", "2000"]
    done = subprocess.run(
        [sys.executable, "-c", script, *RECEIVE, *flags],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=60,
    )
    records = json_lines(done.stdout)
    assert column(records, "start").tolist() == STARTS[:3], done.stderr
    np.testing.assert_allclose(column(records, "cfo_hz") / column(records, "cfo"), 999e3)


def test_zeromq_without_tags_says_what_it_cannot_see_and_takes_any_sample(samples):
    message = b"\xf0\x5f\x01\x3f" + samples.T.tobytes()[4:]  # 0.505, or the tags' magic number
    code, records, err = publish([message], "--samples", "3000")
    assert (code, column(records, "start").tolist()) == (0, STARTS)
    assert "Pass Tags" in err
    late = struct.pack("<HBQQ", 0x5FF0, 1, 10**6, 0) + samples.T.tobytes()
    assert "--rate" in publish([late], "--samples", "3000")[2]


def test_ctrl_c_reports_the_frame_in_the_look_ahead(samples):
    with zmq.Context() as context, context.socket(zmq.PUSH) as socket:
        address = f"tcp://127.0.0.1:{socket.bind_to_random_port('tcp://127.0.0.1')}"
        command = [*COMMAND, *RECEIVE, "--zmq", address, "--zmq-socket", "pull"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
            socket.send(samples.T.tobytes())
            early = "".join(process.stdout.readline() for _ in range(3))
            process.send_signal(signal.SIGINT)
            records = json_lines(early + process.stdout.read())
    assert (process.returncode, column(records, "start").tolist()) == (130, STARTS)
