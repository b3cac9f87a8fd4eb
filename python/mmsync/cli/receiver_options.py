# SPDX-License-Identifier: GPL-3.0-or-later
"""The flags that `estimate` and `receive` share."""

import argparse
from pathlib import Path

from ..io.matrices import training_file
from ..io.recordings.formats import input_files
from ..receiver.settings import Settings
from . import units
from .flags import add_flags, flag_values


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
    add_flags(parser, Settings)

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


def matrix_files(args: argparse.Namespace) -> list[Path]:
    named = (training_file(args.training), args.combiner)
    return [file for name in named if name for file in input_files(name)]


def receiver_settings(args: argparse.Namespace, rate: float | None) -> Settings:
    """`rate` converts the flags that have units."""
    values = flag_values(args, Settings, rate)
    # A range in Hz may be wider than the sampled band, which then is all of it.
    return Settings.among(values | {"max_cfo": min(values["max_cfo"], 0.5)})
