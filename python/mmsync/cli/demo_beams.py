# SPDX-License-Identifier: GPL-3.0-or-later
"""`demo beams`: one simulated sweep, found and fitted, beside the truth."""

import argparse
from pathlib import Path

from ..io.reports.lines import Lines
from ..io.reports.records import records_of
from ..receiver.settings import SweepSettings
from ..receiver.sweeps import SweepInputs, SweepReceiver
from ..sim.link.stream import Link
from ..sim.link.sweeps import true_columns
from ..sim.studies.beams import beam_loss_db, best_dft_pair
from .beams import sweep_text
from .figures.beams import draw_beams
from .figures.canvas import new_figure, save_figure

_FRAMES, _PATHS, _ARRAY = 64, 3, "ula:32"


def run(args: argparse.Namespace, picture: Path) -> int:
    link = Link(
        frames=_FRAMES,
        sweep=_FRAMES,
        sweep_gap=5000,
        clusters=_PATHS,
        rays=1,
        payload=0,
        gap=64,
        snr_db=args.snr,
        seed=args.seed,
    )
    samples, (first, *_) = link.read(2**62)
    assert first.sweep
    sweep = SweepInputs(_ARRAY, _ARRAY, link.combiners, link.precoders).sweep(len(samples), None)
    receiver = SweepReceiver(link.training, sweep, SweepSettings(period=link.period), None)
    found = [*receiver.feed(samples), *receiver.finish()]
    (truth,) = records_of(true_columns(first.sweep))
    out = Lines(args.stdout)
    out.write(
        f"32 x 32 antennas, 4 chains, {_FRAMES} frames on random 2-bit beams, {args.snr:g} dB.\n"
        f"Timing, CFO and the frames' phases are unknown. The truth: a sweep at {truth['start']}, "
        f"CFO {truth['cfo']:+.5f}.\n"
    )
    row = "{:>6}{:>20}{:>20}{:>11}\n".format
    out.write(row("path", "arrival (°)", "departure (°)", "gain (dB)"))
    for k in range(_PATHS):
        angles = (f"{truth[name][k]:+.2f}" for name in ("arrival_deg", "departure_deg"))
        out.write(row(k, *angles, f"{truth['gain_db'][k]:.1f}"))
    if not found:
        out.write(f"\nNo sweep found. {receiver.near_miss()}\n")
        return 0
    (record,), channel = records_of(found[0]), first.sweep.channel
    draw_beams(figure := new_figure(11.5, 5.2), record, sweep.rx, sweep.tx, truth)
    save_figure(figure, picture)
    ours = beam_loss_db(channel, found[0]["combiner"][0], found[0]["precoder"][0])
    exhaustive = beam_loss_db(channel, *best_dft_pair(channel, sweep.rx, sweep.tx))
    out.write(
        f"\n{sweep_text(record)}These beams lose {ours:.2f} dB to the true channel's best. The "
        f"best pair of a 256-frame DFT sweep loses {exhaustive:.2f} dB.\nPicture: {picture}\n"
    )
    return 0
