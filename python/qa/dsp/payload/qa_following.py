# SPDX-License-Identifier: GPL-3.0-or-later
"""What happens within a burst: it is followed, or it is flagged."""

import warnings

import numpy as np
import pytest
from bursts import ECHOES, LEAD, Link, doppler_rate, fading, has_slipped, plain_loops, step, wrong
from gnuradio import mmsync
from support import QPSK, column, noise, symbols, tone

BARKER = np.array([1, 1, 1, 1, 1, -1, -1, 1, 1, -1, 1, -1, 1], complex)


def one_ray(training=QPSK, **options):
    return Link(training, **{"sps": 4, "rays": ECHOES[:1], "cfo": 2e-4, "ppm": 0} | options)


def error_db(heard, sent):
    return 10 * np.log10(np.mean(abs(np.subtract(heard, sent)) ** 2))


SITUATIONS = {
    "fading": one_ray(constellation="qam16", snr_db=26, payload=2000, mishap=fading(3, 2000)),
    "fading, qam64": one_ray(constellation="qam64", snr_db=32, mishap=fading(1, 2000)),
    "Doppler rate": one_ray(constellation="bpsk", snr_db=12, mishap=doppler_rate(2e-4)),
    "the gain falls": one_ray(constellation="qam16", snr_db=26, mishap=step(0.7)),
    "the gain rises": one_ray(constellation="qam64", snr_db=30, mishap=step(2)),
    "a new frequency": one_ray(snr_db=18, mishap=step(radians=0.05)),
    "a small jump in phase": one_ray(snr_db=18, mishap=step(np.exp(0.2j))),
    "a short word": one_ray(BARKER, snr_db=12),
    "fast phase noise": one_ray(snr_db=15, phase_noise=0.03),
}


@pytest.mark.parametrize("link", SITUATIONS.values(), ids=SITUATIONS)
def test_no_worse_than_plain_loops_and_not_flagged(rng, link):
    samples, sent, _ = link.bursts(rng, 4)
    records = link.receive(samples, max_cfo=0.01).values()
    assert [record["evm_db"] < 0 for record in records] == [True] * 4
    heard = column(records, "symbols")
    assert wrong(heard.ravel(), np.ravel(sent), link.constellation).mean() < 0.002
    plain = [plain_loops(link, burst, 0.04, 0.03) for burst in np.split(samples, 4, axis=1)]
    assert error_db(heard, sent) < error_db(plain, sent)


@pytest.mark.parametrize(("chains", "louder_db"), [(2, 3), (4, 20)])
def test_another_sender_that_starts_halfway_is_nulled(rng, chains, louder_db):
    link = Link(QPSK, snr_db=28, chains=chains, rays=ECHOES[:1])
    samples, sent, _ = link.bursts(rng, 4)
    for burst in np.split(samples, 4, axis=1):
        own = np.linalg.svd(burst, full_matrices=False)[0]
        other = (own[:, :1] + own[:, 1:2]) * np.sqrt(chains / 2) * 10 ** (louder_db / 20)
        burst[:, 1200:] += other * symbols(rng, link.period - 1200)
    records = link.receive(samples).values()
    assert column(records, "evm_db").max() < -20
    assert error_db(column(records, "symbols"), sent) < -20


@pytest.mark.parametrize("level", [1e3, 1e5])
def test_a_loud_burst_costs_only_the_symbols_under_it(rng, level):
    link = Link(QPSK, 600, snr_db=25)
    samples, sent, _ = link.bursts(rng, 3)
    first = link.period + 2 * (LEAD + 64 + 300)
    samples[0, first : first + 40] += level * noise(rng, 40)
    records = link.receive(samples)
    assert [r["flags"] for r in records.values()] == [[], ["payload-lost"], []]
    hit = records[1]
    assert np.isfinite(hit["symbols"]).all() and np.isfinite(hit["symbol_noise_var"]).all()
    errors = wrong(hit["symbols"], sent[1], "qpsk")
    assert not errors[:260].any() and not errors[360:].any()
    assert hit["symbol_noise_var"][errors].min() > 0.1


def test_no_sample_gives_a_nan(rng):
    link = Link(QPSK, 3000, snr_db=25, chains=2, rays=ECHOES[:1])
    samples = link.bursts(rng, 10)[0]
    for k, burst in enumerate(np.split(samples, 10, axis=1)):
        burst[k % 2, 400:] *= 10.0 ** (4 * k - 20) if k % 3 else tone(0.001, link.period - 400)
    with warnings.catch_warnings(action="ignore"):
        records = link.receive(samples).values()
    for name in ("symbols", "symbol_noise_var", "evm_db"):
        assert len(records) == 10 and np.isfinite(column(records, name)).all()


def test_padding_is_no_fault(rng):
    link = Link(QPSK, constellation="qam16", snr_db=22)
    link.content = lambda rng: np.r_[
        symbols(rng, 200) * 0.2**0.5, np.full(800, 0.9**0.5 * (1 + 1j))
    ]
    samples, sent, _ = link.bursts(rng, 4)
    records = link.receive(samples).values()
    assert [record["flags"] for record in records] == [[]] * 4
    assert error_db(column(records, "symbols"), sent) < -20


def test_a_burst_that_ends_early_keeps_its_symbols(rng):
    link = Link(QPSK, snr_db=20, content=lambda rng: symbols(rng, 30))
    samples, sent, least = link.bursts(rng, 8)
    with pytest.warns(mmsync.SyncWarning, match='8 of 8 payloads are lost.*payload="auto"'):
        records = link.receive(samples).values()
    assert [(r["flags"], r["evm_db"]) for r in records] == [(["payload-lost"], 0)] * 8
    assert error_db(column(records, "symbols")[:, :30], sent) < 10 * np.log10(least.mean()) + 1.5


MISHAPS = {
    "silence": lambda rest, rng: 0.03 * noise(rng, *rest.shape),
    "noise": lambda rest, rng: noise(rng, *rest.shape),
    "zeros": lambda rest, rng: 0,
    "a jump in phase": lambda rest, rng: rest * np.exp(0.9j),
}


@pytest.mark.parametrize(("constellation", "snr_db"), [("qpsk", 18), ("qam64", 30)])
@pytest.mark.parametrize("mishap", MISHAPS)
def test_a_burst_that_cannot_be_followed(rng, mishap, constellation, snr_db):
    link = Link(QPSK, constellation=constellation, snr_db=snr_db)
    samples = link.bursts(rng, 4)[0]
    for burst in np.split(samples, 4, axis=1):
        burst[:, 1500:] = MISHAPS[mishap](burst[:, 1500:], rng)
    with pytest.warns(mmsync.SyncWarning, match="4 of 4 payloads are lost"):
        records = link.receive(samples).values()
    assert [(r["flags"][-1], r["evm_db"]) for r in records] == [("payload-lost", 0)] * 4


@pytest.mark.parametrize(
    ("link", "told", "advice"),
    [
        ({"constellation": "qpsk"}, {"constellation": "qam16"}, "given points"),
        ({"constellation": "qam16"}, {"constellation": "qam64"}, "given points"),
        ({"constellation": "8psk"}, {"constellation": "qpsk"}, "given points"),
        ({"constellation": "qam64", "snr_db": 12}, {}, "SNR is too low"),
        ({"constellation": "qam16"}, {"payload": 1040}, "end early"),
        (
            {"content": lambda rng: np.fft.ifft(symbols(rng, 15, 64)).ravel() * 8, "payload": 960},
            {},
            "OFDM",
        ),
    ],
)
def test_where_the_decisions_mean_nothing_the_cause_is_named(rng, link, told, advice):
    link = Link(QPSK, **{"snr_db": 25} | link)
    with pytest.warns(mmsync.SyncWarning, match=advice):
        records = link.receive(link.bursts(rng, 4)[0], **told).values()
    assert column(records, "evm_db").tolist() == [0] * 4


def test_few_bursts_slip_at_3_db_and_those_are_flagged(rng):
    link = one_ray(QPSK[:40], payload=240, sps=2, snr_db=3, phase_noise=0)
    samples, sent, _ = link.bursts(rng, 100)
    records = link.receive(samples, max_cfo=0.01)
    slipped = [r for k, r in records.items() if has_slipped(r["symbols"], sent[k])]
    assert len(records) - len(slipped) >= 92
    assert sum(record["evm_db"] < 0 for record in slipped) <= 1
