# SPDX-License-Identifier: GPL-3.0-or-later
"""A payload's symbols: beside the best linear receiver, and beside GNU Radio's stock loops.

Writes payload.png.
"""

import tempfile
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pmt
from bursts import (
    ECHOES,
    LEAD,
    POINTS,
    Link,
    bit_errors,
    doppler_rate,
    fading,
    has_slipped,
    plain_loops,
    step,
)
from gnuradio import blocks, digital, filter, gr, mmsync, pdu
from gnuradio.mmsync.cli.figures.canvas import new_figure, save_figure
from measure import enlarged, heading, in_turn, row
from scipy.special import erfc

_TRAINING = mmsync.make_training("qpsk:64")
_SPS = 4
_TIMING_BANDWIDTHS = 0.03, 0.06, 0.1  # the stock loops get the best of these at each SNR
_LOOPS = (0.005, 0.003), (0.015, 0.01), (0.04, 0.03), (0.08, 0.1)  # the plain ones: phase, and AGC


def _loss_row(sps: float, constellation: str, snr_db: float, **options: Any) -> None:
    rng, losses, optimism, count = np.random.default_rng(0), [], [], 0
    for seed, payload in enumerate([1000, 1000, 1000, 2000, 4000]):
        training = mmsync.make_training("qpsk", 64, seed)
        link = Link(training, payload, sps, constellation, snr_db, **options)
        samples, sent, least = link.bursts(rng, 40)
        count += len(sent)
        for k, record in link.receive(samples).items():
            if record["evm_db"] < 0:
                error_db = 10 * np.log10(np.mean(np.abs(record["symbols"] - sent[k]) ** 2))
                losses.append(error_db - 10 * np.log10(least[k]))
                optimism.append(error_db - record["evm_db"])
    kind = ", ".join([f"{sps:g}", *["no aliasing"] * ("pulse" in options)])
    levels = (f"{x:+.2f}" for x in (np.mean(losses), np.quantile(losses, 0.95), np.mean(optimism)))
    row(constellation, snr_db, kind, link.chains, f"{count - len(losses)} of {count}", *levels)


def _situations() -> dict[str, Link]:
    link = Link(_TRAINING, 2000, _SPS, rays=ECHOES[:1], cfo=2e-4, ppm=0)
    dense = replace(link, constellation="qam16", snr_db=26)
    barker = np.array([1, 1, 1, 1, 1, -1, -1, 1, 1, -1, 1, -1, 1], complex)
    satellite = replace(link, constellation="bpsk", snr_db=12, mishap=doppler_rate(2e-4))
    weak = replace(link, training=_TRAINING[:40], payload=240, snr_db=3)
    return {
        "fading of ±3 dB every 2,000 symbols": replace(dense, mishap=fading(3, 2000)),
        "fading of ±6 dB every 500": replace(link, snr_db=20, mishap=fading(6, 500)),
        "the gain falls by 3 dB": replace(dense, mishap=step(0.7)),
        "the gain falls by 6 dB": replace(link, snr_db=13, mishap=step(0.5)),
        "a Doppler rate of 2e-4 radians a symbol squared": satellite,
        "the frequency steps by 0.05 radians a symbol": replace(
            link, snr_db=15, mishap=step(1, 0.05)
        ),
        "the phase jumps by 12°": replace(link, snr_db=15, mishap=step(np.exp(0.2j))),
        "the phase jumps by 20°": replace(link, snr_db=15, mishap=step(np.exp(0.35j))),
        "the phase jumps by 60°": replace(link, snr_db=15, mishap=step(np.exp(1.05j))),
        "phase noise of 0.03 radians a symbol": replace(link, snr_db=12, phase_noise=0.03),
        "a Barker word of 13": replace(link, training=barker, payload=1000, snr_db=12),
        "a word of 40, and 240 symbols": weak,
        "a word of 64, and 2,000 symbols": replace(link, snr_db=3),
    }


def _situation_row(name: str, link: Link, count: int = 100) -> None:
    samples, sent, _ = link.bursts(np.random.default_rng(0), count)
    with warnings.catch_warnings(action="ignore"):
        records = link.receive(samples, max_cfo=0.005)
    bursts, sent = np.split(samples, count, axis=1), [sent[k] for k in records]

    def judged(heard: list[np.ndarray]) -> tuple[float, np.ndarray]:
        errors = np.mean(np.abs(np.subtract(heard, sent)) ** 2, axis=1)
        return 10 * np.log10(np.median(errors)), np.array(list(map(has_slipped, heard, sent)))

    error, slipped = judged([record["symbols"] for record in records.values()])
    plain = [judged([plain_loops(link, bursts[k], *each) for k in records]) for each in _LOOPS]
    plain_error, plain_slipped = min(plain, key=lambda each: (each[1].sum(), each[0]))
    lost = np.array(["payload-lost" in record["flags"] for record in records.values()])
    flags = np.sum(lost & ~slipped), np.sum(slipped & ~lost)
    errors = f"{error:.1f}", f"{plain_error:.1f}"
    row(
        name,
        f"{link.constellation}, {link.snr_db}",
        len(records),
        *errors,
        slipped.sum(),
        plain_slipped.sum(),
        *flags,
    )


def _found_row(snr_db: float, count: int = 500) -> None:
    rng = np.random.default_rng(0)
    kinds = [(rng.choice(list(POINTS)[:5]), rng.integers(100, 1201)) for _ in range(count)]
    contents = (rng.choice(POINTS[name], size) for name, size in kinds)
    link = Link(_TRAINING, 1200, snr_db=snr_db, content=lambda _: next(contents))
    records = link.receive(link.bursts(rng, count)[0], payload="auto", constellation="auto")
    right = np.array(
        [
            (abs(r["payload"] - kinds[k][1]) <= 1, r["constellation"] == kinds[k][0])
            for k, r in records.items()
        ]
    )
    row(snr_db, *(f"{each.sum() / count:.1%}" for each in (*right.T, right.all(axis=1))))


def _soft_bits_row(name: str, link: Link) -> None:
    _, promised, made = bit_errors(link, np.random.default_rng(0), 100)
    row(name, link.constellation, link.snr_db, int(made), f"{promised / made:.2f}")


def _stock_loops(bandwidth: float = _TIMING_BANDWIDTHS[0]) -> list[Any]:
    pulse = filter.firdes.root_raised_cosine(1, _SPS, 1, 0.35, 12 * _SPS + 1)
    timing = digital.symbol_sync_cc(digital.TED_GARDNER, _SPS, bandwidth, 1.0, 1.0, 0.01)
    return [filter.fir_filter_ccf(1, pulse), timing, digital.costas_loop_cc(0.03, 4)]


def _wrong(symbols: np.ndarray, sent: np.ndarray) -> float:
    return float(np.mean(np.abs(np.angle(symbols * sent.conj())) > np.pi / 4))


def _stock_errors(samples: np.ndarray, sent: np.ndarray, bandwidth: float) -> float:
    """Each burst has loops of its own. Their delay and quadrant are taken from the truth."""
    errors = []
    for burst, payload in zip(np.split(samples[0], len(sent)), sent, strict=True):
        top, sink = gr.top_block(), blocks.vector_sink_c()
        source = blocks.vector_source_c(burst[(LEAD - 2) * _SPS :])
        top.connect(source, *_stock_loops(bandwidth), sink)
        top.run()
        symbols = np.array(sink.data())
        match = np.correlate(symbols[: len(_TRAINING) + 20 + 200], payload[:200])
        first = int(np.abs(match).argmax())
        quadrant = 1j ** np.rint(np.angle(match[first]) / (np.pi / 2))
        errors.append(_wrong(np.resize(symbols[first:], len(payload)) / quadrant, payload))
    return float(np.mean(errors))


def _draw_error_rates() -> None:
    figure, levels = new_figure(10, 4.2), np.arange(4, 17)
    panels = {"One path": ECHOES[:1], "Echoes of 0.3 and 0.15": ECHOES}
    for axes, (title, rays) in zip(figure.subplots(1, 2, sharey=True), panels.items(), strict=True):
        rates = []
        for level in levels:
            link = Link(_TRAINING, 2000, _SPS, snr_db=level, rays=rays, cfo=2e-4)
            samples, sent, least = link.bursts(np.random.default_rng(1), 50)
            found = link.receive(samples, max_cfo=0.002)
            ours = [
                _wrong(found[k]["symbols"], s) if k in found else 0.75 for k, s in enumerate(sent)
            ]
            best = 1 - (1 - erfc(np.sqrt(0.5 / least)) / 2) ** 2
            stock = min(_stock_errors(samples, sent, each) for each in _TIMING_BANDWIDTHS)
            rates.append([np.mean(ours), stock, best.mean()])
        names = (
            "gr-mmsync",
            "stock loops",
            "best linear receiver",
        )
        for rate, name, style in zip(np.transpose(rates), names, ("o-", "s-", "k:"), strict=True):
            axes.semilogy(levels, np.where(rate > 0, rate, np.nan), style, ms=4, label=name)
        axes.set(title=title, xlabel="Es/N0 (dB)", ylim=(1e-5, 1))
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("QPSK symbol error rate")
    figure.axes[0].legend(loc="lower left", fontsize="small")
    save_figure(figure, Path("payload.png"))


def _speed_row(link: Link, folder: str) -> None:
    laps, file = 2**25 // (20 * link.period), Path(folder) / "bursts.cf32"
    np.tile(link.bursts(np.random.default_rng(0), 20)[0][0], laps).tofile(file)

    def play(*chain: Any) -> None:
        top = gr.top_block()
        top.connect(*(enlarged(block, 1) for block in (blocks.file_source(8, str(file)), *chain)))
        if len(chain) == 1:  # a stock reader that discards them, so that every PDU is delivered
            top.msg_connect(chain[0], "symbols", pdu.pdu_filter(pmt.PMT_T, pmt.PMT_T), "pdus")
        else:
            top.connect(chain[-1], blocks.null_sink(8))
        top.run()

    def ours() -> None:
        options = {"payload": link.payload, "sps": _SPS, "max_cfo": 0.002, "threads": 2}
        play(mmsync.synchronizer(_TRAINING, 1, **options))

    (our_time, _), (their_time, _) = in_turn(ours, lambda: play(*_stock_loops()))
    rates = (20 * laps * link.period / seconds / 1e6 for seconds in (our_time, their_time))
    row(link.payload, *rates, their_time / our_time)


def speed() -> None:
    heading("Million samples a second", "payload", "`synchronizer`", "stock loops", "ratio")
    link = Link(_TRAINING, sps=_SPS, snr_db=15, cfo=2e-4)
    with tempfile.TemporaryDirectory() as folder:
        for payload in (1000, 4000):
            _speed_row(replace(link, payload=payload), folder)


def main() -> None:
    speed()
    columns = "Es/N0 (dB)", "samples a symbol", "chains", "lost", "mean loss (dB)", "95% of bursts"
    heading("Payloads", "constellation", *columns, "true error less `evm_db`")
    for constellation, snr_db in (("qpsk", 10), ("qam16", 18)):
        for sps in (1, 2, 2.5, 4):
            _loss_row(sps, constellation, snr_db)
    _loss_row(1, "qam16", 18, pulse=np.sinc)
    _loss_row(2, "qam16", 18, chains=4)
    for constellation, snr_db in (("qpsk", 5), ("qam16", 13), ("qam64", 24), ("qam64", 40)):
        _loss_row(2, constellation, snr_db)
    columns = "points, Es/N0", "found", "error (dB)", "plain", "slipped", "plain"
    heading("Within a burst", "situation", *columns, "flagged, no slip", "slip, no flag")
    for name, link in _situations().items():
        _situation_row(name, link)
    heading("Found without being told", "Es/N0 (dB)", "length", "constellation", "both")
    for snr_db in (26, 20):
        _found_row(snr_db)
    heading("Soft bits", "link", "constellation", "Es/N0 (dB)", "errors made", "promised over made")
    for constellation, snr_db in (("qpsk", 5), ("qpsk", 10), ("qam16", 15), ("qam64", 22)):
        _soft_bits_row("steady", Link(_TRAINING, 2000, 2, constellation, snr_db))
    _soft_bits_row("fading", Link(_TRAINING, 2000, 2, "qam16", 18, mishap=fading(3, 2000)))
    _draw_error_rates()
