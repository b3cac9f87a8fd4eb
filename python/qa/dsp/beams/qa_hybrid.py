# SPDX-License-Identifier: GPL-3.0-or-later
"""Hybrid matrices, sweeps of several rows, and the whole link."""

import numpy as np
import pytest
from digital import digital_rate, rate_through
from gnuradio import mmsync
from support import noise

pytestmark = pytest.mark.filterwarnings("ignore:path .* is ambiguous")
FOUR = {"rx_chains": 4, "tx_chains": 4, "snr_db": 0}


@pytest.mark.parametrize(
    ("streams", "bits", "share"), [(2, None, 0.98), (2, 2, 0.95), (4, None, 0.95), (4, 2, 0.83)]
)
def test_the_share_of_the_digital_rate(streams, bits, share):
    shares = []
    for seed in range(6):
        h = mmsync.Link(seed=seed).channel.matrix
        link = mmsync.hybrid_beams(h, streams=streams, phase_bits=bits, **FOUR)
        assert link.spectral_efficiency == pytest.approx(
            rate_through(h, link.combiner, link.precoder)
        )
        assert link.spectral_efficiency == pytest.approx(np.log2(1 + link.stream_snr).sum())
        assert np.linalg.norm(link.precoder) == pytest.approx(1)
        for analog in (link.analog_precoder, link.analog_combiner):
            assert abs(analog) * 32**0.5 == pytest.approx(1)
            assert bits is None or (analog * 32**0.5) ** 4 == pytest.approx(1)
        shares.append(link.spectral_efficiency / digital_rate(h, streams))
    assert share < np.mean(shares) <= 1 + 1e-9


def test_a_stack_shares_its_phase_shifters():
    c = mmsync.Link(delay_spread=4, tx_antennas=16).channel
    turns = np.exp(-2j * np.pi * np.outer(np.fft.fftfreq(16), c.delays))
    h = (c.arrivals * c.gains * turns[:, None]) @ c.departures.conj().T
    link = mmsync.hybrid_beams(h, streams=2, **FOUR)
    assert (link.analog_precoder.shape, link.baseband_precoder.shape) == ((16, 4), (16, 4, 2))
    rates = [rate_through(*each) for each in zip(h, link.combiner, link.precoder, strict=True)]
    assert link.spectral_efficiency == pytest.approx(np.mean(rates))
    assert link.spectral_efficiency > 0.93 * np.mean([digital_rate(each, 2) for each in h])


@pytest.mark.parametrize("bits", [None, 1])
def test_one_path_gets_all_the_power_and_full_chains_lose_nothing(rng, bits):
    link = mmsync.hybrid_beams(np.ones((8, 4)), streams=3, phase_bits=bits, **FOUR)
    assert link.stream_snr == pytest.approx([32, 0, 0], abs=1e-3)
    h = noise(rng, 4, 4)
    link = mmsync.hybrid_beams(h, streams=4, phase_bits=bits, **FOUR)
    assert link.spectral_efficiency == pytest.approx(digital_rate(h, 4))


def test_mistakes_are_named():
    for channel, change, cause in [
        (np.eye(8), {"streams": 5}, "5 streams need as many rx_chains"),
        (np.eye(2), {}, "4 rx_chains need as many antennas"),
        (np.ones(8), {}, "its shape is"),
        (np.eye(8) * np.nan, {}, "NaN"),
        (np.eye(8), {"phase_bits": 0}, "phase_bits"),
    ]:
        with pytest.raises(ValueError, match=cause):
            mmsync.hybrid_beams(channel, **FOUR | {"streams": 2} | change)


def swept(link, frames):
    samples, truths = link.read(frames * link.period)
    r = [samples[:, t.start : t.start + link.training.shape[-1]] for t in truths]
    books = {"combiners": link.combiners, "precoders": link.precoders}
    return mmsync.train_beams(r, link.training, rx="ula:32", tx="ula:32", **books), truths[0].sweep


@pytest.mark.parametrize("options", [{}, {"delay_spread": 3}, {"sps": 2, "delay": 0.4}])
def test_four_rows_make_a_sweep_a_quarter_as_long(options):
    link = mmsync.Link(training="qpsk:256,tx=4", sweep=8, clusters=3, rays=1, snr_db=0, **options)
    assert link.precoders.shape == (8, 32, 4)
    found, true = swept(link, 8)
    assert found.flags == []
    assert found.departure == pytest.approx(true.departure, abs=0.02)
    assert abs(found.gain) == pytest.approx(abs(true.gain), rel=0.1)
    with pytest.raises(ValueError, match="needs as many precoders"):
        mmsync.train_beams(np.ones((8, 4, 256)), link.training, rx="ula:4")


def test_the_response_is_the_true_channels():
    link = mmsync.Link(training="qpsk:256", sweep=32, clusters=3, rays=1, delay_spread=5, cfo=0.3)
    found, c = swept(link, 32)[0], link.channel
    turns = np.exp(-2j * np.pi * np.outer(np.fft.fftfreq(16), c.delays))
    h, own = (c.arrivals * c.gains * turns[:, None]) @ c.departures.conj().T, found.response(16)
    assert np.linalg.norm(own * np.exp(1j * np.angle(np.vdot(own, h))) - h) < 0.05 * np.linalg.norm(
        h
    )


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in range(1, 6))]
)
def test_the_whole_link_carries_what_it_promises(seed):
    payload = {"layout": "fft=64,cp=16,data=-28:27", "payload": 20}
    link = mmsync.Link(
        training="qpsk:256,tx=2", sweep=24, dwell=99, clusters=4, rays=1, delay_spread=1,
        noise_var=2.0, cfo=0.002, seed=seed, **payload,
    )  # fmt: skip
    beams = mmsync.hybrid_beams(
        swept(link, 24)[0], streams=2, phase_bits=3, **FOUR | {"snr_db": -3}
    )
    link.steer(beams.analog_combiner, beams.precoder)
    link.read(6 * link.period + 100)
    samples, truths = link.read(3 * link.period)
    records = mmsync.process(
        samples, link.training, combiner=beams.analog_combiner, max_cfo=0.01, **payload
    )
    assert len(records) == 3
    for record, truth in zip(records, truths, strict=True):
        sent = truth.payload.reshape(record["symbols"].shape)
        evm = np.mean(abs(record["symbols"] - sent) ** 2, axis=(1, 2))
        evm *= 64 / 56  # the empty subcarriers' power has gone to the others
        assert -10 * np.log10(evm) == pytest.approx(10 * np.log10(beams.stream_snr), abs=0.7)
        assert np.log2(1 + 1 / evm).sum() == pytest.approx(beams.spectral_efficiency, rel=0.05)
        bits = mmsync.soft_bits(record["symbols"], record["symbol_noise_var"], "qpsk") > 0
        assert np.mean(bits != (mmsync.soft_bits(sent, 1, "qpsk") > 0)) < 2e-3
