# SPDX-License-Identifier: GPL-3.0-or-later
"""The flags that the commands which read a signal share."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from ..dsp.settings import CfoRange
from ..io.beams import array_file
from ..io.layouts import layout_file
from ..io.recordings.formats import input_files
from ..io.recordings.raw import FORMATS
from ..io.trainings import constellation_file, training_file
from ..receiver.settings import Settings
from . import units
from .flags import add_flags, flag_values

_PLOTTED_SUBCARRIERS = 128  # only their error bars tell where the response is known

Ranged = TypeVar("Ranged", bound=CfoRange)


def add_chains_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--chains", type=units.count, metavar="COUNT", help="where the input does not say"
    )


def add_recording_arguments(parser: argparse.ArgumentParser, optional: bool = False) -> None:
    add = parser.add_argument
    add(
        "recordings",
        nargs="*" if optional else "+",
        metavar="RECORDING",
        help="SigMF, raw, WAV, File Meta Sink, NumPy, MATLAB, HDF5 or text; - is standard input",
    )
    add(
        "--format",
        metavar="FORMAT",
        help=f"of a raw file: {', '.join(FORMATS)}; add _be if big-endian",
    )
    add(
        "--variable",
        metavar="NAME",
        help="which array of a file, or two as I,Q; or which recording of an archive",
    )
    add("--skip-bytes", type=int, default=0, metavar="COUNT", help="a raw file's header")
    add("--real", action="store_true", help="the samples are real, such as audio, and not I and Q")
    add_chains_argument(parser)


def add_powers_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("in place of a recording").add_argument
    add(
        "--powers",
        metavar="LOG",
        help="a table of readings in dB or dBm, with one sweep in each row",
    )
    add("--floor", type=float, metavar="DB", help="the least that the radio can read")


def check_one_input(args: argparse.Namespace, *of_recordings: str) -> None:
    """A recording or a log, and none of the other's flags."""
    if bool(args.powers) == bool(args.recordings):
        raise ValueError("give a recording, or --powers with a log, but not both")
    unused = (*of_recordings, "swap_iq", "real", "format") if args.powers else ("floor",)
    for name in unused:
        if (value := getattr(args, name)) is not None and value is not False:
            given = "with" if args.powers else "without"
            raise ValueError(f"--{name.replace('_', '-')} has no use {given} --powers")


def add_signal_arguments(
    parser: argparse.ArgumentParser, optional: bool = False
) -> Callable[..., Any]:
    """Returns the group's `add_argument`."""
    add = parser.add_argument_group("the signal").add_argument
    add(
        "--training",
        action="append",
        required=not optional,
        metavar="FILE|SPEC",
        help="a file, or a name: qpsk:64, 80211a, nr-pss,scs=30kHz ...; "
        "add ,sps=2.5 to shape symbols" + "; may be repeated" * (not optional),
    )
    add("--training-variable", metavar="NAME", help="which array of the training's file")
    add("--training-format", metavar="FORMAT", help="of a raw training, as for --format")
    add(
        "--training-rate",
        type=units.hertz,
        metavar="HZ",
        help="the rate at which the training is given, if not the recording's",
    )
    add("--calibration", metavar="FILE", help="from mmsync calibrate")
    return add


def add_receiver_arguments(parser: argparse.ArgumentParser) -> None:
    add = add_signal_arguments(parser)
    add("--combiner", metavar="FILE", help="W, antennas by chains, to whiten with")
    add("--combiner-variable", metavar="NAME", help="which array of a .mat or .npz combiner")
    add("--rx-array", metavar="ARRAY", help="such as ula:4: adds each frame's direction of arrival")
    add_flags(parser, Settings)
    add = add_report_arguments(parser, "frame", "CFO, SNR and phase over time, and the channel")
    add("--summary", metavar="FILE", help="the recording's CFO, drift and clock offset, as JSON")
    add("--symbols", metavar="FILE", help="with --payload: each frame's, in a row of .npy or .cf32")


def add_report_arguments(
    parser: argparse.ArgumentParser, unit: str, picture: str
) -> Callable[..., Any]:
    """Returns the group's `add_argument`."""
    add = parser.add_argument_group("the report").add_argument
    add("--json", action="store_true", help=f"print one JSON line for each {unit}, not the table")
    add("--quiet", action="store_true", help="print no table; warnings and errors still show")
    add(
        "--output",
        action="append",
        default=[],
        metavar="FILE",
        help="also write .jsonl, .csv, .npz, .mat or .sigmf-meta; may be repeated",
    )
    add("--plot", metavar="FILE", help=f"{picture}: .png, .pdf or .svg")
    return add


def matrix_files(args: argparse.Namespace) -> list[Path]:
    named = (
        *map(training_file, args.training or ()),
        constellation_file(getattr(args, "constellation", None)),
        layout_file(getattr(args, "layout", None)),
        getattr(args, "combiner", None),
        args.calibration,
        array_file(args.rx_array),
    )
    return [file for name in named if name for file in input_files(name)]


def settings_from(args: argparse.Namespace, kind: type[Ranged], rate: float | None) -> Ranged:
    """`rate` converts the flags that have units."""
    values = flag_values(args, kind, rate)
    if getattr(args, "plot", None) and "subcarriers" in values and values["taps"] != 1:
        values["subcarriers"] = values["subcarriers"] or _PLOTTED_SUBCARRIERS
    # A range in Hz may be wider than the sampled band, which then is all of it.
    return kind.among(values | {"max_cfo": min(values["max_cfo"], 0.5)})
