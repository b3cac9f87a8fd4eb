# SPDX-License-Identifier: GPL-3.0-or-later
"""What a user hears when the receiver cannot keep up. No test here depends on a machine's speed."""

import re
import warnings

import numpy as np
import pytest
from gnuradio import blocks, gr, mmsync
from gnuradio.mmsync.dsp.settings import SearchSettings
from gnuradio.mmsync.receiver import pace
from gnuradio.mmsync.receiver.receiver import Receiver
from gnuradio.mmsync.receiver.settings import Settings
from support import QPSK, noise, run, stream


def told(load, seconds_at, stretches=3, **settings):
    """At 1 MS/s."""
    clock = pace.Pace(SearchSettings(**settings), seconds_at, lambda samples: (0, 1.0))
    return [text for _ in range(stretches) for text in clock.worked(2.0, round(2e6 / load), 1e6)]


def test_it_says_once_by_how_much_and_which_range_would_do():
    (text,) = told(8, lambda cfo: 16e-6 * cfo)
    assert "125 kS/s of 1 MS/s, and so takes 8 times" in text
    cfo, hertz = re.search(r"max_cfo (\S+) \(--max-cfo (\S+)kHz\)", text).groups()
    assert 0.4 < 16 * float(cfo) < 0.75
    assert float(hertz) == pytest.approx(1e3 * float(cfo))


@pytest.mark.parametrize(
    ("seconds_at", "remedy"),
    [(lambda cfo: 1e-8, "goes to the frames"), (lambda cfo: 2e-6, "No CFO range")],
)
def test_where_no_range_would_do(seconds_at, remedy):
    assert remedy in told(2, seconds_at)[0]


def test_it_is_silent_while_it_keeps_up_and_about_a_slow_start():
    assert told(0.95, lambda cfo: 1e-6) == told(2, lambda cfo: 1e-6, stretches=1) == []


@pytest.mark.parametrize("kind", ["synchronizer", "training_correlator"])
@pytest.mark.parametrize("live", [False, True])
def test_only_a_live_flowgraph_warns(rng, monkeypatch, kind, live):
    monkeypatch.setattr(pace, "_STRETCH", 0.0)
    top, block = gr.top_block(), getattr(mmsync, kind)(QPSK, 1, sample_rate=1e13)
    between = [blocks.throttle(8, 1e9)] * live + [blocks.copy(8)]
    top.connect(blocks.vector_source_c(noise(rng, 20000)), *between, block)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        top.run()
    assert ["falls behind" in str(each.message) for each in caught] == [True] * live


@pytest.mark.parametrize(
    ("snr_db", "payload", "given", "named"),
    [
        (15, 500, 0, "6"),
        (4, 500, 0, None),
        (7.5, 500, 0, "3"),
        (15, 4936, 0, None),
        (15, 500, 6, None),
    ],
)
def test_it_names_a_squelch_that_the_frames_would_pass(rng, snr_db, payload, given, named):
    samples = stream(rng, 300 + 5000 * np.arange(8), 40000, snr_db, chains=1, payload=payload)[0]
    receiver = Receiver(QPSK, 1, Settings(sample_rate=1e10, squelch=given))
    assert sum(len(each.found) for each in receiver.feed(samples)) == 8
    (text,) = receiver.worked(receiver.seconds_at(0.5) * 1e12, 10**12)
    assert re.findall(r"--squelch (\d)", text) == [named] * bool(named)


@pytest.mark.parametrize(("carrier", "flag"), [("2.4GHz", "--max-cfo 240kHz"), ("900GHz", None)])
def test_the_command_suggests_the_range_of_100_ppm(rng, carrier, flag):
    samples = noise(rng, 2000).astype(np.complex64).tobytes().decode("latin-1")
    flags = "--format=cf32", "--training=80211a,fft=64", "--rate=20MHz", f"--carrier={carrier}"
    said = run("estimate", "-", *flags, input=samples, encoding="latin-1").stderr
    assert flag in said if flag else "100 ppm" not in said
