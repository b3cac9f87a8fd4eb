# SPDX-License-Identifier: GPL-3.0-or-later
"""The channel by subcarrier: with long echoes, and with several transmit chains."""

import tracemalloc

import numpy as np
import pytest
from gnuradio import mmsync
from gnuradio.mmsync.dsp.estimation.priors.copies import Copies
from gnuradio.mmsync.dsp.summary.doppler import delay_doppler
from support import noise, symbols, tone

make = mmsync.make_training
CFO, BEFORE, FREQUENCIES = 2e-5, 700, np.fft.fftfreq(64)
INNER = abs(FREQUENCIES) < 0.45  # at the band's edge, a delay between samples has no one phase
WORD, WHOLE = make("qpsk:64"), make("qpsk:256")
DESIGNS = {
    "independent": make("qpsk:256,tx=4"),
    "covers": np.kron(np.kron([[1, 1], [1, -1]], [[1, 1], [1, -1]]), WORD),
    "shifts": np.array([np.roll(WHOLE, 64 * k) for k in range(4)]),
    "turns": np.kron(2 * np.eye(4), WORD),
    "interleaved": 32 * np.fft.ifft(WHOLE * (np.arange(256) % 4 == np.arange(4)[:, None])),
    "common preamble": np.c_[np.tile(WHOLE[128:], (4, 1)), make("qpsk:128,seed=3,tx=4")],
}


def rays(rng, chains, tx, powers, snr_db):
    gains = np.exp(2j * np.pi * rng.random((chains, tx, len(powers))))
    return gains * np.sqrt(np.array(powers) / np.sum(powers) / tx * 10 ** (snr_db / 10))


def heard(rng, training, gains, delays, preceded=False):
    """One burst with payload, in unit noise."""
    rows = np.atleast_2d(training)
    tx, length = rows.shape
    around = symbols(rng, tx, BEFORE) * preceded, symbols(rng, tx, length), np.zeros((tx, length))
    sent = np.hstack([around[0], rows, *around[1:]])
    response = gains @ np.exp(-2j * np.pi * np.outer(delays, np.fft.fftfreq(sent.shape[1])))
    signal = np.fft.ifft((response * np.fft.fft(sent)).sum(axis=1))
    return signal * tone(CFO, sent.shape[1]) + noise(rng, *signal.shape)


def truth(gains, delays, start=BEFORE):
    turns = np.exp(-2j * np.pi * np.outer(np.array(delays) + BEFORE - start, FREQUENCIES))
    return gains @ turns * np.exp(2j * np.pi * CFO * start)


def only_record(samples, training, **options):
    (record,) = mmsync.process(samples, training, max_cfo=1e-3, subcarriers=64, **options)
    return record


def errors(record, gains, delays):
    """The mean square, and the RMS in error bars."""
    error = abs(record["channel"] - truth(gains, delays, record["start"]))[..., INNER] ** 2
    return error.mean(), np.sqrt(np.mean(error / record["channel_std"][..., INNER] ** 2))


def spread(powers, delays):
    return np.sqrt(np.cov(delays, aweights=powers, ddof=0))


@pytest.mark.parametrize("looped", [False, True])
def test_conjugate_gradients_give_the_dense_posterior_mean(rng, looped):
    rows, x, used = noise(rng, 2, 48), noise(rng, 3, 48), 1.0 * (np.arange(48) > 5)
    copies, ratios = Copies(rows, -4, 11, looped), rng.random(16) * (rng.random(16) > 0.3)
    padded = np.pad(copies.mixing @ rows, [(0, 0), (0, 48 * (not looped))])
    columns = np.array([np.roll(row, d)[:48] * used for row in padded for d in range(-4, 12)]).T
    prior = np.diag(np.tile(ratios, 2))
    covariance = columns @ prior @ columns.conj().T + np.eye(48)
    dense = prior @ columns.conj().T @ np.linalg.solve(covariance, x.T)
    found = copies.posterior_mean(x, used, copies.energies(used), ratios, np.full(3, 1e-10))
    np.testing.assert_allclose(found.reshape(3, -1), dense.T, atol=1e-4)


@pytest.mark.parametrize(("snr_db", "gain_db", "preceded"), [(20, 2, False), (5, 6, True)])
def test_twelve_rays_over_a_thousand_samples(rng, snr_db, gain_db, preceded):
    training, powers = make("qpsk:4096"), np.logspace(0, -3, 12)
    delays = np.r_[0, np.sort(rng.uniform(0, 1000, 10)), 1000]
    gains = rays(rng, 2, 1, powers, snr_db)
    record = only_record(heard(rng, training, gains, delays, preceded), training)
    error, in_bars = errors(record, gains, delays)
    assert (record["start"], record["flags"]) == (BEFORE, [])
    assert record["snr_unbiased_db"] == pytest.approx(snr_db, abs=0.5)
    assert record["delay_spread"] == pytest.approx(spread(powers, delays), rel=0.1)
    assert error < 1001 / 4096 * 10 ** (-gain_db / 10)  # least squares has at least the first
    assert 1 / 1.5 < in_bars < 1.5


def test_an_echo_beyond_reach_is_flagged(rng):
    training, gains = make("qpsk:512"), rays(rng, 1, 1, [1, 0.1], 20)
    late, early = (heard(rng, training, gains, [0, delay]) for delay in (380, 120))
    assert only_record(late, training)["flags"] == ["far-echo"]
    assert only_record(early, training)["flags"] == []
    assert only_record(early, training, max_delay=40)["flags"] == ["far-echo"]
    with pytest.raises(ValueError, match="reaches only 256"):
        only_record(early, training, max_delay=300)
    with pytest.raises(ValueError, match="max_delay needs"):
        only_record(early, training, max_delay=10, taps=3)


@pytest.mark.parametrize(("delay", "options"), [(420, {}), (500, {"max_delay": 505})])
def test_a_looped_training_has_echoes_of_all_its_length(rng, delay, options):
    training = make("qpsk:512")
    sent = np.tile(10 * training + 3j * np.roll(training, delay), 4)
    records = mmsync.process(
        sent + noise(rng, len(sent)), training, max_cfo=1e-4, period=512, subcarriers=8, **options
    )
    assert [(each["start"], each["flags"]) for each in records] == [(512 * k, []) for k in range(4)]
    for each in records:
        assert each["mean_delay"] == pytest.approx(delay * 9 / 109, rel=0.05)
        assert each["snr_unbiased_db"] == pytest.approx(20.4, abs=0.6)


def test_a_training_that_has_lost_samples_is_no_echo(rng):
    training = make("qpsk:1024")
    samples = heard(rng, training, rays(rng, 2, 1, [1], 25), [0])
    spliced = np.delete(samples, slice(BEFORE + 500, BEFORE + 690), axis=1)
    assert "unsteady" in only_record(spliced, training)["flags"]


def test_a_late_chain_is_flagged_among_long_echoes(rng):
    training, gains = make("qpsk:1024"), rays(rng, 1, 1, [1, 0.3], 20)
    samples = np.vstack([heard(rng, training, gains, [late, late + 200]) for late in (0, 0, 90)])
    record = only_record(samples, training)
    assert record["flags"] == ["chain-delay"]
    assert record["chain_delay"] == pytest.approx([0, 0, 90], abs=0.1)


@pytest.mark.filterwarnings("ignore::gnuradio.mmsync.SyncWarning")
def test_a_chirp_with_a_prefix_and_long_echoes_is_one_frame(rng):
    chirp, size = make("zc:1021:250"), 4096
    sent = np.fft.fft(np.r_[np.zeros(1100), chirp[-255:], chirp], size)
    for _ in range(8):
        late = np.outer(np.r_[0, rng.uniform(0, 250, 11)], np.fft.fftfreq(size))
        response = rays(rng, 1, 1, np.logspace(0, -3, 12), 20)[0] @ np.exp(-2j * np.pi * late)
        found = mmsync.detect(np.fft.ifft(sent * response) + noise(rng, size), chirp, max_cfo=4e-4)
        assert found.start == pytest.approx([1355], abs=64)


def test_a_frame_starts_at_a_strong_path_far_before_the_strongest(rng):
    training = make("qpsk:1024")
    samples = heard(rng, training, rays(rng, 2, 1, [0.7, 1], 15), [0, 400])
    record = only_record(samples, training)
    assert (record["start"], record["mean_delay"]) == (BEFORE, pytest.approx(400 / 1.7, rel=0.03))


def test_many_frames_start_at_their_far_paths_in_less_memory_than_their_samples(rng):
    training, frames = make("qpsk:1024"), 1000
    sent = np.tile(np.r_[np.zeros(BEFORE), training, np.zeros(1024)], frames)
    samples = (4 * sent + 5 * np.roll(sent, 400) + noise(rng, len(sent))).astype(np.complex64)
    tracemalloc.start()
    found = mmsync.detect(samples, training, max_cfo=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert list(found.start) == list(range(BEFORE, len(sent), len(sent) // frames))
    assert peak < samples.nbytes


def test_chains_whose_strongest_paths_differ_are_not_out_of_step(rng):
    training, delays = make("qpsk:1024"), [0, 200, 390]
    gains = 5 * np.array([[1, 0.4, 0.3], [1, 0.2, 0.4j], [0.2, 1, 0.3]])[:, None]
    record = only_record(heard(rng, training, gains, delays), training)
    assert record["flags"] == []
    assert errors(record, gains, delays)[0] < 0.02


def test_the_error_bars_are_large_where_the_training_has_no_energy(rng):
    training, gains = make("qpsk:64,sps=4"), rays(rng, 1, 1, [1], 25)
    record = only_record(heard(rng, training, gains, [0]), training)
    share = record["channel_std"][0, 0] / abs(gains.item())
    assert share[abs(FREQUENCIES) < 0.1].max() < 0.05
    assert share[abs(FREQUENCIES) > 0.25].min() > 0.3


@pytest.mark.parametrize(("taps", "late"), [("auto", 0.3), (17, 0)])
def test_the_delays_moments_leave_out_noise_and_the_pulses_tails(rng, taps, late):
    one, two = (rays(rng, 4, 1, powers, 15) for powers in ([1], [1, 0.5]))
    lone, pair = (
        only_record(heard(rng, WHOLE, *each), WHOLE, taps=taps)
        for each in ((one, [late]), (two, [0, 4]))
    )
    assert (lone["mean_delay"], lone["delay_spread"]) == pytest.approx((late, 0), abs=0.2)
    assert (pair["mean_delay"], pair["delay_spread"]) == pytest.approx((4 / 3, 1.89), abs=0.15)


@pytest.mark.parametrize("design", DESIGNS)
def test_a_matrix_beats_least_squares_that_knows_the_rest(rng, design):
    training, delays, ours, plain = DESIGNS[design], [0, 2, 5], [], []
    copies = np.array([np.r_[np.zeros(d), row[: 256 - d]] for row in training for d in range(6)])
    for snr_db in (5, 15, 25):
        gains = rays(rng, 4, 4, [1, 0.3, 0.1], snr_db)
        samples = heard(rng, training, gains, delays)
        record = only_record(samples, training)
        assert (record["start"], record["tx"], record["flags"]) == (BEFORE, 4, [])
        assert np.shape(record["response"]) == (4, 4, record["taps"], 2)
        assert abs(record["cfo"] - CFO) < 4 * record["cfo_std"]
        own = (samples * tone(-CFO, samples.shape[1]))[:, BEFORE : BEFORE + 256]
        taps = (own @ np.linalg.pinv(copies)).reshape(4, 4, 6)
        plain.append(np.mean(abs(truth(taps, range(6)) - truth(gains, delays)) ** 2))
        ours.append(errors(record, gains, delays))
    assert np.mean(ours, axis=0)[0] < np.mean(plain)
    assert 1 / 1.5 < np.mean(ours, axis=0)[1] < 1.5


@pytest.mark.parametrize("design", DESIGNS)
def test_a_silent_chain(rng, design):
    gains, delays = rays(rng, 2, 4, [1, 0.3], 20), [0.3, 2.6]
    gains[:, 0] = 0
    record = only_record(heard(rng, DESIGNS[design], gains, delays), DESIGNS[design])
    assert (record["start"], record["flags"]) == (BEFORE, [])
    assert errors(record, gains, delays)[1] < 1.5


def test_the_search_gathers_the_energy_of_all_rows(rng):
    training = DESIGNS["independent"]
    stream = np.hstack([heard(rng, training, rays(rng, 4, 4, [1], -11), [0]) for _ in range(20)])
    together, first = (mmsync.detect(stream, t, max_cfo=1e-3) for t in (training, training[0]))
    assert len(together) >= 19 > 2 * len(first)
    assert set(together.start % (stream.shape[1] // 20)) == {BEFORE}


def test_shifts_in_a_loop_leave_the_chains_order_unknown(rng):
    sent = 10 * noise(rng, 4, 4) @ np.tile(DESIGNS["shifts"], 5)
    records = mmsync.process(sent + noise(rng, *sent.shape), DESIGNS["shifts"], max_cfo=1e-3)
    assert {tuple(each["flags"]) for each in records[1:-1]} == {("alias",)}


def test_rows_that_cannot_be_told_apart(rng):
    with pytest.raises(ValueError, match="row 2 is a copy or a mix"):
        mmsync.detect(noise(rng, 999), [WHOLE, WHOLE[::-1], WHOLE - 2j * WHOLE[::-1]])
    with pytest.raises(ValueError, match="row 1 is all zeros"):
        mmsync.detect(noise(rng, 999), [WHOLE, 0 * WHOLE])
    with pytest.warns(mmsync.SyncWarning, match="resemble each other 2 sample"):
        mmsync.detect(noise(rng, 999), [WHOLE, np.roll(WHOLE, 2)], max_cfo=1e-3)
    with pytest.raises(ValueError, match="2 rows send as many streams, but 1 chain"):
        mmsync.process(noise(rng, 999), "qpsk:64,tx=2", payload=10)


def test_named_rows_and_a_files(tmp_path):
    np.testing.assert_allclose(make("qpsk:64,tx=3")[0], WORD)
    np.testing.assert_allclose(make("zc:63,tx=3")[2], np.roll(make("zc:63"), 42))
    np.save(tmp_path / "sent.npy", rows := DESIGNS["turns"] * [[1], [3], [1], [1]])
    found = mmsync.read_training(f"{tmp_path / 'sent.npy'},tx=2")
    np.testing.assert_allclose(found, rows[:2] / np.sqrt(5))


def test_a_training_with_a_zero_after_each_sample_has_the_nearer_cfo(rng):
    training = np.kron(WORD, [1, 0])
    for _ in range(6):
        (record,) = mmsync.process(heard(rng, training, rays(rng, 2, 1, [1], 15), [0]), training)
        assert record["cfo"] == pytest.approx(CFO, abs=5e-4)


@pytest.mark.parametrize("options", [{"radio": "typical"}, {"sps": 2, "delay_spread": 2}])
def test_the_simulator_sends_a_row_on_each_chain(options):
    link = mmsync.simulate(6, training="qpsk:256,tx=3", snr_db=20, cfo=1e-3, **options)
    records = mmsync.process(
        link.samples, link.training, combiner=link.combiner, max_cfo=2e-3, subcarriers=64
    )
    in_bars = []
    for record, true in zip(records, link.truth, strict=True):
        later = np.exp(2j * np.pi * (record["start"] - true.start) * (FREQUENCIES + true.cfo))
        in_bars.append(abs(record["channel"] - true.channel(64) * later) / record["channel_std"])
        assert record["snr_unbiased_db"] == pytest.approx(true.snr_db, abs=1.2)
    assert np.sqrt(np.mean(np.array(in_bars)[..., abs(FREQUENCIES) < 0.2] ** 2)) < 1.5


def test_the_delay_doppler_map_follows_each_path(rng):
    frames = np.delete(np.arange(32), [5, 20])
    taps = np.zeros((30, 1, 9), complex)
    taps[:, 0, 4], taps[:, 0, 7] = 1, 0.5 * np.exp(2j * np.pi * 0.25 * frames)
    taps *= np.exp(2j * np.pi * rng.random((30, 1, 1)))
    period, power = delay_doppler(100.0 * frames, taps)
    dopplers = np.fft.fftshift(np.fft.fftfreq(len(power)))
    assert (period, *dopplers[power[:, [4, 7]].argmax(axis=0)]) == pytest.approx((100, 0, 0.25))
    assert delay_doppler(np.cumsum(rng.uniform(100, 200, 30)), taps) is None


def test_a_payload_of_chirps_does_not_pass_for_echoes(rng):
    """Taps can imitate the last of them, if the others are left out as neighbours."""
    n = np.arange(128)
    up = np.exp(2j * np.pi * (n * n / 256 - n / 2))
    t = np.r_[np.tile(up, 8), np.roll(up, -8), np.roll(up, -16), np.tile(up.conj(), 3)[:288]]
    chirps = up[(n + rng.integers(0, 128, (12, 8, 1))) % 128].reshape(12, 1, -1)
    heard = 6 * np.pad(chirps[..., 64:], ((0, 0), (0, 0), (0, 608))) + noise(rng, 12, 1, len(t))
    assert np.median(mmsync.estimate(heard, t, taps="auto", noise="auto").snr_db) < -10
