# SPDX-License-Identifier: GPL-3.0-or-later
"""Tags that stock blocks made, or passed on."""

import numpy as np
import pmt
import pytest
from flowgraphs import tag
from gnuradio import analog, blocks, digital, filter, gr, mmsync
from scipy.signal import resample_poly
from support import QPSK, noise, tone

RADIO_RATE, CFO_HZ = 4e6, 3000


def radio(rng, sps, source_id=False):
    """One frame at 1 ms, on `sps` samples a symbol."""
    lead = round(1e-3 * RADIO_RATE / sps)
    sent = resample_poly(np.pad(QPSK, lead), sps, 1)
    samples = sent * tone(CFO_HZ / RADIO_RATE, len(sent)) + 0.01 * noise(rng, len(sent))
    source, rate = blocks.vector_source_c([]), tag(0, "rx_rate", pmt.from_double(RADIO_RATE))
    if source_id:
        rate.srcid = pmt.intern(source.symbol_name())
    source.set_data(samples, [rate])
    return source


def by(factor):
    return filter.fir_filter_ccf(factor, filter.firdes.low_pass(1, factor, 0.5, 0.1))


def received(*chain, top=None, **options):
    top, block = top or gr.top_block(), mmsync.synchronizer(QPSK, 1, **options)
    top.connect(*chain, block)
    top.run()
    assert block.error is None
    return block.latest


@pytest.mark.parametrize(
    ("sps", "between"),
    [
        (4, lambda: [by(4)]),
        (6, lambda: [by(2), mmsync.corrector(1), blocks.multiply_const_cc(2), by(3)]),
        (4, lambda: [filter.rational_resampler_ccf(3, 4), by(3)]),
        (1, lambda: [blocks.stream_to_vector(8, 4), blocks.vector_to_stream(8, 4)]),
    ],
)
def test_the_rate_is_followed_through_resamplers(rng, sps, between):
    latest = received(radio(rng, sps), *between())
    assert latest("cfo_hz") == pytest.approx(CFO_HZ, abs=300)
    assert latest("time") == pytest.approx(1e-3, abs=7e-5)  # the filters delay it


@pytest.mark.parametrize(
    "keep", [lambda: blocks.keep_m_in_n(8, 1, 4, 0), lambda: blocks.keep_one_in_n(8, 4)]
)
def test_a_rate_that_cannot_be_followed_is_left_out_unless_it_is_given(rng, keep):
    with pytest.warns(mmsync.SyncWarning, match="rx_rate.*sample_rate"):
        latest = received(radio(rng, 4), keep())
    assert latest("start") in (999, 1000)  # one keeps the first of four, and one the last
    assert np.isnan(latest("cfo_hz"))
    latest = received(radio(rng, 4), keep(), sample_rate=1e6)
    assert latest("cfo_hz") == pytest.approx(CFO_HZ, abs=300)


def test_the_tags_source_tells_which_of_two_branches_it_came_by(rng):
    top, mixer = gr.top_block(), blocks.multiply_cc()
    top.connect(radio(rng, 4, source_id=True), by(4), (mixer, 0))
    top.connect(analog.sig_source_c(1, analog.GR_CONST_WAVE, 0, 1), (mixer, 1))
    assert received(mixer, top=top)("cfo_hz") == pytest.approx(CFO_HZ, abs=300)


@pytest.mark.parametrize("mark_delay", [0, 1, 20])
def test_frames_that_corr_est_found(rng, mark_delay):
    samples = 0.1 * noise(rng, 3000)
    samples[1000:1064] += QPSK * tone(0.002, 64) * np.exp(0.7j)
    top, tagger, sink = gr.top_block(), mmsync.parameter_tagger(QPSK, 1), blocks.vector_sink_c()
    finder = digital.corr_est_cc(QPSK, 1, mark_delay, 0.7)
    stages = mmsync.cfo_estimator(QPSK, 1), tagger, mmsync.corrector(1)
    top.connect(blocks.vector_source_c(samples), finder, *stages, sink)
    top.run()
    (ours,) = mmsync.process(samples, QPSK)
    assert tagger.latest("start") == 1000 + 64  # corr_est_cc delays its output
    for name in ("cfo", "score", "timing", "phase", "snr_db"):
        assert tagger.latest(name) == pytest.approx(ours[name], abs=1e-4)
    assert abs(np.array(sink.data())[1064:1128] - QPSK).max() < 0.35
