# SPDX-License-Identifier: GPL-3.0-or-later
import numpy as np
import pytest
from gnuradio import mmsync
from gnuradio.mmsync.sim.link.arrays import AntennaArray
from gnuradio.mmsync.sim.link.channel import draw_channel
from support import QPSK, tone, wrap

IMPAIRED = {
    "sps": 2,
    "delay": 0.3,
    "clock_ppm": 300,
    "delay_spread": 1.5,
    "phase_noise": 0.01,
    "chain_noise_db": [0, 3, 6, 9],
    "dc_offset_db": 0,
    "interferer_db": 10,
    "fading": True,
    "gap_jitter": 50,
}


@pytest.mark.parametrize("beams", ["random", "quantised", "steered"])
@pytest.mark.parametrize(
    ("baseband", "antennas"), [("identity", 32), ("random", (4, 8)), ("svd", 32)]
)
def test_samples_follow_the_papers_equation(beams, baseband, antennas):
    link = mmsync.Link(
        snr_db=np.inf, cfo=0.013, beams=beams, baseband=baseband, rx_antennas=antennas, seed=5
    )
    samples, truths = link.read(3 * link.period)
    ends = link.front_end
    gain = ends.combiner.conj().T @ link.channel.matrix @ ends.precoder @ ends.spatial_filter
    sent = np.concatenate([np.r_[np.zeros(256), QPSK, truth.payload] for truth in truths])
    np.testing.assert_allclose(samples, np.outer(gain, sent * tone(0.013, len(sent))), atol=1e-4)
    white = np.linalg.solve(np.linalg.cholesky(link.combiner.conj().T @ link.combiner), gain)
    last = truths[-1]
    np.testing.assert_allclose(
        last.amplitude * np.exp(1j * last.phase), white * np.exp(2j * np.pi * 0.013 * last.start)
    )
    np.testing.assert_allclose(abs(ends.analog_combiner), 32**-0.5)
    if beams == "quantised":
        np.testing.assert_allclose(ends.analog_precoder**4, 32**-2, atol=1e-12)


def test_noise_is_gaussian_with_the_combiners_colour():
    link = mmsync.Link(gap=200_000, noise_var=0.3, beam_overlap=0.8)
    samples, w = link.read(200_000)[0], link.combiner
    assert abs(w[:, 0].conj() @ w[:, 1]) > 0.7
    np.testing.assert_allclose(np.cov(samples), 0.3 * w.conj().T @ w, atol=0.003)
    white = mmsync.whiten(samples, w) / np.sqrt(0.3)
    assert np.mean(abs(white) ** 2 > 6) == pytest.approx(np.exp(-6), rel=0.1)
    assert max(abs(np.mean(white**2)), abs(np.mean(white[:, 1:] * white[:, :-1].conj()))) < 0.005


def test_channel_power_follows_path_loss_and_steering_gains(rng):
    array = AntennaArray(16)
    powers = [
        np.mean(abs(draw_channel(rng, array, array, 3, 5, 0.1, 100).matrix) ** 2)
        for _ in range(1000)
    ]
    assert np.mean(powers) == pytest.approx(0.01, rel=0.05)

    def snr(beams):
        return np.mean(
            [mmsync.simulate(1, beams=beams, noise_var=1, seed=s).truth[0].snr for s in range(10)]
        )

    assert snr("steered") > 5 * snr("random")


def test_arrays_and_the_virtual_channel(rng):
    np.testing.assert_allclose(
        AntennaArray(4).steering(np.pi / 6), np.array([1, 1j, -1, -1j]) / 2, atol=1e-12
    )
    planar = AntennaArray((2, 4))
    np.testing.assert_allclose(
        planar.dictionary().conj().T @ planar.dictionary(), np.eye(8), atol=1e-12
    )
    channel = draw_channel(rng, planar, AntennaArray(8), 2, 3, 0.1)
    errors = []
    for oversampling in (2, 16):
        rx, gains, tx = channel.virtual(oversampling)
        assert np.count_nonzero(gains) <= 6
        errors.append(
            np.linalg.norm(rx @ gains @ tx.conj().T - channel.matrix)
            / np.linalg.norm(channel.matrix)
        )
    assert errors[1] < min(0.1, errors[0] / 3)


@pytest.mark.parametrize("options", [{}, IMPAIRED, {"gap": 0, "payload": 0, "sps": 4}])
def test_chunking_changes_no_sample(rng, options):
    whole, link = mmsync.simulate(6, seed=3, **options), mmsync.Link(frames=6, seed=3, **options)
    parts = [link.read(rng.choice([1, 50, 900])) for _ in range(100)]
    np.testing.assert_array_equal(np.hstack([samples for samples, _ in parts]), whole.samples)
    assert [t.start for _, truths in parts for t in truths] == [t.start for t in whole.truth]
    assert not np.array_equal(
        mmsync.simulate(6, seed=4, **options).samples[:, :200], whole.samples[:, :200]
    )


def test_carrier_phase_is_continuous_when_the_cfo_changes():
    link = mmsync.simulate(5, training=np.ones(8), payload=0, gap=0, snr_db=np.inf)
    steps = np.angle(link.samples[0, 1:] / link.samples[0, :-1]) / (2 * np.pi)
    np.testing.assert_allclose(
        wrap(steps - np.repeat([t.cfo for t in link.truth], 8)[:-1]), 0, atol=1e-6
    )


def test_delay_and_clock_drift_move_the_frames():
    link = mmsync.simulate(20, sps=2, delay=0.3, clock_ppm=200, snr_db=30)
    found = mmsync.detect(link.samples, link.training)
    wanted = (256 + 768 * np.arange(20)) * (1 + 200e-6) + 0.3
    np.testing.assert_allclose([t.start + t.timing for t in link.truth], wanted)
    np.testing.assert_allclose(found.start + found.timing, wanted, atol=0.1)  # 5% of a symbol


@pytest.mark.parametrize("sps", [1, 2])
def test_true_power_and_phase_under_delay_spread(sps):
    link = mmsync.simulate(
        1, training="qpsk:20000", delay_spread=2, sps=sps, snr_db=np.inf, cfo=0.2
    )
    truth = link.truth[0]
    white = mmsync.whiten(link.samples, link.combiner)[:, truth.start :][:, : len(link.training)]
    np.testing.assert_allclose(
        np.sqrt(np.mean(abs(white) ** 2, axis=1)), truth.amplitude, rtol=0.02
    )
    if sps == 1:
        np.testing.assert_allclose(
            mmsync.estimate(white, link.training, taps=65).phase, truth.phase, atol=1e-3
        )


def test_each_impairment_has_its_stated_level():
    def added(**impairment):
        plain, impaired = (
            mmsync.simulate(50, noise_var=2, **options) for options in ({}, impairment)
        )
        return mmsync.whiten(impaired.samples - plain.samples, plain.combiner)

    jammer = added(interferer_db=20)
    assert np.mean(abs(jammer) ** 2) == pytest.approx(200, rel=0.03)
    assert np.linalg.matrix_rank(np.cov(jammer), tol=1e-3) == 1
    link = mmsync.simulate(
        0, gap=100_000, noise_var=2, dc_offset_db=10, chain_noise_db=[0, 10, 0, -10]
    )
    np.testing.assert_allclose(abs(link.samples.mean(axis=1)) ** 2, 20, rtol=0.03)
    np.testing.assert_allclose(
        mmsync.whiten(link.samples, link.combiner).var(axis=1), [2, 20, 2, 0.2], rtol=0.03
    )
    carrier = mmsync.simulate(
        50, training=np.ones(500), payload=0, gap=0, snr_db=np.inf, cfo=0, phase_noise=0.02
    ).samples[0]
    assert np.angle(carrier[1:] / carrier[:-1]).std() == pytest.approx(0.02, rel=0.03)


@pytest.mark.parametrize(
    "options",
    [
        {"chains": 40},
        {"cfo": 2},
        {"beams": "wide"},
        {"chain_noise_db": [1]},
        {"snr_db": np.nan},
        {"gap": -1},
    ],
)
def test_bad_settings_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        mmsync.Link(**options)


def test_the_radios_faults():
    def made(**faults):
        options = {"chains": 2, "cfo": 0.01, "snr_db": 20, "gap": 4000} | faults
        return mmsync.simulate(3, **options).samples.astype(complex)

    clean, quiet = made(), {"snr_db": np.inf}
    n, noise_power = np.arange(clean.shape[1]), np.var(clean[:, :4000], axis=1)
    tone = (made(tone_db=10, tone_frequency=-0.2) - clean) * np.exp(0.4j * np.pi * n)
    np.testing.assert_allclose(abs(tone.mean(axis=1)) ** 2 / noise_power, 10, rtol=0.06)
    assert np.ptp(tone.real, axis=1).max() < 1e-5

    spectrum = abs(np.fft.fft(made(noise_bandwidth=1 / 3)[:, :4000] * np.hanning(4000))) ** 2
    assert spectrum[:, abs(np.fft.fftfreq(4000)) > 0.19].sum() < 1e-4 * spectrum.sum()
    np.testing.assert_allclose(spectrum.mean(axis=1) / 1500, noise_power, rtol=0.15)

    np.testing.assert_allclose(abs((made(image_db=-20) - clean) / clean), 0.1, rtol=1e-3)
    signal = made(**quiet)
    rails = abs(made(clip_db=-6).real).max(axis=1)
    np.testing.assert_allclose(rails, 10**-0.3 * abs(signal[:, 4000]), rtol=1e-5)
    turned = made(chain_cfo=[0, 0.003], **quiet)
    np.testing.assert_allclose(
        turned, signal * np.exp(2j * np.pi * np.outer([0, 0.003], n)), atol=1e-5
    )
    late = made(chain_delay=[0, 10], **quiet)
    np.testing.assert_allclose(late[0], signal[0], atol=1e-5)
    np.testing.assert_allclose(late[1, 10:], signal[1, :-10] * np.exp(0.2j * np.pi), atol=1e-5)
