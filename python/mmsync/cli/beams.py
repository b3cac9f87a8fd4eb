# SPDX-License-Identifier: GPL-3.0-or-later
"""Find each sweep of beams in a recording or a log of powers, and report the best beams."""

import argparse
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path

from ..dsp.beams.sweeps.sweep import Sweep
from ..dsp.notices import warn
from ..dsp.units import with_error
from ..io.beams import array_file, read_array
from ..io.calibrations import read_calibration
from ..io.files import user_path
from ..io.matrices import as_file
from ..io.powers import read_angles, read_powers
from ..io.recordings.formats import input_files, open_files
from ..io.recordings.recording import Reading, Recording
from ..io.reports.lines import Lines, Writer
from ..io.reports.records import Record, cfo_text
from ..io.trainings import TrainingInput
from ..io.weights import WeightsWriter
from ..receiver.powers import power_records
from ..receiver.recordings import recording_records
from ..receiver.settings import SweepSettings
from ..receiver.sweeps import SweepInputs, SweepReceiver
from .console import Progress, clear_progress, say
from .figures.beams import BeamsPicture
from .flags import add_flags
from .outputs import Outputs
from .receiver_options import (
    add_powers_arguments,
    add_recording_arguments,
    add_report_arguments,
    add_signal_arguments,
    check_one_input,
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
    add_recording_arguments(parser, optional=True)
    add_powers_arguments(parser)
    add = add_signal_arguments(parser, optional=True)
    add(
        "--rx-array",
        required=True,
        metavar="ARRAY",
        help="ula:32, upa:4x8, uca:8,radius=0.6 or a file",
    )
    add("--tx-array", metavar="ARRAY", help="likewise, if the transmitter sweeps")
    add("--combiners", metavar="FILE", help="frames by antennas by chains; none if fully digital")
    add(
        "--precoders",
        metavar="FILE",
        help="frames by antennas, and by rows if the training has several",
    )
    add("--combiners-variable", metavar="NAME", help="which array of a .mat or .npz")
    add("--precoders-variable", metavar="NAME", help="likewise")
    add("--rx-choices", metavar="FILE", help="the beams that the receiver offers, one in each row")
    add("--tx-choices", metavar="FILE", help="likewise; the record names the best of each")
    add_flags(parser, SweepSettings)
    add = add_report_arguments(parser, "sweep", "the last sweep's paths and beams")
    add(
        "--weights", metavar="FILE", help="the last sweep's beams or matrices as CSV, ready to load"
    )


def sweep_text(record: Record) -> str:
    if "cfo" in record:
        text = (
            f"Sweep at {record['start']}: CFO {cfo_text(record)}. SNR "
            f"{record['snr_db']:.1f} dB, and {record['beam_snr_db']:.1f} dB on the best beams."
        )
    else:
        text = f"Sweep {record['sweep']}."
    for beam in ("combiner", "precoder"):
        if f"{beam}_index" in record:
            text += f" Load {beam} {record[f'{beam}_index']}."
    if "streams" in record:
        text += (
            f" {record['streams']} stream(s) carry {record['spectral_efficiency']:.1f} bit/s/Hz."
        )
    text += "".join(f"  ! {flag}" for flag in record["flags"])
    angles = [name for name in _ANGLES if f"{name}_deg" in record]
    row = ("\n{:>6}" + "{:>20}" * len(angles) + "{:>11}" + "{:>17}" * ("delay" in record)).format
    text += row(
        "track" if "track" in record else "path",
        *(_ANGLES[name] for name in angles),
        "gain (dB)",
        "delay (samples)",
    )
    for k in range(record["paths"]):
        shown = (with_error(record[f"{x}_deg"][k], record[f"{x}_std_deg"][k]) for x in angles)
        delay = f"{record['delay'][k]:+.2f}" if "delay" in record else ""
        text += row(
            record["track"][k] if "track" in record else k,
            *shown,
            f"{record['gain_db'][k]:.1f}",
            delay,
        )
    return text + "\n\n"


class _Table(Writer):
    def __init__(self, target: int) -> None:
        self._lines = Lines(target)

    def write(self, record: Record) -> None:
        clear_progress()
        self._lines.write(sweep_text(record))


def _outputs(
    args: argparse.Namespace, sweep: Sweep, read: Iterable[Path], recording: Recording | None
) -> Outputs:
    beams = args.combiners, args.precoders, args.rx_choices, args.tx_choices
    named = filter(None, (*beams, array_file(args.tx_array)))
    files = [*read, *matrix_files(args), *chain.from_iterable(map(input_files, named))]
    picture = partial(BeamsPicture, rx=sweep.rx, tx=sweep.tx if sweep.has_tx else None)
    weights = partial(WeightsWriter, phase_bits=args.phase_bits, has_tx=sweep.has_tx)
    further = {user_path(args.weights): weights} if args.weights else {}
    return Outputs(args, files, sweep.chains, recording, _Table, picture, further)


def _of_a_log(args: argparse.Namespace) -> None:
    settings, inputs = (
        settings_from(args, SweepSettings, args.sample_rate),
        SweepInputs.among(vars(args)),
    )
    log = as_file(args.powers)  # a pipe can be read only once
    if not (args.combiners or args.precoders) and (angles := read_angles(log)) is not None:
        array = read_array(args.rx_array, carrier=settings.carrier)
        if array.positions is not None:
            inputs = replace(inputs, combiners=array.steering(angles).T)
    sweep = inputs.of_readings(settings.frames, settings.carrier)
    powers, offer = (
        read_powers(log, sweep.frames, args.variable),
        inputs.offer(sweep, settings),
    )
    with (
        _outputs(args, sweep, input_files(args.powers), None) as outputs,
        Progress(len(powers), "sweep") as progress,
    ):
        for record in power_records(powers, args.floor, sweep, settings, offer):
            outputs.write(record)
            progress.show(record["sweep"] + 1)


def _of_a_recording(args: argparse.Namespace) -> None:
    if args.training is None:
        raise ValueError("give --training, the sequence that each frame holds")
    if args.period is None:
        raise ValueError("give --period, the samples or time from one frame to the next")
    recording, inputs = (
        open_files(args.recordings, Reading.among(vars(args))),
        SweepInputs.among(vars(args)),
    )
    rate, carrier = args.sample_rate or recording.sample_rate, args.carrier or recording.carrier
    settings = settings_from(args, SweepSettings, rate)
    sweep = inputs.sweep(recording.chains, settings.frames, carrier)
    calibration = read_calibration(args.calibration) if args.calibration else None
    *others, last = args.training
    if set(others) - {last}:
        warn(f"a sweep has one training, so {last} replaces {others[0]}")
    training = TrainingInput.among(vars(args) | {"training": last}).as_told(rate)
    receiver = SweepReceiver(training, sweep, settings, calibration, inputs.offer(sweep, settings))
    with (
        _outputs(args, sweep, recording.files, recording) as outputs,
        Progress(recording.known_length, "S") as progress,
        Stopping() as stopping,
    ):
        watched = stopping.watching(progress)
        for record in recording_records(receiver, recording, args.recordings[0], watched):
            outputs.write(record)
    if not outputs.frames and (near_miss := receiver.near_miss()):
        say(f"no sweep found. {near_miss}")


def run(args: argparse.Namespace) -> int:
    check_one_input(
        args, "training", "period", "start", "sweep_period", "coherent", "calibration", "streams"
    )
    (_of_a_log if args.powers else _of_a_recording)(args)
    return 0
