# SPDX-License-Identifier: GPL-3.0-or-later
"""Find a training in recordings, and report CFO, phase, amplitude and SNR."""

import argparse
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from typing import Any

from ..dsp.checks import ComplexArray, SyncWarning
from ..io.recordings.formats import input_files, is_self_describing, open_recording
from ..io.recordings.raw import FORMATS
from ..io.recordings.recording import Recording
from ..io.reports.records import Record
from .console import Progress, say
from .executor import add_executor_arguments, run_tasks
from .flowgraph import synchronise
from .outputs import Outputs
from .receiver_options import add_receiver_arguments, make_synchronizer, matrix_files, read_matrices


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("recordings", nargs="+", metavar="RECORDING", help="raw, SigMF, .npy, .npz or .mat")
    add(
        "--format",
        metavar="FORMAT",
        help=f"of a raw file: {', '.join(FORMATS)}; add _be if big-endian",
    )
    add(
        "--variable",
        metavar="NAME",
        help="which array of a .mat or .npz, or recording of an archive",
    )
    add("--batch", action="store_true", help="the files are separate recordings, not one a chain")
    add("--annotate", action="store_true", help="add the frames to the recording's SigMF metadata")
    add_executor_arguments(parser)
    add_receiver_arguments(parser)


def _open(args: argparse.Namespace, names: list[str], combiner: ComplexArray | None) -> Recording:
    chains = args.chains
    if (
        chains is None
        and combiner is not None
        and len(names) == 1
        and not is_self_describing(names[0])
    ):
        chains = combiner.shape[1]
    return open_recording(names, chains=chains, format=args.format, variable=args.variable)


def _readable(args: argparse.Namespace) -> Iterator[Recording]:
    """Each file by itself. What is wrong with one is said when the work reaches it."""
    for name in args.recordings:
        with suppress(ValueError, OSError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield open_recording(name, format=args.format, variable=args.variable)


def _is_batch(args: argparse.Namespace) -> bool:
    """Several files are the chains of one recording only if each is one chain of equal length."""
    names = args.recordings
    if args.batch or args.workers or args.scheduler or len(names) == 1:
        return args.batch or len(names) > 1
    if args.chains not in (None, len(names)):
        return True
    parts = list(_readable(args))
    if any(part.chains > 1 for part in parts):
        return True
    if args.chains is None:
        choice = f"--chains {len(names)} if they are the chains of one recording, --batch if not"
        if len({part.length for part in parts}) > 1:
            raise ValueError(f"these files differ in length: give {choice}")
        say(f"reading {len(names)} files as {len(names)} chains (--batch reads them one by one)")
    return False


def _prepare(
    args: argparse.Namespace,
    recording: Recording,
    training: ComplexArray,
    combiner: ComplexArray | None,
) -> Any:
    rate = args.rate or recording.sample_rate
    return make_synchronizer(args, training, combiner, recording.chains, rate)


def _run(
    recording: Recording,
    name: str,
    synchronizer: Any,
    deliver: Callable[[Record], None],
    show: Callable[[int], None],
) -> None:
    from ..blocks.sources import ChunkSource, recording_chunks

    source = ChunkSource("recording_source", recording.chains, partial(recording_chunks, recording))
    origin = {"recording": name} | (
        {"description": recording.description} if recording.description else {}
    )
    synchronise(
        source,
        synchronizer,
        lambda record: deliver(record | origin),
        lambda: show(source.samples_sent),
    )


def _run_file(
    args: argparse.Namespace,
    training: ComplexArray,
    combiner: ComplexArray | None,
    file: tuple[str, str],
) -> tuple[list[Record], list[str], str]:
    """One file of a batch, as (name, absolute path): its records, its warnings, and its error."""
    records: list[Record] = []
    failure = ""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SyncWarning)
        try:
            recording = _open(args, [file[1]], combiner)
            _run(
                recording,
                file[0],
                _prepare(args, recording, training, combiner),
                records.append,
                lambda _: None,
            )
        except Exception as error:
            failure = str(error) or type(error).__name__
    return records, [str(warning.message) for warning in caught], failure


def _run_batch(args: argparse.Namespace) -> int:
    if args.annotate or args.plot:
        raise ValueError("--annotate and --plot are for one recording, not a batch")
    training, combiner = read_matrices(args, args.chains)
    names = args.recordings
    inputs = matrix_files(args) + [file for name in names for file in input_files(name)]
    files = [(name, str(Path(name).expanduser().absolute())) for name in names]
    tasks = run_tasks(partial(_run_file, args, training, combiner), files, args)
    finished = {}
    written = failures = 0
    chains = args.chains or _most_chains(args)
    with (
        Outputs(args, inputs, chains) as outputs,
        closing(tasks),
        Progress(len(names), "file") as progress,
    ):
        for index, result in tasks:
            finished[index] = result
            while written in finished:  # in the order given, whatever the workers
                records, notes, failure = finished.pop(written)
                for record in records:
                    outputs.write(record)
                for note in notes:
                    say(f"warning: {names[written]}: {note}")
                if failure or not records:
                    say(f"{names[written]}: {failure or 'no frame found'}")
                failures += bool(failure)
                written += 1
            progress.show(written + len(finished))
    if failures:
        say(f"{failures} of {len(names)} recordings failed")
    if failures < len(names):
        outputs.advise()
    return 2 if failures else 0


def _most_chains(args: argparse.Namespace) -> int:
    """A CSV's columns must be fixed before its first row."""
    if not any(name.lower().endswith(".csv") for name in args.output):
        return 0
    return max((part.chains for part in _readable(args)), default=0)


def run(args: argparse.Namespace) -> int:
    if _is_batch(args):
        return _run_batch(args)
    names = args.recordings
    # A combiner tells how many chains a raw file has; any other recording tells the combiner.
    tells_chains = len(names) > 1 or is_self_describing(names[0]) or args.combiner is None
    recording = _open(args, names, None) if tells_chains else None
    training, combiner = read_matrices(args, recording.chains if recording else args.chains)
    recording = recording or _open(args, names, combiner)
    synchronizer = _prepare(args, recording, training, combiner)
    if args.annotate:
        args.output.append(str(recording.metadata or recording.files[0].with_suffix(".sigmf-meta")))
    inputs = recording.files + matrix_files(args)
    with (
        Outputs(args, inputs, recording.chains, recording) as outputs,
        Progress(recording.length, "S") as progress,
    ):
        _run(recording, names[0], synchronizer, outputs.write, progress.show)
    outputs.advise()
    return 0
