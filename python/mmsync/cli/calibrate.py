# SPDX-License-Identifier: GPL-3.0-or-later
"""Measure the errors of a receiver's chains, or of the antennas behind one chain."""

import argparse
import math
import shlex
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ..dsp.beams.arrays.calibration import calibrate_array
from ..dsp.notices import warn
from ..dsp.units import with_error
from ..io.beams import array_file, is_saved_array, write_array
from ..io.calibrations import read_calibration, write_calibration
from ..io.files import check_outputs, refuse_replacing, user_path
from ..io.powers import read_powers
from ..io.recordings.formats import input_files
from ..io.recordings.recording import Reading
from ..io.reports.lines import Lines
from ..receiver.powers import amplitudes_of
from ..receiver.recordings import calibrate
from ..receiver.settings import ClockSettings, InputSettings
from ..receiver.sweeps import SweepInputs
from .flags import add_flags
from .receiver_options import add_powers_arguments, add_recording_arguments, check_one_input

_OUTPUT = "calibration.json"
_ROW = "{:>5} {:>22} {:>22} {:>26}\n".format


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_recording_arguments(parser, optional=True)
    add_powers_arguments(parser)
    add = parser.add_argument
    add(
        "--output",
        default=_OUTPUT,
        metavar="FILE",
        help="(calibration.json; array.npz with --powers)",
    )
    add("--combiners", metavar="FILE", help="with --powers: the beam behind each reading")
    add("--rx-array", metavar="ARRAY", help="such as ula:4, for a source over the air")
    add("--azimuth", type=float, default=0.0, metavar="DEG", help="of that source (0: broadside)")
    add("--elevation", type=float, default=0.0, metavar="DEG", help="(0)")
    add_flags(parser, ClockSettings)
    add_flags(parser, InputSettings)


def _output(
    args: argparse.Namespace, path: Path, kind: str, is_one: Callable[[Path], object]
) -> Path:
    """It may replace only a file of its own kind."""
    named = (*args.recordings, args.powers, args.combiners, array_file(args.rx_array))
    check_outputs([path], [file for name in named if name for file in input_files(name)])
    refuse_replacing(path, kind, is_one)
    return path


def _of_the_antennas(args: argparse.Namespace) -> str:
    if not args.rx_array:
        raise ValueError("give --rx-array, the array as it was designed")
    name = "array.npz" if args.output == _OUTPUT else args.output
    path = _output(args, user_path(name), "a saved array", is_saved_array)
    sweep = SweepInputs(args.rx_array, combiners=args.combiners).of_readings(None, args.carrier)
    amplitudes, floor = amplitudes_of(
        read_powers(args.powers, sweep.frames, args.variable), args.floor
    )
    array = calibrate_array(
        amplitudes.ravel() + 0j,
        rx=sweep.rx,
        combiners=sweep.combiners,
        azimuth=math.radians(args.azimuth),
        elevation=math.radians(args.elevation),
        floor=floor,
    )
    write_array(array, path, carrier=args.carrier)
    row = "{:>7} {:>10} {:>10}\n".format
    text = row("antenna", "gain (dB)", "phase (°)")
    for k, gain in enumerate(np.ravel(array.element_gains)):
        text += row(k, f"{20 * np.log10(abs(gain)):+.1f}", f"{np.degrees(np.angle(gain)):+.0f}")
    return text + f"Against their mean. Use it with --rx-array {shlex.quote(str(path))}\n"


def _of_the_chains(args: argparse.Namespace) -> str:
    if args.combiners:
        raise ValueError("--combiners has no use without --powers")
    path = _output(args, user_path(args.output), "a calibration", read_calibration)
    plain = ("rx_array", "swap_iq", "sample_rate", "carrier", *vars(Reading()))
    found = calibrate(
        args.recordings,
        azimuth=math.radians(args.azimuth),
        elevation=math.radians(args.elevation),
        **{name: getattr(args, name) for name in plain},
    )
    if found.carrier is None:
        warn("the carrier is not known, so nothing can warn of use at another; give --carrier")
    write_calibration(found, path)
    text = _ROW("chain", "gain (dB)", "phase (rad)", "delay (samples)")
    for k, gain in list(enumerate(found.gain))[1:]:
        text += _ROW(
            k,
            with_error(20 * math.log10(gain), 20 / math.log(10) * found.gain_std[k] / gain),
            with_error(found.phase[k], found.phase_std[k]),
            "unknown"
            if math.isnan(found.delay_std[k])
            else with_error(found.delay[k], found.delay_std[k]),
        )
    return text + f"Against chain 0. Use it with --calibration {shlex.quote(str(path))}\n"


def run(args: argparse.Namespace) -> int:
    check_one_input(args)
    Lines(args.stdout).write(_of_the_antennas(args) if args.powers else _of_the_chains(args))
    return 0
