# SPDX-License-Identifier: GPL-3.0-or-later
"""`demo mimo`: the whole link, from a sweep to the bits of two OFDM streams."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from ..dsp.algebra import power_of
from ..dsp.checks import ComplexArray
from ..dsp.payload.soft_bits import soft_bits
from ..io.reports.lines import Lines
from ..io.reports.records import matrices_of, records_of
from ..receiver.recordings import process
from ..receiver.settings import SweepSettings
from ..receiver.sweeps import SweepInputs, SweepReceiver
from ..sim.link.stream import Link
from ..sim.link.sweeps import true_columns
from .beams import sweep_text
from .figures.beams import draw_beams
from .figures.canvas import new_figure, save_figure

_ARRAY, _STREAMS, _BITS, _SWEEP, _PACKETS = "ula:32", 2, 3, 24, 4
_FFT = 64
_PAYLOAD: dict[str, Any] = {
    "layout": f"fft={_FFT},cp=16,data=-28:27",
    "payload": 12,
    "constellation": "qam16",
}
_SETTLING = 6  # frames, after which the simulator's new beams hold
_MAX_CFO = 0.01


def _draw_streams(figure: Any, symbols: ComplexArray, errors: ComplexArray) -> None:
    """Both are (streams, blocks, subcarriers)."""
    *of_streams, of_errors = figure.subplots(1, _STREAMS + 1, width_ratios=[1] * _STREAMS + [1.6])
    subcarriers = np.arange(errors.shape[2]) - errors.shape[2] // 2
    for k, axes in enumerate(of_streams):
        axes.plot(symbols[k].real.ravel(), symbols[k].imag.ravel(), f"C{k}.", ms=1.5)
        axes.set(title=f"Stream {k}", xlabel="I", ylabel="Q", aspect=1)
        axes.set(xlim=(-1.5, 1.5), ylim=(-1.5, 1.5))
        level = 10 * np.log10(power_of(errors[k]).mean(axis=0) + 1e-30)
        of_errors.plot(subcarriers, level, label=f"stream {k}")
    of_errors.set(title="EVM", xlabel="subcarrier", ylabel="dB")
    of_errors.legend()
    of_errors.grid(alpha=0.3)


def run(args: argparse.Namespace, picture: Path) -> int:
    link = Link(
        training=f"qpsk:256,tx={_STREAMS}",
        sweep=_SWEEP,
        dwell=2**30,
        clusters=3,
        rays=1,
        delay_spread=1,
        cfo=0.3 * _MAX_CFO,
        snr_db=args.snr,
        seed=args.seed,
        **_PAYLOAD,
    )
    out = Lines(args.stdout)
    out.write(
        f"32 x 32 antennas, 4 x 4 chains with {_BITS}-bit phase shifters, {args.snr:g} dB between "
        f"single antennas.\nA sweep of {_SWEEP} frames tries two precoders in each.\n\n"
    )
    samples, (first, *_) = link.read((_SWEEP + 1) * link.period)
    assert first.sweep
    sweep = SweepInputs(_ARRAY, _ARRAY, link.combiners, link.precoders).sweep(len(samples), None)
    settings = SweepSettings(
        period=link.period,
        start=first.start,
        sweep_period=link.sweep_period,
        max_cfo=_MAX_CFO,
        streams=_STREAMS,
        tx_chains=4,
        phase_bits=_BITS,
    )
    receiver = SweepReceiver(link.training, sweep, settings, None)
    if not (found := [*receiver.feed(samples), *receiver.finish()]):
        out.write(f"No sweep found. {receiver.near_miss()}\n")
        return 0
    (record,), beams = records_of(found[0]), matrices_of({k: v[0] for k, v in found[0].items()})
    out.write(sweep_text(record))
    link.steer(beams["analog_combiner"], beams["analog_precoder"] @ beams["baseband_precoder"])
    link.read(_SETTLING * link.period - samples.shape[1] % link.period)
    samples, truths = link.read(_PACKETS * link.period + link.settings.gap // 2)
    packets = process(
        samples, link.training, combiner=beams["analog_combiner"], max_cfo=_MAX_CFO, **_PAYLOAD
    )
    if len(packets) != _PACKETS:
        out.write(f"Only {len(packets)} of {_PACKETS} packets were found on those beams.\n")
        return 0
    symbols, variances = (
        np.hstack([p[name] for p in packets]) for name in ("symbols", "symbol_noise_var")
    )
    sent = np.hstack([truth.payload for truth in truths]).reshape(symbols.shape)
    points, errors = _PAYLOAD["constellation"], power_of(symbols - sent)
    for k in range(_STREAMS):
        wrong = (soft_bits(symbols[k], variances[k], points) > 0) != (
            soft_bits(sent[k], 1e-3, points) > 0
        )
        evm_db = 10 * np.log10(errors[k].mean())
        out.write(
            f"Stream {k}: EVM {evm_db:.1f} dB; {wrong.sum()} of {wrong.size} bits are wrong.\n"
        )
    used = errors.shape[2] / _FFT  # the empty subcarriers' power has gone to the others
    rate = np.log2(1 + used / errors.mean(axis=1)).mean(axis=1).sum()
    out.write(f"Those EVMs would carry {rate:.1f} bit/s/Hz.\nPicture: {picture}\n")

    figure = new_figure(11.5, 8.6)
    above, below = figure.subfigures(2, height_ratios=(5.2, 3.4))
    draw_beams(above, record, sweep.rx, sweep.tx, *records_of(true_columns(first.sweep)))
    _draw_streams(below, symbols, symbols - sent)
    save_figure(figure, picture)
    return 0
