# SPDX-License-Identifier: GPL-3.0-or-later
"""Faults that the model has no term for: a frame is right, or it says why not."""

import numpy as np
import pytest
from gnuradio import mmsync
from support import QPSK, column, noise, stream, symbols, tone, wrap

COUNT, PERIOD = 100, 500
STARTS = 300 + PERIOD * np.arange(COUNT)
N = np.arange(PERIOD * COUNT + 300)
INTO_FRAME = (N - 300) % PERIOD


def link(snr_db=20, chains=4):
    """The signal without noise, at one CFO and with chain k at k radians."""
    sent = np.where(INTO_FRAME < 64, QPSK[INTO_FRAME % 64], 0) * tone(0.003, len(N))
    return 10 ** (snr_db / 20) * np.exp(1j * np.arange(chains))[:, None] * sent


def received(rng, signal):
    return signal + noise(rng, *signal.shape)


def share(records, flag):
    return np.mean([flag in record["flags"] for record in records])


def clip(x, rail):
    return np.clip(x.real, -rail, rail) + 1j * np.clip(x.imag, -rail, rail)


@pytest.mark.parametrize(("snr_db", "chains"), [(0, 4), (20, 1), (40, 4)])
def test_clean_frames_are_seldom_flagged(rng, snr_db, chains):
    samples = stream(rng, 300 + 300 * np.arange(600), 181000, snr_db, chains=chains, payload=64)[0]
    records = mmsync.process(samples, QPSK)
    assert len(records) == 600
    assert np.mean([bool(record["flags"]) for record in records]) <= 0.01


FAULTS = {
    "gain step": lambda rng, x: received(rng, x * np.where(INTO_FRAME < 40, 1, 2)),
    "small gain step": lambda rng, x: received(rng, x * np.where(INTO_FRAME < 20, 1, 1.2)),
    "AGC step": lambda rng, x: (
        received(rng, x) * np.where((INTO_FRAME - 30) % PERIOD < 200, 0.5, 1)
    ),
    "phase step": lambda rng, x: received(rng, x * np.where(INTO_FRAME < 32, 1, np.exp(0.3j))),
    "settling": lambda rng, x: received(rng, x * (1 - np.exp(-(INTO_FRAME + 1) / 10))),
    "chirp": lambda rng, x: received(rng, x * np.exp(4e-4j * (INTO_FRAME % 64 - 31.5) ** 2)),
    "collision": lambda rng, x: received(
        rng, x + 5 * noise(rng, len(N)) * (abs(INTO_FRAME - 50) < 10)
    ),
    "dropout": lambda rng, x: received(rng, x) * (abs(INTO_FRAME - 30) > 3),
    "compression": lambda rng, x: 8 * np.tanh(received(rng, x).view(float) / 8).view(complex),
    "one chain's step": lambda rng, x: received(
        rng, x * np.exp(1j * np.outer([0, 0, 0, 1], INTO_FRAME > 32))
    ),
}


@pytest.mark.filterwarnings("ignore:the chains differ in CFO")
@pytest.mark.parametrize("fault", FAULTS)
def test_a_wrong_frame_is_flagged(rng, fault):
    records = mmsync.process(FAULTS[fault](rng, link()), QPSK)
    assert len(records) == COUNT
    wrong = abs(wrap(column(records, "cfo") - 0.003)) > 4 * column(records, "cfo_std")
    wrong |= abs(column(records, "snr_unbiased_db") - 20) > 3
    assert np.mean(wrong & [not record["flags"] for record in records]) <= 0.05


def test_a_clipped_chain_does_not_outvote_a_clean_one(rng):
    samples = received(rng, link(chains=2))
    samples[0] = clip(100 * samples[0], 1)
    records = mmsync.process(samples, QPSK)
    assert share(records, "saturated") == 1
    assert (abs(column(records, "cfo") - 0.003) < 4 * column(records, "cfo_std")).all()
    assert np.median(column(records, "snr_unbiased_db")) == pytest.approx(20, abs=0.5)


@pytest.mark.parametrize("delay", [3, 10, -40])
def test_a_chain_out_of_step(rng, delay):
    signal = link()
    signal[1] = np.roll(signal[1], delay) * np.exp(2j * np.pi * 0.003 * delay)
    records = mmsync.process(received(rng, signal), QPSK)
    assert share(records, "chain-delay") > 0.95
    assert np.median(column(records, "chain_delay"), axis=0) == pytest.approx(
        [0, delay, 0, 0], abs=0.1
    )
    assert np.median(column(records, "relative_phase")[:, 1]) == pytest.approx(1, abs=0.02)


def test_chains_hundreds_of_samples_apart(rng):
    signal = link(chains=2)
    signal[1] = np.roll(signal[1], 180)
    with pytest.warns(mmsync.SyncWarning, match=r"chain\(s\) 1 seem to be 180 samples late"):
        mmsync.process(received(rng, signal), QPSK)


@pytest.mark.parametrize("cfo", [0.006, 0.1])
def test_chains_with_separate_oscillators(rng, cfo):
    signal = link()
    signal[3] *= tone(cfo - 0.003, len(N))
    with pytest.warns(mmsync.SyncWarning, match="differ in CFO") as caught:
        records = mmsync.process(received(rng, signal), QPSK)
    assert share(records, "chain-cfo") > 0.95
    named = str(caught[0].message).split("have ")[1].removesuffix(" cycles per sample")
    assert [float(x) for x in named.split(",")] == pytest.approx([0.003] * 3 + [cfo], abs=1e-4)


def test_a_wrong_training_shows_against_the_quiet_samples(rng):
    error = 1 + 0.2 * noise(rng, 64)
    records = mmsync.process(received(rng, link(30) * error[INTO_FRAME % 64]), QPSK)
    assert share(records, "distorted") > 0.95
    assert np.median(column(records, "idle_snr_db")) == pytest.approx(30, abs=1)
    assert np.median(column(records, "snr_unbiased_db")) < 20


@pytest.mark.parametrize(("floor_db", "flags"), [(-30, []), (-23, []), (-15, ["distorted"])])
def test_an_error_floor_is_reported_and_only_a_high_one_is_flagged(rng, floor_db, flags):
    sent = link(40, chains=2) * (1 + 10 ** (floor_db / 20) * noise(rng, len(N)))
    records = mmsync.process(received(rng, sent), QPSK)
    assert np.median(column(records, "distortion_db")) == pytest.approx(floor_db, abs=0.7)
    assert np.mean([record["flags"] == flags for record in records]) > 0.95


def test_a_stream_that_never_pauses_has_no_idle_snr(rng):
    sent = np.where(INTO_FRAME < 64, QPSK[INTO_FRAME % 64], symbols(rng, len(N)))
    records = mmsync.process(received(rng, np.array([sent, sent])), QPSK)
    assert len(records) > 90
    assert sum("idle_snr_db" in r or "distortion_db" in r for r in records) <= 2


def test_chains_that_only_jitter_do_not_differ_in_cfo(rng):
    jitter = 0.004 * rng.standard_normal((4, len(N))).cumsum(axis=1)
    assert (
        share(mmsync.process(received(rng, link(35) * np.exp(1j * jitter)), QPSK), "chain-cfo")
        < 0.05
    )


@pytest.mark.filterwarnings("ignore:the chains differ in CFO")
def test_a_small_difference_in_cfo_shows_over_the_stream(rng):
    signal = link()
    signal[3] *= tone(4e-4, len(N))
    assert share(mmsync.process(received(rng, signal), QPSK)[10:], "chain-cfo") > 0.95


def test_a_phase_that_settles_in_every_frame(rng):
    samples = received(rng, link(30) * np.exp(0.5j * np.exp(-INTO_FRAME / 25)))
    records = mmsync.process(samples, QPSK)[8:]
    assert np.median(abs(column(records, "cfo") - 0.003) / column(records, "cfo_std")) > 3
    assert share(records, "unsteady") > 0.95


@pytest.mark.parametrize("late", [0.3, 1])
def test_a_late_q_rail_is_named(rng, late):
    signal = link(25, chains=1)
    spectrum = np.fft.rfft(signal.imag) * np.exp(-2j * np.pi * late * np.fft.rfftfreq(len(N)))
    records = mmsync.process(received(rng, signal.real + 1j * np.fft.irfft(spectrum)), QPSK)
    assert share(records, "iq-skew") > 0.9


def test_one_swapped_chain_is_named_and_read_right(rng):
    samples = received(rng, link(chains=3))
    samples[2] = samples[2].imag + 1j * samples[2].real
    with pytest.warns(mmsync.SyncWarning, match=r"only chain\(s\) 2 have") as caught:
        records = mmsync.process(samples, QPSK)
    assert not any("swap_iq" in str(warning.message) for warning in caught)
    assert all(record["flags"] == ["swapped-iq"] for record in records)
    assert column(records, "chain_snr_unbiased").mean(axis=0) == pytest.approx([100] * 3, rel=0.1)
    assert np.median(column(records, "idle_snr_db")) == pytest.approx(20, abs=0.5)


def test_a_likeness_in_the_payload_is_partial_but_a_weak_frame_is_not(rng):
    likeness = 0.8 * QPSK + 0.6 * symbols(rng, 64)
    burst = np.r_[np.zeros(300), QPSK, symbols(rng, 100), likeness, symbols(rng, 100)]
    sent = np.tile(np.r_[20 * burst, np.zeros(300), 2 * QPSK], 10)
    records = mmsync.process(sent + noise(rng, len(sent)), QPSK)
    assert [record["flags"] for record in records] == [[], ["partial"], []] * 10


def test_the_level_is_that_of_the_radios_own_chains():
    made = mmsync.simulate(3, beam_overlap=0.8, snr_db=20)
    records = mmsync.process(made.samples / 50, QPSK, combiner=made.combiner)
    assert len(records) == 3
    for record in records:
        heard = made.samples[:, record["start"] :][:, :64] / 50
        assert record["level_dbfs"] == pytest.approx(
            10 * np.log10(np.mean(abs(heard) ** 2, axis=1)), abs=1e-3
        )


@pytest.mark.parametrize(("chains", "snr_db", "sps"), [(1, 10, 1), (4, 30, 1), (2, 40, 2)])
def test_the_typical_radio_is_not_flagged(chains, snr_db, sps):
    made = mmsync.simulate(60, radio="typical", chains=chains, snr_db=snr_db, sps=sps, seed=chains)
    records = mmsync.process(made.samples, made.training, combiner=made.combiner)
    assert len(records) == 60
    assert np.mean([bool(record["flags"]) for record in records]) < 0.05
    assert np.median(column(records, "taps")) > 1


def test_a_payload_that_differs_from_the_training_only_in_part_is_partial(rng):
    t = symbols(rng, 320)
    likeness = np.r_[t[:290], symbols(rng, 30)]
    burst = np.r_[np.zeros(500), t, symbols(rng, 200), likeness, symbols(rng, 100)]
    sent = np.tile(30 * burst, 6)
    records = mmsync.process(sent + noise(rng, len(sent)), t, max_cfo=0.01)
    assert [record["flags"] for record in records] == [[], ["partial"]] * 6
    assert min(record["outliers"] for record in records[1::2]) > 15


def test_clicks_in_a_stream_that_never_pauses_are_not_partial(rng):
    sent = 20 * np.tile(np.r_[symbols(rng, 300), QPSK], 20)
    sent[5 * 364 + 310 :: 364] += 100
    records = mmsync.process(sent + noise(rng, len(sent)), QPSK)
    assert [record["flags"] for record in records if record["outliers"]] == [[]] * 15
