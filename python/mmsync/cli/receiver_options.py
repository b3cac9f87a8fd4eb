# SPDX-License-Identifier: GPL-3.0-or-later
"""The flags that `estimate` and `receive` share, and the synchronizer that they describe."""

import argparse
from pathlib import Path
from typing import Any

from ..dsp.checks import ComplexArray
from ..io.matrices import read_combiner, read_training, training_file
from ..io.recordings.formats import input_files
from . import units


def add_receiver_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the signal").add_argument
    add(
        "--training",
        required=True,
        metavar="FILE|SPEC",
        help="a file, or a name: qpsk:64, 80211a ...",
    )
    add("--training-variable", metavar="NAME", help="which array of a .mat or .npz training")
    add("--combiner", metavar="FILE", help="W, antennas by chains, to whiten with")
    add("--combiner-variable", metavar="NAME", help="which array of a .mat or .npz combiner")
    add("--chains", type=units.count, metavar="L", help="where the input does not say")
    add("--rate", type=units.hertz, metavar="HZ", help="sample rate; overrides the metadata")
    add("--carrier", type=units.hertz, metavar="HZ", help="carrier frequency; likewise")

    add = parser.add_argument_group("the search").add_argument
    add(
        "--max-cfo",
        type=units.offset,
        default="0.5",
        metavar="F",
        help="0.01 or 50kHz (default: all)",
    )
    add("--pfa", type=float, default=1e-8, metavar="P", help="false alarms per sample (1e-8)")
    add("--min-score", type=float, default=0.0, metavar="S", help="drop matches below this, 0 to 1")
    add(
        "--period",
        type=units.duration,
        metavar="P",
        help="4096 or 1ms: lock on, search only where due",
    )
    add("--start", type=units.count, metavar="K", help="known timing: the first frame's sample")

    add = parser.add_argument_group("the model").add_argument
    add("--taps", type=units.taps, default="auto", metavar="D|auto", help="for each chain (auto)")
    add("--noise", choices=("common", "per-chain", "auto"), default="auto", help="(auto)")
    add("--method", choices=("ml", "parabolic"), default="ml", help="parabolic is the paper's (ml)")
    add(
        "--pad", type=units.count, default=2, metavar="K", help="FFT points per training sample (2)"
    )

    add = parser.add_argument_group("the report").add_argument
    add("--json", action="store_true", help="print one JSON line for each frame, not the table")
    add(
        "--output",
        action="append",
        default=[],
        metavar="FILE",
        help="also write .jsonl, .csv, .npz, .mat or .sigmf-meta; may be repeated",
    )
    add(
        "--plot",
        metavar="FILE",
        help="CFO, SNR and inter-chain phase over time: .png, .pdf or .svg",
    )


def read_matrices(
    args: argparse.Namespace, chains: int | None
) -> tuple[ComplexArray, ComplexArray | None]:
    """The training and the combiner."""
    training = read_training(args.training, variable=args.training_variable)
    if args.combiner is None:
        return training, None
    return training, read_combiner(args.combiner, chains=chains, variable=args.combiner_variable)


def matrix_files(args: argparse.Namespace) -> list[Path]:
    named = (training_file(args.training), args.combiner)
    return [file for name in named if name for file in input_files(name)]


def make_synchronizer(
    args: argparse.Namespace,
    training: ComplexArray,
    combiner: ComplexArray | None,
    chains: int,
    rate: float | None,
    *,
    override: bool = True,
) -> Any:
    """`rate` converts flags with units. With `override`, --rate and --carrier beat the tags."""
    from ..blocks.synchronizer import synchronizer

    return synchronizer(
        training,
        chains,
        combiner=combiner,
        max_cfo=min(args.max_cfo.resolve(rate, "--max-cfo"), 0.5),
        pfa=args.pfa,
        min_score=args.min_score,
        period=args.period and args.period.resolve(rate, "--period"),
        start=args.start,
        method=args.method,
        pad=args.pad,
        taps=args.taps,
        noise=args.noise,
        sample_rate=args.rate if override else None,
        carrier=args.carrier if override else None,
    )
