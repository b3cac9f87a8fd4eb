# SPDX-License-Identifier: GPL-3.0-or-later
"""Write a simulated link as SigMF, with its training, combiner and true values beside it."""

import argparse
import re
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..io.files import refuse_overwriting, replacing
from ..io.matrices import training_file
from ..io.recordings.formats import input_files
from ..io.recordings.sigmf_input import DATA, META
from ..io.reports.annotations import new_metadata, save_metadata, validate
from ..io.reports.lines import JsonLinesWriter, Lines
from . import units
from .console import Progress
from .flowgraph import connect_chains, run_to_end
from .link_options import add_link_arguments, link_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("output", metavar="OUT", help="the files' common name")
    parser.add_argument("--rate", type=units.hertz, default=100e6, metavar="HZ", help="(100MHz)")
    parser.add_argument("--carrier", type=units.hertz, default=28e9, metavar="HZ", help="(28GHz)")
    add_link_arguments(parser, frames=20)


def _record(source: Any, data: IO[bytes], truth: JsonLinesWriter) -> None:
    from gnuradio import gr

    from ..blocks.sinks import InterleavingSink, RecordSink

    top = gr.top_block()
    samples, values = InterleavingSink(source.chains, data), RecordSink(truth.write)
    connect_chains(top, source.chains, source, samples)
    top.msg_connect(source, "truth", values, "estimates")
    with Progress(None, "S") as progress:
        run_to_end(top, [source, samples, values], lambda: progress.show(source.samples_sent))


def run(args: argparse.Namespace) -> int:
    from ..blocks.sources import mimo_source

    source = mimo_source(**link_options(args, args.rate))
    stem = re.sub(r"\.sigmf(-meta|-data)?$", "", str(Path(args.output).expanduser()))
    endings = (META, DATA, "-training.npy", "-combiner.npy", "-truth.jsonl")
    meta, data, training, combiner, truth = paths = [Path(stem + ending) for ending in endings]
    given = training_file(args.training)
    refuse_overwriting(paths, input_files(given) if given else [])
    description = f"gr-mmsync simulation, seed {args.seed}"
    document = new_metadata(
        "cf32_le", source.chains, args.rate, args.carrier, description=description
    )
    validate(document, meta)

    with replacing(data) as samples, replacing(truth) as values:
        _record(source, samples, JsonLinesWriter(values.fileno()))
    for path, array in ((training, source.training), (combiner, source.combiner)):
        with replacing(path) as file:
            np.save(file, array)
    save_metadata(document, meta)
    Lines(args.stdout).write(
        f"Wrote {args.frames} frames, {source.samples_sent} samples on {source.chains} chain(s):\n"
        + "".join(f"  {path}\n" for path in paths)
        + f"Next: mmsync estimate {meta} --training {training} --combiner {combiner}\n"
    )
    return 0
