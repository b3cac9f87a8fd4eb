# SPDX-License-Identifier: GPL-3.0-or-later
"""Find a training in recordings, and report CFO, phase, amplitude and SNR."""

import argparse
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from ..dsp.notices import collecting
from ..io.files import user_path
from ..io.recordings.formats import input_files, open_files
from ..io.recordings.pipes import is_pipe
from ..io.recordings.recording import Reading, Recording
from ..io.reports.records import Record
from ..io.trainings import is_cut_from_a_recording
from ..receiver.receiver import Receiver
from ..receiver.recordings import Inputs, recording_records
from ..receiver.settings import Settings
from .causes import likely_cause, look_at
from .console import Progress, advise, forewarn, say
from .executor import add_executor_arguments, stream_tasks
from .figures.inspection import draw_findings
from .outputs import Outputs
from .receiver_options import (
    add_receiver_arguments,
    add_recording_arguments,
    matrix_files,
    settings_from,
)
from .stopping import Stopping

COMMON_FLAGS = (
    *("--format", "--chains", "--training", "--combiner", "--rate", "--max-cfo", "--period"),
    *("--payload", "--constellation", "--layout", "--json", "--quiet", "--output", "--plot"),
)
EXAMPLE = "mmsync estimate capture.ci16 --rate 20MHz --training 80211a --max-cfo 250kHz"

_SLOW = 3.0  # seconds
_SHORTEN = "to shorten it, give a narrower --max-cfo, --squelch 6 for strong bursts, or --period"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_recording_arguments(parser)
    add = parser.add_argument
    add("--batch", action="store_true", help="the files are separate recordings, not one a chain")
    add("--annotate", action="store_true", help="add the frames to the recording's SigMF metadata")
    add_executor_arguments(parser)
    add_receiver_arguments(parser)


def _readable(args: argparse.Namespace) -> list[Recording]:
    """Each file by itself. What is wrong with one is said when the work reaches it."""
    found = []
    for name in args.recordings:
        if is_pipe(Path(name)):  # it cannot be read twice
            continue
        with suppress(ValueError, OSError), collecting():
            found.append(open_files([name], replace(Reading.among(vars(args)), chains=None)))
    return found


def _is_batch(args: argparse.Namespace) -> bool:
    """Several files are the chains of one recording only if each is one chain of equal length."""
    names = args.recordings
    if args.batch or args.workers or args.scheduler or len(names) == 1:
        return args.batch or len(names) > 1
    if args.chains not in (None, len(names)):
        return True
    parts = _readable(args)
    if any(part.chains > 1 for part in parts):
        return True
    if args.chains is None:
        choice = f"--chains {len(names)} if they are the chains of one recording, --batch if not"
        if len({part.length for part in parts}) > 1:
            raise ValueError(f"these files differ in length: give {choice}")
        say(f"reading {len(names)} files as {len(names)} chains (--batch reads them one by one)")
    return False


def _receiver(args: argparse.Namespace, inputs: Inputs, recording: Recording) -> Receiver:
    rate = args.sample_rate or recording.sample_rate
    return inputs.receiver(
        recording.chains, settings_from(args, Settings, rate), rate, recording.carrier
    )


class _End(NamedTuple):
    notices: list[str]
    failure: str


def _run_file(
    args: argparse.Namespace, inputs: Inputs, file: tuple[str, str]
) -> Iterator[Record | _End]:
    """One file of a batch, as (name, absolute path): its records, and then how it ended."""
    failure = ""
    with collecting() as notices:
        try:
            recording = inputs.open(file[1])
            receiver = _receiver(args, inputs, recording)
            yield from recording_records(receiver, recording, file[0])
            if near_miss := receiver.near_miss():
                notices.append(near_miss)
        except Exception as error:
            failure = str(error) or type(error).__name__
    yield _End(notices, failure)


def _run_batch(args: argparse.Namespace) -> int:
    if args.annotate or args.plot:
        raise ValueError("--annotate and --plot are for one recording, not a batch")
    # Read here, as a cluster's workers may have another working folder.
    inputs = Inputs.among(vars(args)).loaded(args.carrier)
    names = args.recordings
    if any(is_pipe(Path(name)) for name in names):
        raise ValueError("a batch is made of files; read a pipe by itself")
    read = matrix_files(args) + [file for name in names for file in input_files(name)]
    files = [(name, str(user_path(name).absolute())) for name in names]
    streams = stream_tasks(partial(_run_file, args, inputs), files, args)
    failures = 0
    chains = args.chains or _most_chains(args)
    with (
        Outputs(args, read, chains, streams=inputs.most_rows()) as outputs,
        closing(streams),
        Progress(len(names), "file") as progress,
        Stopping() as stopping,
    ):
        with progress.ticking():
            forewarn(_batch_seconds(args, inputs), _SHORTEN + "; or add --workers")
        for done, (name, stream) in enumerate(zip(names, streams, strict=True), 1):
            before = outputs.frames
            for item in stream:
                if stopping.asked:  # between two records, so that every output has the same
                    raise KeyboardInterrupt
                if not isinstance(item, _End):
                    outputs.write(item)
                    continue
                for note in item.notices:
                    say(f"warning: {name}: {note}")
                if item.failure or outputs.frames == before:
                    say(f"{name}: {item.failure or 'no frame found'}")
                failures += bool(item.failure)
            progress.show(done)
        outputs.failed = failures == len(names)
    if failures:
        say(f"{failures} of {len(names)} recordings failed")
    if not outputs.failed:
        outputs.advise()
    return 2 if failures else 0


def _batch_seconds(args: argparse.Namespace, inputs: Inputs) -> float:
    """From the first file, as the others are seldom of another kind."""
    with suppress(ValueError, OSError), collecting():
        first = inputs.open(args.recordings[0])
        each = _receiver(args, inputs, first).expected_seconds(first.known_length or 0)
        return each * len(args.recordings) / (args.workers or 1)
    return 0.0


def _most_chains(args: argparse.Namespace) -> int:
    """A CSV's columns must be fixed before its first row."""
    if not any(name.lower().endswith(".csv") for name in args.output):
        return 0
    return max((part.chains for part in _readable(args)), default=0)


def run(args: argparse.Namespace) -> int:
    if any(map(is_cut_from_a_recording, args.training)) and not args.quiet:
        say("CFO, phase and channel are relative to the capture that the training is cut from")
    if _is_batch(args):
        return _run_batch(args)
    inputs = Inputs.among(vars(args))
    recording = inputs.open(args.recordings)
    rate, carrier = args.sample_rate or recording.sample_rate, args.carrier or recording.carrier
    settings, cause = settings_from(args, Settings, rate), ""
    with Progress(recording.known_length, "S", "planning"):
        receiver = inputs.receiver(recording.chains, settings, rate, recording.carrier)
    if args.annotate:
        args.output.append(str(recording.metadata or recording.files[0].with_suffix(".sigmf-meta")))
    read = recording.files + matrix_files(args)
    with Outputs(args, read, recording.chains, recording, streams=receiver.streams) as outputs:
        with Progress(recording.known_length, "S") as progress, Stopping() as stopping:
            # A pipe may be a radio's, so it counts as some seconds of signal.
            seconds = receiver.expected_seconds(
                recording.known_length or round(_SLOW * (rate or 0))
            )
            forewarn(seconds * bool(recording.known_length), _SHORTEN)
            if seconds > _SLOW:
                advise(receiver.pace.crystal_advice(rate, carrier))
            watched = stopping.watching(progress)
            for record in recording_records(receiver, recording, args.recordings[0], watched):
                outputs.write(record)
        if not outputs.frames and (found := look_at(recording)):
            cause = likely_cause(args, recording, found, settings)
            outputs.stand_in = lambda path: draw_findings(path, found, rate, "No frame found")
    outputs.advise(receiver.near_miss(), cause)
    return 0
