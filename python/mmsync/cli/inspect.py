# SPDX-License-Identifier: GPL-3.0-or-later
"""Say what a recording holds, without a training, and give the command to run next."""

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np

from ..dsp.detection.squelch_check import SquelchAdvice
from ..dsp.history import History
from ..dsp.inspection.findings import Findings, inspect_samples
from ..dsp.inspection.repeats import repeated_part
from ..dsp.notices import warn
from ..dsp.units import si_text
from ..io.files import check_outputs, replacing, user_path
from ..io.recordings.formats import open_files
from ..io.recordings.guesses import guessed_reading
from ..io.recordings.recording import Reading
from ..io.reports.lines import Lines
from ..receiver.recognition import Match, excerpt, recognise, try_training
from . import units
from .console import command_line
from .figures.canvas import picture_path
from .figures.inspection import draw_findings
from .receiver_options import add_recording_arguments

_MOST_SAMPLES, _MOST_OF_A_CHAIN = 2**22, 2**21
_LEARNT_EXCERPT = 2**16  # samples
_SEARCHED_WIDELY = 512  # samples of a training, up to which any CFO is tried
_MOST_LISTED = 1000
_SQUELCHED_SPAN = 1000  # samples that a squelch searches at a burst, roughly


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_recording_arguments(parser)
    add = parser.add_argument
    add("--rate", type=units.hertz, metavar="HZ", help="if the recording does not say")
    add("--json", action="store_true", help="print one JSON object")
    add("--plot", metavar="FILE", help="power, spectrogram and spectrum: .png, .pdf or .svg")
    add("--learn", metavar="FILE", help="save the part that repeats as a training, in a new .npy")


def _learnt(found: Findings, path: Path) -> Match | None:
    if (training := repeated_part(found.strongest, found.bursts)) is None:
        warn(f"nothing repeats, so {path} was not written")
        return None
    with replacing(path) as file:
        np.save(file, training.astype(np.complex64))
    reach = 0.5 if len(training) <= _SEARCHED_WIDELY else 32 / len(training)
    match = try_training(excerpt(found, _LEARNT_EXCERPT), training, 0, reach)
    return (match or Match(None, 0, 0, reach, 0))._replace(training=path)


def _command(args: argparse.Namespace, how: Reading, match: Match) -> str:
    center, reach = match.center_cfo, match.max_cfo
    if abs(center) < 2 * reach:
        center, reach = 0, reach + abs(center)
    flags = {name: value for name, value in vars(how).items() if value and name != "real"}
    flags |= {"rate": args.rate and f"{args.rate:.12g}", "training": match.training}
    flags |= {"center_cfo": center and f"{center:.6g}", "max_cfo": f"{min(reach, 0.5):.2g}"}
    words = [x for name, v in flags.items() if v for x in (f"--{name.replace('_', '-')}", v)]
    files = (name if name == "-" else Path(name) for name in args.recordings)
    return command_line(["estimate", *files, *["--real"] * how.real, *words])


def _squelch(found: Findings) -> int | None:
    """In dB, if every burst would pass it and most samples lie between their starts."""
    starts = found.bursts[found.bursts[:, 0] > 0, 0]
    if not len(starts) or len(starts) * _SQUELCHED_SPAN > found.samples.shape[1]:
        return None
    shortest = int(np.diff(found.bursts).min())
    advice = SquelchAdvice(min(shortest, _SQUELCHED_SPAN), 1, len(starts))
    advice.add(History.of(found.samples), starts)
    return advice.squelch or None


def _decibels(powers: Any) -> list[float | None]:
    return [round(float(10 * np.log10(each)), 2) if each else None for each in powers]


def _text(told: dict[str, Any], found: Findings) -> str:
    rate, guessed = told["sample_rate"], told["guessed"]

    def hertz(cycles: float) -> str:
        return (
            si_text(float(f"{cycles * rate:.4g}"), "Hz") if rate else f"{cycles:.4g} cycles/sample"
        )

    def each(name: str) -> str:
        return ", ".join("none" if db is None else f"{db:.1f}" for db in told[name][:8]) + " dBFS"

    lines = {
        "format": told["format"],
        "chains": told["chains"],
        "samples": f"{told['samples'] or 'unknown'}; looked at the first {told['inspected']}",
        "rate": si_text(rate, "S/s") if rate else "not stated; --rate gives it",
        "level": each("level_dbfs"),
        "DC": each("dc_dbfs"),
        "clipping": f"{found.clipped:.1%} of the values; lower the gain"
        if found.clipped
        else "none",
        "band": " to ".join(map(hertz, found.band)) if found.band else "the spectrum is flat",
        "bursts": "none stand out",
        "period": found.period and f"{found.period:.1f} samples",
        "OFDM": found.ofdm and "{} points, with a prefix of about {}".format(*found.ofdm),
        "symbols": found.sps and f"{found.sps:.4g} samples each, at {hertz(1 / found.sps)}",
        "training": told["training"],
        "squelch": told["squelch"]
        and "--squelch {squelch} would skip most of the search, and keep these bursts".format(
            **told
        ),
    }
    if len(found.bursts):
        first, length = found.bursts[0, 0], np.median(np.diff(found.bursts))
        lines["bursts"] = f"{len(found.bursts)}, from sample {first}; about {length:.0f} long"
    marks = {"format": "format", "chains": "chains", "OFDM": "fft", "symbols": "sps"}
    return "".join(
        f"{name:>9}  {value}{' (a guess)' * (marks.get(name) in guessed)}\n"
        for name, value in lines.items()
        if value
    )


def _ending(args: argparse.Namespace, command: str | None, found: Findings) -> str:
    if command:
        relative = "CFO, phase and channel will be relative to this capture.\n" * bool(args.learn)
        return f"{relative}Next: {command}\n"
    if found.is_like_noise:
        return "This looks like noise, which may hide a weak or unshaped signal.\n"
    return (
        "No named training matches."
        + " Give your own, or try --learn training.npy." * (not args.learn)
        + "\n"
    )


def run(args: argparse.Namespace) -> int:
    picture, learn = args.plot and picture_path(args.plot), args.learn and user_path(args.learn)
    if learn and (learn.suffix != ".npy" or learn.exists()):
        raise FileExistsError(f"{learn}: --learn needs the name of a new .npy file")
    how, guessed = guessed_reading(args.recordings, Reading.among(vars(args)))
    recording = open_files(args.recordings, how)
    check_outputs(filter(None, (picture, learn)), recording.files)
    count = min(_MOST_SAMPLES // recording.chains, _MOST_OF_A_CHAIN)
    rate, found = args.rate or recording.sample_rate, inspect_samples(recording.read(count))
    match = _learnt(found, learn) if learn else recognise(found, rate)
    fft, cp = found.ofdm or (None, None)
    told = {
        "format": how.format or recording.datatype.removesuffix("_le") or None,
        "chains": recording.chains,
        "samples": recording.known_length,
        "inspected": found.samples.shape[1],
        "sample_rate": rate,
        "level_dbfs": _decibels(found.power),
        "dc_dbfs": _decibels(found.dc),
        "clipped": found.clipped,
        "band": found.band,
        "bursts": found.bursts[:_MOST_LISTED].tolist(),
        "period": found.period,
        "fft": fft,
        "cp": cp,
        "sps": found.sps,
        "guessed": guessed + ["fft", "cp"] * bool(fft) + ["sps"] * bool(found.sps),
        "training": match and str(match.training),
        "squelch": _squelch(found),
        "command": match and _command(args, how, match),
    }
    if picture:
        draw_findings(picture, found, rate, "The recording")
    text = _text(told, found) + _ending(args, told["command"], found)
    Lines(args.stdout).write(json.dumps(told) + "\n" if args.json else text)
    return 0
