# SPDX-License-Identifier: GPL-3.0-or-later
"""Measure each chain's gain, phase and delay, from a splitter or a source at a known angle."""

import argparse
import math
import shlex
from pathlib import Path

from ..dsp.notices import warn
from ..dsp.units import with_error
from ..io.beams import array_file
from ..io.calibrations import read_calibration, write_calibration
from ..io.files import check_outputs
from ..io.recordings.formats import input_files
from ..io.recordings.recording import Reading
from ..io.reports.lines import Lines
from ..receiver.recordings import calibrate
from ..receiver.settings import ClockSettings, InputSettings
from .flags import add_flags
from .receiver_options import add_recording_arguments

_ROW = "{:>5} {:>22} {:>22} {:>26}\n".format


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_recording_arguments(parser)
    add = parser.add_argument
    add("--output", default="calibration.json", metavar="FILE", help="(calibration.json)")
    add("--rx-array", metavar="ARRAY", help="such as ula:4, for a source over the air")
    add("--azimuth", type=float, default=0.0, metavar="DEG", help="of that source (0: broadside)")
    add("--elevation", type=float, default=0.0, metavar="DEG", help="(0)")
    add_flags(parser, ClockSettings)
    add_flags(parser, InputSettings)


def run(args: argparse.Namespace) -> int:
    path = Path(args.output).expanduser()
    read = [*args.recordings, *filter(None, [array_file(args.rx_array)])]
    check_outputs([path], [file for name in read for file in input_files(name)])
    if path.is_file() and path.stat().st_size:
        try:
            read_calibration(path)
        except ValueError:
            raise FileExistsError(
                f"{path} exists and is not a calibration; name another file"
            ) from None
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
    Lines(args.stdout).write(
        text + f"Against chain 0. Use it with --calibration {shlex.quote(str(path))}\n"
    )
    return 0
