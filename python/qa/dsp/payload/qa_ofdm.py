# SPDX-License-Identifier: GPL-3.0-or-later
"""OFDM payloads and spatial streams, beside a linear receiver that knows the truth."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from bursts import POINTS, Link
from gnuradio import mmsync
from gnuradio.mmsync.dsp.payload.equaliser import mmse
from gnuradio.mmsync.dsp.payload.ofdm.noise import banded
from gnuradio.mmsync.dsp.training.names import Form
from gnuradio.mmsync.receiver.receiver import Receiver
from gnuradio.mmsync.receiver.settings import Settings
from ofdm_bursts import LEAD, OfdmLink, error_db, losses
from scipy.special import expit
from support import column, noise

DENSE = OfdmLink(constellation="qam16", snr_db=22, max_cfo=0.01)
QUICKLY = {"max_cfo": 0.012}


@pytest.mark.parametrize(
    ("size", "chains", "streams", "constellation", "snr_db", "has_pilots"),
    [
        (64, 1, 1, "qpsk", 10, False),
        (64, 4, 1, "qam64", 27, True),
        (64, 1, 1, "qam256", 34, True),
        (64, 4, 2, "qam16", 18, True),
        (1024, 1, 1, "qam64", 27, False),
        (1024, 4, 2, "qpsk", 10, True),
    ],
)
def test_within_half_a_db_of_the_truth(
    rng, size, chains, streams, constellation, snr_db, has_pilots
):
    blocks, count = (30, 8) if size == 64 else (10, 3)
    link = OfdmLink(size, blocks, constellation, snr_db, chains, streams, has_pilots, max_cfo=0.01)
    lost, held = losses(link, rng, count, **QUICKLY)
    assert len(lost) == count and lost.mean() < 0.5
    for record, burst in held:
        assert record["symbols"].shape == burst.sent.shape[streams == 1 :]
        assert np.mean(record["symbols"] / burst.sent) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(("sps", "constellation", "snr_db"), [(1, "qam16", 18), (2, "qam64", 27)])
def test_two_single_carrier_streams(rng, sps, constellation, snr_db):
    training = mmsync.make_training("qpsk:128,tx=2")
    link = Link(training, 600, sps, constellation, snr_db, chains=4, cfo=1e-3)
    samples, sent, least = link.bursts(rng, 5)
    records = link.receive(samples, **QUICKLY)
    errors = [error_db(records[k]["symbols"], sent[k]) for k in range(5)]
    assert np.mean(errors - 10 * np.log10(least)) < 0.5
    assert [each["flags"] for each in records.values()] == 5 * [[]]


@pytest.mark.parametrize("kind", [{"fft": 32, "cp": 8, "data": range(1, 13)}, {"block": 16}])
def test_each_stream_has_its_own_pilots_and_header(kind):
    values = [[[1], [-1]], [[1j], [1j]]]
    layout = mmsync.Layout(**kind, pilots=[0], pilot_values=values, header=2)
    # The rows take turns.
    training = np.kron(np.eye(2), mmsync.make_training("qpsk:300"))
    told = {"layout": layout, "constellation": "8psk", "max_cfo": 0.001}
    link = mmsync.simulate(1, training=training, payload=20, snr_db=35, delay=0.2, **told)
    shapes = []

    def reader(header):
        shapes.append(header.shape)
        return 20

    for payload in (reader, "auto"):
        (record,) = mmsync.process(link.samples, training, payload=payload, max_payload=40, **told)
        assert error_db(record["symbols"], link.truth[0].payload) < -22
        assert error_db(record["header"], link.truth[0].header) < -20
    assert shapes == [link.truth[0].header.shape]
    with pytest.raises(ValueError, match="pilot_values is for 2 streams, but the training has 3"):
        mmsync.process(link.samples, "qpsk:64,tx=3", payload=1, layout=layout)


@pytest.mark.parametrize("layout", [None, "fft=64,cp=16"])
def test_more_streams_than_chains(rng, layout):
    with pytest.raises(ValueError, match="3 rows send as many streams, but 2 chain"):
        mmsync.process(noise(rng, 2, 999), "qpsk:64,tx=3", payload=4, layout=layout)


def late_jammer(samples, blocks, rng):
    return samples + 3 * noise(rng, len(samples), 1) * noise(rng, len(blocks)) * (blocks > 0)


@pytest.mark.parametrize(
    "jammer",
    [{"jammer_db": 30}, {"jammer_db": 25, "jammed_band": (0.1, 0.16)}, {"mishap": late_jammer}],
)
def test_a_jammer_is_nulled(rng, jammer):
    lost, held = losses(replace(DENSE, chains=4, **jammer), rng, 4, **QUICKLY)
    assert len(lost) == 4 and lost.mean() < 0.5
    assert np.mean([error_db(record["symbols"], burst.sent) for record, burst in held]) < -19


def test_soft_bits_hold_in_a_fade(rng):
    link = replace(DENSE, snr_db=17, rays=((0, 1), (0.3, 0.9)))
    records, bursts = zip(*losses(link, rng, 12, **QUICKLY)[1], strict=True)
    variances = column(records, "symbol_noise_var")
    assert np.median(variances.max(axis=(1, 2)) / variances.min(axis=(1, 2))) > 30
    ratios = mmsync.soft_bits(column(records, "symbols"), variances, "qam16")
    sent = mmsync.soft_bits([each.sent[0] for each in bursts], 1e-3, "qam16") > 0
    assert np.sum((ratios > 0) != sent) == pytest.approx(expit(-abs(ratios)).sum(), rel=0.12)


def moving_echo(samples, blocks, rng):
    return samples + 0.4 * np.roll(samples, 2, axis=1) * np.exp(0.02j * blocks)


@pytest.mark.parametrize(
    "effect",
    [
        {"ppm": 400, "blocks": 400, "has_pilots": False},
        {"mishap": moving_echo, "blocks": 150, "constellation": "qpsk"},
        {"mishap": lambda y, t, rng: y * np.exp(1e-3j * t**2), "blocks": 150},
        {"mishap": lambda y, t, rng: y * np.exp(-t / 300 + 0.01j * t * np.c_[[0, 1]]), "chains": 2},
        {"mishap": lambda y, t, rng: y + 0.03 * y.conj()},
        {"phase_noise": 0.01, "has_pilots": False},
        {"level": 0.3, "snr_db": 32, "has_pilots": False},
        {"size": 2048, "blocks": 2, "training_length": 48, "rays": ((0, 1),), "phase_noise": 0},
    ],
    ids=["clock", "Doppler", "CFO ramp", "chains", "image", "phase noise", "level", "short word"],
)
def test_what_moves_is_followed(rng, effect):
    held = losses(replace(DENSE, **effect), rng, 3, **QUICKLY)[1]
    assert len(held) == 3
    assert max(error_db(record["symbols"], burst.sent) for record, burst in held) < -15


def test_any_length_and_constellation(rng):
    kinds = [(name, int(rng.integers(1, 40))) for name in POINTS]
    links = [replace(DENSE, constellation=c, blocks=n, snr_db=36, phase_noise=0) for c, n in kinds]
    samples = np.hstack([link.burst(rng).heard for link in links])
    told = {"layout": DENSE.layout, "payload": "auto", "constellation": "auto"}
    records = mmsync.process(samples, DENSE.training, **told, **QUICKLY)
    assert [(r["constellation"], r["payload"]) for r in records] == kinds
    assert [r["flags"] for r in records] == len(kinds) * [[]]


@pytest.mark.parametrize("gap", [0, 40, 256])
def test_auto_ends_at_the_next_training_and_at_the_streams_end(gap):
    told = {"layout": "fft=256,cp=32,data=-100:100", "max_cfo": 0.01}
    link = mmsync.simulate(4, training="qpsk:288", payload=5, gap=gap, chains=1, snr_db=20, **told)
    records = mmsync.process(link.samples, link.training, payload="auto", **told)
    assert list(column(records, "payload")) == 4 * [5]
    assert [r["flags"] for r in records] == [[], [], [], ["payload-cut"] * (gap == 0)]


def test_a_last_block_may_be_half_empty(rng):
    sent = rng.choice(POINTS["qam16"], (1, 5, 48))
    sent[0, -1, 20:] = 0
    samples = np.pad(DENSE.modulated(sent)[0], LEAD) + 0.03 * noise(rng, 2 * LEAD + 656)
    for payload in (5, "auto"):
        record = DENSE.receive(samples, payload=payload, **QUICKLY)[0]
        assert (record["payload"], record["flags"]) == (5, []) and record["evm_db"] < -29
        ratios = mmsync.soft_bits(record["symbols"], record["symbol_noise_var"], "qam16")
        assert np.array_equal(abs(ratios).min(axis=-1) > 1, sent[0] != 0)


def after(block, change):
    return lambda y, t, rng: np.where(t > block, change(y, t, rng), y)


@pytest.mark.parametrize(
    ("sent", "told", "cause"),
    [
        ({"mishap": after(20, lambda y, t, rng: 0 * y)}, {}, "end early"),
        ({"mishap": after(9, lambda y, t, rng: y + noise(rng, *y.shape) * (t < 12))}, {}, "breaks"),
        ({"mishap": after(9, lambda y, t, rng: y * np.exp(0.8j)), "has_pilots": False}, {}, "lost"),
        ({"constellation": "qam64"}, {"constellation": "qam16"}, "given points"),
        ({"constellation": "qpsk"}, {"constellation": "qam16"}, "given points"),
        ({"constellation": "bpsk"}, {"constellation": "qpsk"}, "lost"),
        ({"constellation": "qam64", "snr_db": 10}, {}, "SNR is too low"),
        ({}, {"layout": "fft=64,cp=8,data=-26:-1,1:26"}, "do not fit the layout"),
        (
            {},
            {"layout": "fft=64,cp=16,data=1:6,pilots=-21,-7,7,21,pilot_values=-1"},
            "pilot_values",
        ),
    ],
)
def test_a_lost_payload_is_flagged_with_its_cause(rng, sent, told, cause):
    link = replace(DENSE, **{"snr_db": 28} | sent)
    with pytest.warns(mmsync.SyncWarning, match=cause):
        records = link.receive(link.bursts(rng, 3)[0], **told, **QUICKLY).values()
    assert [(r["flags"], r["evm_db"]) for r in records] == 3 * [(["payload-lost"], 0)]


def test_subcarriers_that_slip_in_a_moving_fade_are_flagged(rng):
    def deep(y, t, rng):
        return y + 0.9 * np.roll(y, 2, axis=1) * np.exp(0.05j * t)

    link = replace(DENSE, mishap=deep, blocks=150, rays=((0, 1),))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        samples, bursts = link.bursts(rng, 4)
        records = link.receive(samples, **QUICKLY)
    assert len(records) == 4
    for k, record in records.items():
        excess = np.mean(abs(record["symbols"] - bursts[k].sent) ** 2 / record["symbol_noise_var"])
        assert excess < 2 or "payload-lost" in record["flags"]


def test_the_streams_end_cuts_a_payload(rng):
    burst = DENSE.burst(rng)
    last = DENSE.period - LEAD + 2
    assert DENSE.receive(burst.heard[:, :last], **QUICKLY)[0]["flags"] == []
    record = DENSE.receive(burst.heard[:, : last - 10 * 80], **QUICKLY)[0]
    assert (record["flags"], record["evm_db"]) == (["payload-cut"], 0)
    assert error_db(record["symbols"][:20], burst.sent[0, :20]) < -18
    assert not record["symbols"][20:].any() and record["symbol_noise_var"][20:].min() > 1e6


@pytest.mark.parametrize("scale", [1e-12, 1e12])
@pytest.mark.parametrize("chains", [[1], [1, 0], [1, 1]])
def test_noiseless_bursts_at_any_level_on_dead_and_equal_chains(rng, scale, chains):
    sent = rng.choice(POINTS["qam16"], (1, 30, 48))
    samples = scale * np.c_[chains] * np.pad(DENSE.modulated(sent)[0], LEAD)
    record = DENSE.receive(samples, **QUICKLY)[0]
    assert error_db(record["symbols"], sent) < -80 and record["flags"] == []
    assert 0 < record["symbol_noise_var"].min() <= record["symbol_noise_var"].max() < 1e-6


@pytest.mark.parametrize("payload", [30, "auto"])
def test_the_result_does_not_depend_on_the_chunks(rng, payload):
    links = [
        replace(DENSE, chains=2, blocks=n) for n in ((30, 30, 30) if payload == 30 else (3, 30, 11))
    ]
    samples = np.hstack([link.burst(rng).heard for link in links]).astype(np.complex64)
    settings = Settings(
        layout=DENSE.layout, payload=payload, max_payload=40, constellation="qam16", **QUICKLY
    )
    whole, cut = (
        list(Receiver([Form(DENSE.training)], 2, settings).records((each, ()) for each in parts))
        for parts in ([samples], np.array_split(samples, 60, axis=1))
    )
    assert len(whole) == 3
    for a, b in zip(whole, cut, strict=True):
        np.testing.assert_allclose(a["symbols"], b["symbols"], atol=1e-5)
        np.testing.assert_allclose(a["symbol_noise_var"], b["symbol_noise_var"], rtol=1e-4)


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"fft": 64, "block": 64}, "fft is for OFDM and block"),
        ({"fft": 64, "rotation": 1}, "and rotation"),
        ({"cp": 16}, "cp is an OFDM symbol's prefix"),
        ({"fft": 64, "cp": 65}, "cp must be"),
        ({"fft": 2**17}, "fft must be"),
        ({"fft": 64, "data": [32]}, "each of data"),
        ({"fft": 64, "data": range(-32, 10**12)}, "each of data"),
        ({"fft": 64, "pilots": [-33]}, "each of pilots"),
        ({"fft": 64, "data": [1, 7], "pilots": [7]}, "subcarrier 7 is in both"),
        ({"fft": 64, "pilots": [1, 7], "pilot_values": [1, 1, 1]}, "pilot_values must be"),
    ],
)
def test_a_layout_that_contradicts_itself(fields, words):
    with pytest.raises(ValueError, match=words):
        mmsync.Layout(**fields)


@pytest.mark.filterwarnings("ignore:no frame found")
def test_a_training_that_misses_the_subcarriers(rng):
    with pytest.warns(mmsync.SyncWarning, match="training has almost no power on"):
        mmsync.process(noise(rng, 999), "lte-pss", layout="fft=128,cp=9", payload=2, max_cfo=1e-3)


def test_the_equaliser_is_wieners_at_unit_gain(rng):
    response, root = noise(rng, 4, 2), noise(rng, 4, 6)
    sent = noise(rng, 2, 100_000)
    heard = response @ sent + root @ noise(rng, 6, 100_000)
    regression = np.linalg.lstsq(heard.T, sent.T, rcond=None)[0].T
    regression /= np.diag(regression @ response)[:, None]
    weights, variance = mmse(response[None, None], (root @ root.conj().T)[None, None])
    assert weights[0, 0] == pytest.approx(regression, abs=0.02)
    errors = np.mean(abs(weights[0, 0] @ heard - sent) ** 2, axis=1)
    assert variance[0, :, 0] == pytest.approx(errors, rel=0.02)


def test_the_noise_has_as_many_bands_as_it_needs(rng):
    levels = np.where((np.arange(64) >= 16) & (np.arange(64) < 24), 30.0, 1.0)
    scatter = (abs(noise(rng, 1, 64, 20)) ** 2).sum(axis=-1) * levels
    found = banded(scatter[..., None, None], np.full((1, 64), 20.0), np.arange(64)).ravel()
    assert found == pytest.approx(levels, rel=0.25) and len(set(found)) <= 5
