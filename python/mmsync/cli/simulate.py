# SPDX-License-Identifier: GPL-3.0-or-later
"""Write a simulated link as SigMF, with its training, combiner and true values beside it."""

import argparse
import re
from pathlib import Path
from typing import IO

import numpy as np

from ..io.files import refuse_overwriting, replacing
from ..io.matrices import read_training, training_file
from ..io.recordings.formats import input_files
from ..io.recordings.recording import chunk_size
from ..io.recordings.sigmf_input import DATA, META
from ..io.reports.annotations import new_metadata, save_metadata, validate
from ..io.reports.lines import JsonLinesWriter, Lines
from ..io.reports.records import records_of
from ..sim.link.settings import LinkSettings
from ..sim.link.stream import Link, truth_columns
from . import units
from .console import Progress, forewarn
from .flags import add_flags, flag_values

_SAMPLE_SECONDS = 5e-8  # to simulate and write one sample of one chain


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("output", metavar="OUT", help="the files' common name")
    parser.add_argument("--rate", type=units.hertz, default=100e6, metavar="HZ", help="(100MHz)")
    parser.add_argument("--carrier", type=units.hertz, default=28e9, metavar="HZ", help="(28GHz)")
    add_flags(parser, LinkSettings, frames=20)


def _record(link: Link, data: IO[bytes], truth: JsonLinesWriter) -> int:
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
            progress.show(written := written + samples.shape[1])


def run(args: argparse.Namespace) -> int:
    options = flag_values(args, LinkSettings, args.rate)
    link = Link(**options | {"training": read_training(args.training)})
    stem = re.sub(r"\.sigmf(-meta|-data)?$", "", str(Path(args.output).expanduser()))
    endings = (META, DATA, "-training.npy", "-combiner.npy", "-truth.jsonl")
    meta, data, training, combiner, truth = paths = [Path(stem + ending) for ending in endings]
    given = training_file(args.training)
    refuse_overwriting(paths, input_files(given) if given else [])
    description = f"gr-mmsync simulation, seed {args.seed}"
    document = new_metadata(
        "cf32_le", args.chains, args.rate, args.carrier, description=description
    )
    validate(document, meta)

    forewarn(
        args.frames * args.chains * link.period * _SAMPLE_SECONDS, "fewer --frames would shorten it"
    )
    with replacing(data) as samples, replacing(truth) as values:
        length = _record(link, samples, JsonLinesWriter(values.fileno()))
    for path, array in ((training, link.training), (combiner, link.combiner)):
        with replacing(path) as file:
            np.save(file, array)
    save_metadata(document, meta)
    Lines(args.stdout).write(
        f"Wrote {args.frames} frames, {length} samples on {args.chains} chain(s):\n"
        + "".join(f"  {path}\n" for path in paths)
        + f"Next: mmsync estimate {meta} --training {training} --combiner {combiner}\n"
    )
    return 0
