# SPDX-License-Identifier: GPL-3.0-or-later
"""Each block, in a running flowgraph."""

import numpy as np
import pmt
import pytest
from flowgraphs import five_blocks, play, rx_time, tag
from gnuradio import blocks, digital, gr, mmsync
from support import (
    QPSK,
    assert_same_records,
    column,
    noise,
    overlapping_combiner,
    stream,
    tone,
    wrap,
)


def test_300_frames_give_300_reports():
    options = {"beam_overlap": 0.85, "gap_jitter": 300, "seed": 1}
    source, link = mmsync.mimo_source(frames=300, **options), mmsync.simulate(300, **options)
    result = play(source, mmsync.synchronizer(source.training, 4, combiner=source.combiner))
    assert column(result.records, "start").tolist() == [truth.start for truth in link.truth]
    error = wrap(column(result.records, "cfo") - [truth.cfo for truth in link.truth])
    assert np.std(error / column(result.records, "cfo_std")) == pytest.approx(1, abs=0.12)
    assert result.samples.shape == (1, link.samples.shape[1])
    for truth in link.truth:
        payload = result.samples[0, truth.start + 64 : truth.start + 128]
        assert abs(np.angle(payload / truth.payload[:64])).max() < np.pi / 4


@pytest.mark.parametrize(
    ("impairments", "search"),
    [
        ({}, {}),
        ({"delay_spread": 1, "chain_noise_db": [0, 0, 5, 10]}, {"period": 512}),
        ({"interferer_db": 20}, {"start": 256, "period": 512}),
        ({"snr_db": 25, "phase_noise": 0.03, "dc_offset_db": 20, "image_db": -20}, {}),
        ({"snr_db": 20, "tone_db": 20, "chain_delay": (0, 0, 20, 0)}, {}),
    ],
)
def test_the_five_blocks_equal_the_synchronizer(impairments, search):
    link = mmsync.simulate(30, beam_overlap=0.8, **impairments)
    tags = [rx_time(0, 100, 0.25), tag(0, "rx_rate", pmt.from_double(1e6))]
    five = play(link.samples, *five_blocks(QPSK, 4, link.combiner, **search), tags=tags)
    one = play(
        link.samples, mmsync.synchronizer(QPSK, 4, combiner=link.combiner, **search), tags=tags
    )
    assert len(one.records) == 30
    assert_same_records(five.records, one.records)
    np.testing.assert_allclose(five.samples, one.samples, atol=1e-5)
    ours, theirs = (sorted(result.tags[0]) for result in (five, one))
    assert [item[:2] for item in ours] == [item[:2] for item in theirs]
    np.testing.assert_allclose(
        *(np.hstack([item[2] for item in side]) for side in (ours, theirs)), atol=1e-6
    )


def test_mimo_source_plays_the_link_and_tells_the_truth():
    link, source = mmsync.simulate(5, seed=2), mmsync.mimo_source(frames=5, seed=2, sample_rate=1e6)
    result = play(source, chunk=100)
    np.testing.assert_array_equal(result.samples, link.samples)
    assert result.tagged("true_phase", 2) == (
        [t.start for t in link.truth],
        [t.phase[2] for t in link.truth],
    )
    assert result.tagged("rx_rate") == ([0], [1e6])

    source = mmsync.mimo_source(mmsync.Link(chains=1), frames=3)
    top = gr.top_block()
    store = blocks.message_debug()
    source.set_snr_db(3)
    source.set_cfo(0.25)
    top.connect(source, blocks.null_sink(8))
    top.msg_connect(source, "truth", store, "store")
    top.run()
    told = pmt.to_python(store.get_message(2))
    assert (told["start"], told["cfo"], told["snr_db"]) == pytest.approx((1280, 0.25, 3))


def test_whitener_whitens_and_its_combiner_can_change_while_it_runs(rng):
    first, second = overlapping_combiner(rng), overlapping_combiner(rng)
    samples, block = noise(rng, 4, 4000).astype(np.complex64), mmsync.whitener(first)
    work = block._work

    def switch_halfway(inputs, outputs):
        if block.nitems_read(0) >= 2000:
            block.set_combiner(second)
        return work(inputs, outputs)

    block._work = switch_halfway
    out = play(samples, block, chunk=100).samples
    for w, part in ((first, slice(2000)), (second, slice(2100, None))):
        np.testing.assert_allclose(
            np.linalg.cholesky(w.conj().T @ w) @ out[:, part], samples[:, part], atol=1e-4
        )


def test_each_stage_tags_once_a_port_and_describes_that_port(rng):
    samples, h, cfo = stream(rng, [100, 600], 1000, 30)
    result = play(samples, *five_blocks(QPSK, 4)[1:4])
    np.testing.assert_array_equal(result.samples, samples)
    for port in range(4):
        wanted = {
            "corr_start": (1, 0.01),
            "corr_est": (1, 0.01),
            "time_est": (0, 0.02),
            "cfo": (cfo, 1e-4),
            "phase_est": (np.angle(h[:, port]), 0.05),
            "amp_est": (1 / abs(h[:, port]), 0.005),
            "snr": (20 * np.log10(abs(h[:, port])), 1),
        }
        for key, (value, tolerance) in wanted.items():
            offsets, values = result.tagged(key, port)
            assert offsets == [100, 600]
            np.testing.assert_allclose(values, value, atol=tolerance, err_msg=key)


def test_corrector_keeps_the_chains_and_a_stock_block_scales_them(rng):
    samples, h, _ = stream(rng, [50], 200, 40)
    result = play(samples, *five_blocks(QPSK, 4, combine=False))
    np.testing.assert_allclose(result.samples[:, 50:114], np.outer(abs(h), QPSK), atol=4)
    np.testing.assert_array_equal(result.samples[:, :50], samples[:, :50])
    assert result.tagged("phase_est", 3) == ([50], [0.0])
    assert not [key for _, key, _ in result.tags[0] if key.startswith("mmsync")]

    top, sink = gr.top_block(), blocks.vector_sink_c()
    chain = five_blocks(QPSK, 1, combine=False)
    top.connect(
        blocks.vector_source_c(samples[0]), *chain, blocks.multiply_by_tag_value_cc("amp_est"), sink
    )
    top.run()
    np.testing.assert_allclose(sink.data()[50:114], QPSK, atol=0.1)


def test_blocks_work_from_tags_that_others_made(rng):
    samples, _, cfo = stream(rng, [50], 200, 30)
    tagged = play(
        samples, *five_blocks(QPSK, 4)[2:], tags=[tag(50, "corr_start", pmt.from_double(9))]
    )
    assert tagged.records[0]["cfo"] == pytest.approx(cfo[0], abs=1e-4)
    tags = [
        tag(10, key, pmt.from_double(v))
        for key, v in (("cfo", 0.1), ("phase_est", 1), ("amp_est", 0.5))
    ]
    turned = np.tile(2 * np.exp(1j) * np.roll(tone(0.1, 100), 10), (2, 1))
    np.testing.assert_allclose(
        play(turned, mmsync.corrector(2, combine=True), tags=tags).samples[0, 10:], 1, atol=1e-5
    )


def test_a_stock_costas_loop_takes_over_from_the_tags():
    link = mmsync.simulate(5, chains=1, payload=5000, snr_db=15, phase_noise=0.005)
    errors = []
    for loop in ([], [digital.costas_loop_cc(0.03, 4)]):
        top, sink = gr.top_block(), blocks.vector_sink_c()
        top.connect(
            blocks.vector_source_c(link.samples[0]), mmsync.synchronizer(QPSK, 1), *loop, sink
        )
        top.run()
        out = np.array(sink.data())
        turned = [np.angle(out[t.start + 64 :][:5000] / t.payload) for t in link.truth]
        errors.append(np.mean(np.abs(turned) > np.pi / 4))
    assert errors[0] > 0.3
    assert errors[1] < 1e-3


def test_settings_change_on_a_made_block(rng):
    samples = stream(rng, [100, 600], 1000, [0, 20], cfo=0.01)[0]
    block = mmsync.synchronizer(QPSK, 4)
    assert np.isnan(block.latest("cfo"))
    block.set_min_score(0.95)
    block.set_sample_rate(1e6)
    block.set_carrier(1e9)
    assert column(play(samples, block).records, "start").tolist() == [600]
    assert (block.latest("cfo_hz"), block.latest("cfo_ppm")) == pytest.approx((1e4, 10), rel=0.02)


@pytest.mark.parametrize("name", ["out.jsonl", "out.csv", "out.npz", "out.mat", "out.sigmf-meta"])
def test_report_sink_with_no_stream_output_and_a_second_run(rng, tmp_path, name):
    if annotates := name.endswith("meta"):
        pytest.importorskip("sigmf")
    source = blocks.vector_source_c(stream(rng, [0, 936], 1000, chains=1)[0][0])
    top = gr.top_block()
    block = mmsync.synchronizer(QPSK, 1)
    sink = mmsync.report_sink(tmp_path / name)
    top.connect(source, block)
    top.msg_connect(block, "estimates", sink, "estimates")
    for runs in (1, 1 if annotates else 2):  # an annotation is never repeated
        source.rewind()
        top.run()
        assert column(mmsync.read_report(tmp_path / name), "start").tolist() == [0, 936] * runs
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_recording_source_repeats_and_marks_the_seam(rng, tmp_path):
    samples = noise(rng, 1, 100).astype(np.complex64)
    np.savez(tmp_path / "x.npz", x=samples, fs=2e6)
    once = play(mmsync.recording_source(tmp_path / "x.npz"))
    np.testing.assert_array_equal(once.samples, samples)
    assert once.tagged("rx_rate") == ([0], [2e6])
    top, sink = gr.top_block(), blocks.vector_sink_c()
    top.connect(mmsync.recording_source(tmp_path / "x.npz", repeat=True), blocks.head(8, 250), sink)
    top.run()
    np.testing.assert_array_equal(sink.data(), np.resize(samples, 250))
    assert [t.offset for t in sink.tags() if str(t.key) == "mmsync_lost"] == [100, 200]


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: mmsync.whitener(np.ones((8, 2))), "singular"),
        (lambda: mmsync.whitener(np.eye(2, 8)), "transposed"),
        (lambda: mmsync.synchronizer(QPSK, 4, combiner=np.eye(8, 3)), "4 chains"),
        (lambda: mmsync.synchronizer([], 4), "empty"),
        (lambda: mmsync.cfo_estimator(np.zeros(64), 4), "all zeros"),
        (lambda: mmsync.parameter_tagger([], 4), "empty"),
        (lambda: mmsync.training_correlator(QPSK[:4], 4), "too short"),
        (lambda: mmsync.synchronizer(QPSK[:8], 8), "too short"),
        (lambda: mmsync.corrector(10**9), "1024"),
        pytest.param(
            lambda: mmsync.synchronizer("qpsk:1048576", 1024), "GiB", marks=pytest.mark.slow
        ),
        (lambda: mmsync.report_sink("out.xlsx"), "must end in"),
        (lambda: mmsync.mimo_source(realtime=True), "sample rate"),
    ],
)
def test_bad_arguments_fail_when_the_block_is_made(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


@pytest.mark.parametrize("sps", [2, 4])
def test_a_training_from_the_stock_modulator(rng, sps):
    def modulated(data, truncate):
        points = digital.constellation_qpsk().base()
        modulator = digital.generic_mod(points, False, sps, True, 0.35, False, False, truncate)
        return np.array(digital.modulate_vector_bc(modulator.to_basic_block(), list(data), [1]))

    preamble = rng.integers(256, size=24).tolist()
    sent = modulated(
        [x for _ in range(9) for x in [*preamble, *rng.integers(256, size=40).tolist()]], False
    )
    samples = (sent / np.std(sent) + 0.1 * noise(rng, len(sent)))[None]
    with pytest.warns(mmsync.SyncWarning, match="modulate_vector_bc.*truncate=True"):
        as_made = mmsync.process(samples, modulated(preamble, False), max_cfo=0.01)
    advised = mmsync.process(samples, modulated(preamble, True), max_cfo=0.01)
    assert min(column(as_made, "snr_unbiased_db")) < min(column(advised, "snr_unbiased_db"))
    assert len(advised) == 9
    assert np.median(column(advised, "snr_unbiased_db")) == pytest.approx(20, abs=0.7)


@pytest.mark.filterwarnings("ignore:the training is ambiguous")
def test_every_block_resamples_its_training(rng):
    given = mmsync.make_training("qpsk,sps=2")
    samples = stream(rng, [300], 900, 20, mmsync.make_training("qpsk,sps=3"), chains=1)[0]
    rates = {"training_rate": 2e6, "sample_rate": 3e6}
    stages = mmsync.training_correlator, mmsync.cfo_estimator, mmsync.parameter_tagger
    for chain in (
        [mmsync.synchronizer(given, 1, **rates)],
        [stage(given, 1, **rates) for stage in stages],
    ):
        (found,) = play(samples, *chain).records
        assert (found["start"], found["snr_unbiased_db"]) == pytest.approx((300, 20), abs=0.9)
    with pytest.warns(mmsync.SyncWarning, match="rate= after its name"):
        mmsync.parameter_tagger("80211a", 1, sample_rate=25e6)


@pytest.mark.parametrize("chunk", [None, 64])
def test_a_standard_fits_itself_to_the_rate_tag(rng, tmp_path, chunk):
    sent = mmsync.make_training("80211a,rate=50MHz")
    samples = stream(rng, [900, 4000], 6000, 20, sent, chains=1, cfo=1e-4)[0]
    np.savez(tmp_path / "x.npz", x=samples, fs=50e6)
    block = mmsync.synchronizer("80211a", 1, max_cfo=0.001)
    found = play(mmsync.recording_source(tmp_path / "x.npz"), block, chunk=chunk).records
    assert [(each["start"], each["length"]) for each in found] == [(900, 800), (4000, 800)]
    assert column(found, "snr_unbiased_db") == pytest.approx(20, abs=0.6)


def test_the_synchronizer_sends_each_payload_as_a_pdu():
    link = mmsync.simulate(5, chains=1, sps=2, payload=300, snr_db=15)
    trainings = {7: link.training, 8: mmsync.make_training("golay,sps=2")}
    top, store = gr.top_block(), blocks.message_debug()
    block = mmsync.synchronizer(trainings, 1, payload=300, sps=2)
    top.connect(blocks.vector_source_c(link.samples[0]), block)
    top.msg_connect(block, "symbols", store, "store")
    top.run()
    pdus = [pmt.to_python(store.get_message(k)) for k in range(store.num_messages())]
    records = mmsync.process(link.samples, trainings, payload=300, sps=2)
    assert [(meta["start"], meta["training"], meta["evm_db"]) for meta, _ in pdus] == [
        (record["start"], "7", record["evm_db"]) for record in records
    ]
    sent = [truth.payload for truth in link.truth]
    np.testing.assert_allclose([symbols for _, symbols in pdus], sent, atol=0.55)
    assert block.latest("evm_db") == records[-1]["evm_db"]
