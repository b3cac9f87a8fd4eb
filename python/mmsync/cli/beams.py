# SPDX-License-Identifier: GPL-3.0-or-later
"""Find each sweep of beams in a recording, and report its paths and the best beams."""

import argparse
from functools import partial
from itertools import chain

from ..dsp.units import with_error
from ..io.beams import array_file
from ..io.calibrations import read_calibration
from ..io.recordings.formats import input_files, open_files
from ..io.recordings.recording import Reading
from ..io.reports.lines import Lines, Writer
from ..io.reports.records import Record, cfo_text
from ..io.trainings import TrainingInput
from ..receiver.recordings import recording_records
from ..receiver.settings import SweepSettings
from ..receiver.sweeps import SweepInputs, SweepReceiver
from .console import Progress, clear_progress, say
from .figures.beams import BeamsPicture
from .flags import add_flags
from .outputs import Outputs
from .receiver_options import (
    add_recording_arguments,
    add_report_arguments,
    add_signal_arguments,
    matrix_files,
    settings_from,
)
from .stopping import Stopping

_ANGLES = {
    "arrival": "arrival (°)",
    "arrival_elevation": "its elevation",
    "departure": "departure (°)",
    "departure_elevation": "its elevation",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_recording_arguments(parser)
    add = add_signal_arguments(parser)
    add(
        "--rx-array",
        required=True,
        metavar="ARRAY",
        help="ula:32, upa:4x8, uca:8,radius=0.6 or a file",
    )
    add("--tx-array", metavar="ARRAY", help="likewise, if the transmitter sweeps")
    add("--combiners", metavar="FILE", help="frames by antennas by chains; none if fully digital")
    add("--precoders", metavar="FILE", help="frames by antennas")
    add("--combiners-variable", metavar="NAME", help="which array of a .mat or .npz")
    add("--precoders-variable", metavar="NAME", help="likewise")
    add_flags(parser, SweepSettings)
    add_report_arguments(parser, "sweep", "the last sweep's paths and beams")


def sweep_text(record: Record) -> str:
    text = (
        f"Sweep at {record['start']}: CFO {cfo_text(record)}. SNR "
        f"{record['snr_db']:.1f} dB, and {record['beam_snr_db']:.1f} dB on the best beams."
        + "".join(f"  ! {flag}" for flag in record["flags"])
    )
    angles = [name for name in _ANGLES if f"{name}_deg" in record]
    row = ("\n{:>6}" + "{:>20}" * len(angles) + "{:>11}{:>17}").format
    text += row("path", *(_ANGLES[name] for name in angles), "gain (dB)", "delay (samples)")
    for k in range(record["paths"]):
        shown = (with_error(record[f"{x}_deg"][k], record[f"{x}_std_deg"][k]) for x in angles)
        text += row(k, *shown, f"{record['gain_db'][k]:.1f}", f"{record['delay'][k]:+.2f}")
    return text + "\n\n"


class _Table(Writer):
    def __init__(self, target: int) -> None:
        self._lines = Lines(target)

    def write(self, record: Record) -> None:
        clear_progress()
        self._lines.write(sweep_text(record))


def run(args: argparse.Namespace) -> int:
    if args.period is None:
        raise ValueError("give --period, the samples or time from one frame to the next")
    recording = open_files(args.recordings, Reading.among(vars(args)))
    rate, carrier = args.sample_rate or recording.sample_rate, args.carrier or recording.carrier
    settings = settings_from(args, SweepSettings, rate)
    sweep = SweepInputs.among(vars(args)).sweep(recording.chains, settings.frames, carrier)
    calibration = read_calibration(args.calibration) if args.calibration else None
    training = TrainingInput.among(vars(args)).as_told(rate)
    receiver = SweepReceiver(training, sweep, settings, calibration)
    named = filter(None, (args.combiners, args.precoders, array_file(args.tx_array)))
    read = [*recording.files, *matrix_files(args), *chain.from_iterable(map(input_files, named))]
    picture = partial(BeamsPicture, rx=sweep.rx, tx=sweep.tx if sweep.has_tx else None)
    with (
        Outputs(args, read, recording.chains, recording, _Table, picture) as outputs,
        Progress(recording.known_length, "S") as progress,
        Stopping() as stopping,
    ):
        watched = stopping.watching(progress)
        for record in recording_records(receiver, recording, args.recordings[0], watched):
            outputs.write(record)
    if not outputs.frames and (near_miss := receiver.near_miss()):
        say(f"no sweep found. {near_miss}")
    return 0
