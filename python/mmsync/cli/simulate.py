# SPDX-License-Identifier: GPL-3.0-or-later
"""Write a simulated link as SigMF, with its training, combiner and true values beside it."""

import argparse
import re
import zlib
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO

import numpy as np

from ..dsp.notices import collecting
from ..io.files import check_outputs, replacing, user_path
from ..io.links import with_files_read
from ..io.recordings.formats import input_files
from ..io.recordings.recording import chunk_size
from ..io.recordings.sigmf_input import DATA, META, parse_metadata
from ..io.recordings.sigmf_output import EXTENSION, new_metadata, validate, write_metadata
from ..io.reports.lines import JsonLinesWriter, Lines
from ..io.reports.records import records_of
from ..io.trainings import training_file
from ..sim.link.settings import LinkSettings
from ..sim.link.stream import Link, truth_columns
from ..sim.link.sweeps import TrueSweep, true_columns
from . import units
from .console import Progress, command_line, forewarn
from .flags import add_flags, flag_values, unless_given

_ENDINGS = (META, DATA, "-training.npy", "-combiner.npy", "-truth.jsonl")
_SWEEP_ENDINGS = ("-combiners.npy", "-precoders.npy", "-paths.jsonl")
_DESCRIPTION = "gr-mmsync simulation, seed "
_CHECKSUMS = "mmsync:simulated"
_SAMPLE_SECONDS = 5e-8  # to simulate and write one sample of one chain


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("output", metavar="OUT", help="the files' common name")
    parser.add_argument("--rate", type=units.hertz, default=100e6, metavar="HZ", help="(100MHz)")
    parser.add_argument("--carrier", type=units.hertz, default=28e9, metavar="HZ", help="(28GHz)")
    add_flags(parser, LinkSettings, frames=20)


def _record(link: Link, data: IO[bytes], truth: JsonLinesWriter, sweeps: list[TrueSweep]) -> int:
    """Writes the whole stream, and returns its length."""
    written = 0
    with Progress(None, "S") as progress:
        while True:
            samples, truths = link.read(chunk_size(link.settings.chains))
            if samples.size == 0:
                return written
            data.write(np.ascontiguousarray(samples.T, "<c8").data)
            for record in records_of(truth_columns(truths)):
                truth.write(record)
            sweeps += filter(None, (each.sweep for each in truths))
            progress.show(written := written + samples.shape[1])


def _checksum(path: Path) -> int:
    checksum = 0
    with path.open("rb") as file:
        while piece := file.read(2**20):
            checksum = zlib.crc32(piece, checksum)
    return checksum


def _made_here(paths: list[Path]) -> list[Path]:
    """Those of the files that are still as an earlier simulation left them."""
    meta, *others = paths
    endings = (_ENDINGS + _SWEEP_ENDINGS)[1 : len(paths)]
    with suppress(ValueError, OSError, TypeError), collecting():
        document = parse_metadata(meta.read_bytes(), meta)
        info = document["global"]
        annotated = any("mmsync:cfo" not in each for each in document.get("annotations", []))
        if annotated or not re.fullmatch(_DESCRIPTION + r"\d+", str(info.get("core:description"))):
            return []
        present = [(end, path) for end, path in zip(endings, others, strict=True) if path.exists()]
        if _CHECKSUMS in info:
            return [meta, *(p for end, p in present if info[_CHECKSUMS].get(end) == _checksum(p))]
        # Version 1.0 kept no checksums, but it wrote the metadata last.
        return [meta, *(p for _, p in present if p.stat().st_mtime <= meta.stat().st_mtime)]
    return []


def _refuse_replacing_others(paths: list[Path]) -> None:
    ours = _made_here(paths)
    if others := [str(path) for path in paths if path.exists() and path not in ours]:
        raise FileExistsError(
            f"this would replace {', '.join(others)}, which simulate did not make or which has "
            "been changed since; choose another name"
        )


def run(args: argparse.Namespace) -> int:
    if args.sweep:
        unless_given(args, frames=args.sweep)
    options = flag_values(args, LinkSettings, args.rate)
    link = Link(**with_files_read(options))
    stem = re.sub(r"\.sigmf(-meta|-data)?$", "", str(user_path(args.output)))
    endings = _ENDINGS + (_SWEEP_ENDINGS if args.sweep else ())
    meta, data, training, combiner, truth, *of_sweeps = paths = [
        Path(stem + end) for end in endings
    ]
    typed = f"{training},tx={len(link.training)}" if link.training.ndim > 1 else training
    advice: list[object] = ["estimate", meta, "--training", typed, "--combiner", combiner]
    given = training_file(args.training)
    check_outputs(paths, input_files(given) if given else [])
    _refuse_replacing_others(paths)
    description = f"{_DESCRIPTION}{args.seed}"
    document = new_metadata(
        "cf32_le",
        args.chains,
        args.rate,
        args.carrier,
        description=description,
        extensions=[EXTENSION],
    )
    validate(document, meta)

    forewarn(
        args.frames * args.chains * link.period * _SAMPLE_SECONDS, "fewer --frames would shorten it"
    )
    with ExitStack() as together:  # no old file is replaced until all the new ones are written
        files = {path: together.enter_context(replacing(path)) for path in paths}
        sweeps: list[TrueSweep] = []
        length = _record(link, files[data], JsonLinesWriter(files[truth].fileno()), sweeps)
        if of_sweeps:
            combiners, precoders, true_paths = of_sweeps
            np.save(files[combiners], link.combiners)
            np.save(files[precoders], link.precoders)
            for sweep in sweeps:
                JsonLinesWriter(files[true_paths].fileno()).write(*records_of(true_columns(sweep)))
            advice = [
                *("beams", meta, "--training", typed, "--period", link.period),
                *("--rx-array", link.channel.rx.name, "--combiners", combiners),
                *("--tx-array", link.channel.tx.name, "--precoders", precoders),
            ]
        np.save(files[training], link.training)
        np.save(files[combiner], link.combiner)
        for file in files.values():
            file.flush()
        made = zip(endings[1:], paths[1:], strict=True)
        document["global"][_CHECKSUMS] = {end: _checksum(Path(files[p].name)) for end, p in made}
        write_metadata(document, files[meta])
    Lines(args.stdout).write(
        f"Wrote {args.frames} frames, {length} samples on {args.chains} chain(s):\n"
        + "".join(f"  {path}\n" for path in paths)
        + f"Next: {command_line(advice)}\n"
    )
    return 0
