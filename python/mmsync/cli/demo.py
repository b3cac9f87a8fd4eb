# SPDX-License-Identifier: GPL-3.0-or-later
"""Simulate the paper's link, synchronise it, and show true against estimated values."""

import argparse

import numpy as np

from ..dsp.checks import ComplexArray
from ..dsp.correction.whitening import whiten
from ..io.files import check_outputs
from ..io.reports.lines import Lines
from ..io.reports.records import Record, records_of
from ..receiver.receiver import Receiver
from ..receiver.settings import Settings
from ..sim.link.stream import Simulation, simulate
from . import demo_beams, demo_mimo, units
from .figures.canvas import picture_path
from .figures.demo import draw_demo
from .flags import Noted, unless_given
from .table import snr_text, with_error

_FRAMES, _PAYLOAD, _CHAINS = 8, 64, 4


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "subject",
        nargs="?",
        choices=["beams", "mimo"],
        help="train the link's beams, or send two streams",
    )
    add(
        "--snr",
        action=Noted,
        type=float,
        default=10.0,
        metavar="DB",
        help="mean over the chains (10; for beams, -15; for mimo, 0)",
    )
    add("--seed", type=units.count, default=0, metavar="SEED", help="(0)")
    add("--plot", default="mmsync-demo.png", metavar="FILE", help="the picture (mmsync-demo.png)")


def _synchronise(link: Simulation) -> tuple[list[Record], ComplexArray]:
    """The records, and the corrected stream."""
    receiver = Receiver(link.training, _CHAINS, Settings(taps=1, noise="common"), link.combiner)
    receiver.correcting = True
    batches = [*receiver.feed(link.samples), *receiver.finish()]
    corrected = np.empty(link.samples.shape[1], np.complex64)
    receiver.render(0, corrected)
    return [record for frames in batches for record in records_of(frames.columns())], corrected


def _tables(truths: list[Record], found: dict[int, Record]) -> str:
    row = "{:>7} {:>7}  {:>9} {:>21}  {:>6} {:>13}\n".format
    text = f"{'start':^15}  {'CFO (cycles/sample)':^31}  {'SNR (dB)':^20}\n"
    text += row("true", "found", "true", "estimated", "true", "estimated")
    for truth in truths:
        record = found.get(truth["start"])
        text += row(
            truth["start"],
            record["start"] if record else "missed",
            f"{truth['cfo']:+.5f}",
            with_error(record["cfo"], record["cfo_std"]) if record else "",
            f"{truth['snr_db']:.2f}",
            snr_text(record["snr_unbiased"], record["snr_std"]) if record else "",
        )
    for truth in [truth for truth in truths if truth["start"] in found][:1]:
        record = found[truth["start"]]
        row = "{:>7}  {:>7} {:>16}  {:>7} {:>16}\n".format
        text += (
            f"\nThe frame at {truth['start']}:\n{'':7}  {'amplitude':^24}  {'phase (rad)':^24}\n"
        )
        text += row("chain", "true", "estimated", "true", "estimated")
        for i in range(_CHAINS):
            amplitude = with_error(record["amplitude"][i], record["amplitude_std"][i]).lstrip("+")
            phase = with_error(record["phase"][i], record["phase_std"][i])
            text += row(
                i, f"{truth['amplitude'][i]:.3f}", amplitude, f"{truth['phase'][i]:+.3f}", phase
            )
    return text


def run(args: argparse.Namespace) -> int:
    path = picture_path(args.plot)
    check_outputs([path])
    if args.subject:
        unless_given(args, snr=-15.0 if args.subject == "beams" else 0.0)
    if not abs(args.snr) <= 100:
        raise ValueError("--snr must be from -100 to 100 dB")
    if args.subject:
        return (demo_beams if args.subject == "beams" else demo_mimo).run(args, path)
    link = simulate(
        _FRAMES, payload=_PAYLOAD, gap_jitter=100, snr_db=args.snr, seed=args.seed, beam_overlap=0.7
    )
    truths = [vars(truth) for truth in link.truth]
    records, corrected = _synchronise(link)
    out = Lines(args.stdout)
    out.write(
        f"32 x 32 antennas, 4 x 4 chains, 64 QPSK training symbols, {args.snr:g} dB.\n"
        f"Timing and CFO are unknown. {len(records)} frames found, of {len(truths)} sent.\n\n"
        + _tables(truths, {record["start"]: record for record in records})
    )
    draw_demo(path, link.training, truths, whiten(link.samples, link.combiner), corrected)
    out.write(f"\n± is one standard deviation, from the Cramér-Rao bound. Picture: {path}\n")
    return 0
