# SPDX-License-Identifier: GPL-3.0-or-later
"""Everything that a command writes its records to."""

import argparse
from contextlib import ExitStack
from pathlib import Path

from ..io.files import refuse_overwriting
from ..io.recordings.recording import Recording
from ..io.recordings.sigmf_input import META
from ..io.reports.formats import open_writer, report_format
from ..io.reports.lines import JsonLinesWriter, Writer
from ..io.reports.records import Record
from .console import say
from .figures.canvas import picture_path
from .figures.timeline import TimelineWriter
from .table import TableWriter


class Outputs(ExitStack):
    """However the command ends, each report is finished with the records so far."""

    def __init__(
        self,
        args: argparse.Namespace,
        inputs: list[Path],
        chains: int,
        recording: Recording | None = None,
    ) -> None:
        super().__init__()
        self.frames = self._clipped = 0
        paths = [Path(name).expanduser() for name in args.output]
        annotations = [path for path in paths if report_format(path) == META]
        if annotations and recording is None:
            raise ValueError("SigMF annotations belong to one recording; use another report format")
        picture = [picture_path(args.plot)] if args.plot else []
        # Annotating a recording's own metadata adds to it, and is the one exception.
        own = recording.metadata if recording else None
        refuse_overwriting(annotations, [file for file in inputs if file != own])
        refuse_overwriting([path for path in paths + picture if path not in annotations], inputs)

        self._writers: list[Writer] = []
        try:
            for path in paths:
                self._add(
                    open_writer(
                        path,
                        chains=chains,
                        recording=recording,
                        rate=args.sample_rate,
                        carrier=args.carrier,
                    )
                )
        except BaseException:
            self.close()
            raise
        if picture:
            self._add(TimelineWriter(picture[0]))
        self._add(JsonLinesWriter(args.stdout) if args.json else TableWriter(args.stdout))

    def _add(self, writer: Writer) -> None:
        self._writers.append(writer)
        self.callback(writer.close)

    def write(self, record: Record) -> None:
        for writer in self._writers:
            writer.write(record)
        self.frames += 1
        self._clipped += record["cfo_clipped"]

    def advise(self) -> None:
        if self._clipped:
            say(f"warning: in {self._clipped} frame(s) the CFO stopped at --max-cfo; widen it")
        if self.frames == 0:
            say(
                "no frame found. Check --chains, --format, and that the training is at the "
                "recording's sample rate (sps=) and not conjugated; then try a wider --max-cfo, "
                "a higher --pfa such as 1e-5, or --start if you know the timing"
            )
