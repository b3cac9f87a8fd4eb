# SPDX-License-Identifier: GPL-3.0-or-later
import numpy as np
import pmt
import pytest
from flowgraphs import tag
from gnuradio import blocks, digital, gr, mmsync
from scipy import special
from support import QPSK, gains, noise, overlapping_combiner, symbols, tone

AUTO = {"taps": "auto", "noise": "auto"}


def bursts(rng, count):
    """(count, 128): the training and 64 payload symbols, then the same with a CFO."""
    sent = np.hstack([np.tile(QPSK, (count, 1)), symbols(rng, count, 64)])
    return sent, tone(rng.uniform(-0.5, 0.5, count), 128)[:, None]


def test_correction_inverts_a_noiseless_link(rng):
    w = overlapping_combiner(rng)
    (sent,), (turn,) = bursts(rng, 1)
    r = w.conj().T @ noise(rng, 32, 1) * sent * turn
    estimate = mmsync.estimate(r[:, :64], QPSK, combiner=w)
    np.testing.assert_allclose(
        mmsync.correct(r, estimate, combiner=w), np.outer(estimate.amplitude, sent), atol=1e-6
    )
    np.testing.assert_allclose(mmsync.combine(r, estimate, combiner=w), sent, atol=1e-6)


def loss_db(error_rate, snr):
    """Against QPSK with everything known."""
    return 10 * np.log10(snr / (2 * special.erfcinv(2 * error_rate) ** 2))


def payload_error_rate(out, sent):
    return np.mean(
        [np.sign(part(out[:, 64:])) != np.sign(part(sent[:, 64:])) for part in (np.real, np.imag)]
    )


@pytest.mark.slow
def test_bit_error_rate_beside_a_receiver_that_knows_everything(rng):
    sent, turn = bursts(rng, 8000)
    r = gains(rng, 8000, 4, 2)[..., None] * sent[:, None] * turn + noise(rng, 8000, 4, 128)
    out = mmsync.combine(r, mmsync.estimate(r[..., :64], QPSK, **AUTO))
    snr = 4 * 10**0.2

    # The least loss from the training alone: phase errors at the Cramér-Rao bound.
    spread = np.sqrt((1 + 12 * (np.arange(64, 128) - 31.5) ** 2 / (64**2 - 1)) / (128 * snr))
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    rates = special.erfc(np.sqrt(snr) * np.sin(np.pi / 4 + np.outer(spread, nodes))) / 2
    least = loss_db(np.average(rates, axis=1, weights=weights).mean(), snr)
    assert least == pytest.approx(0.57, abs=0.01)
    assert loss_db(payload_error_rate(out, sent), snr) == pytest.approx(least, abs=0.1)

    top, sink = gr.top_block(), blocks.vector_sink_c()
    tags = [tag(128 * frame, "phase_est", pmt.from_double(0)) for frame in range(8000)]
    top.connect(
        blocks.vector_source_c(out.ravel(), tags=tags), digital.costas_loop_cc(0.015, 4), sink
    )
    top.run()
    assert loss_db(payload_error_rate(np.reshape(sink.data(), out.shape), sent), snr) < 0.5


def output_snr_db(out, sent):
    return -10 * np.log10(np.mean(abs(out - sent)[:, 8:100] ** 2))


@pytest.mark.parametrize(
    ("sigma", "delays"), [((1, 1, 3, 10), (0, 0, 0, 0)), ((1, 1, 1, 1), (0, 1, -1, 1))]
)
def test_combining_gains_on_unequal_and_misaligned_chains(rng, sigma, delays):
    sent, turn = bursts(rng, 400)
    chains = np.stack([np.roll(sent, delay, axis=1) for delay in delays], axis=1)
    r = 3 * np.exp(2j * np.pi * rng.random((400, 4, 1))) * chains * turn
    r += np.array(sigma)[:, None] * noise(rng, 400, 4, 128)
    estimate = mmsync.estimate(r[..., :64], QPSK, **AUTO)
    ideal = 10 * np.log10(np.sum(9 / np.square(sigma)))
    assert ideal - 0.6 < output_snr_db(mmsync.combine(r, estimate), sent) < ideal
    assert 10 * np.log10(estimate.combined_snr.mean()) == pytest.approx(ideal, abs=0.5)


def test_combining_nulls_a_jammer(rng):
    sent, turn = bursts(rng, 400)
    r = 3 * sent[:, None] * turn + noise(rng, 400, 4, 128)
    r += 30 * np.array([1, -1, 1, -1])[:, None] * noise(rng, 400, 1, 128)
    out = mmsync.combine(r, mmsync.estimate(r[..., :64], QPSK, **AUTO))
    assert output_snr_db(out, sent) > 10 * np.log10(36) - 0.8
