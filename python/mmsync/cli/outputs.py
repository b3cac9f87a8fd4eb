# SPDX-License-Identifier: GPL-3.0-or-later
"""Everything that a command writes its records to."""

import argparse
from collections import deque
from collections.abc import Callable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

from ..dsp.training.names import cellular_advice
from ..io.files import check_outputs, user_path
from ..io.recordings.recording import Recording
from ..io.recordings.sigmf_input import META
from ..io.reports.formats import (
    LINE_FORMATS,
    open_writer,
    refuse_replacing_other_data,
    report_format,
)
from ..io.reports.lines import JsonLinesWriter, Writer
from ..io.reports.records import ARRAY_FIELDS, CHANNEL_FIELDS, PACKET_ARRAYS, Record
from ..io.reports.summaries import SummaryWriter
from ..io.symbols import SymbolWriter
from ..io.trainings import stands_for_several, training_file
from ..receiver.settings import PayloadSettings
from .console import say
from .figures.canvas import draw_nothing_found, picture_path
from .figures.timeline import TimelineWriter
from .flags import flag_values
from .table import TableWriter
from .units import Relative

_MOST_QUEUED = 1024  # records
_ONLY_PLOTTED = (*ARRAY_FIELDS, *CHANNEL_FIELDS, "mean_delay", "delay_spread")


def _period(args: argparse.Namespace, rate: float | None) -> float | None:
    if isinstance(period := args.period, Relative):
        with suppress(ValueError):  # it is a time, and these records have no rate
            return period.resolve(rate, "--period")
        return None
    return period and float(period)


def _of_frames(
    args: argparse.Namespace, streams: int
) -> list[tuple[Path, Callable[[Path], Writer]]]:
    """The files that only a receiver of frames writes."""
    summary, symbols = (getattr(args, name, None) for name in ("summary", "symbols"))
    shape: tuple[int, ...] = ()
    if symbols:
        told = PayloadSettings.among(flag_values(args, PayloadSettings, None))
        if not told.payload:
            raise ValueError("--symbols needs --payload, the number of symbols after each training")
        shape = told.layout._shape(told.most_blocks, streams)
    writers: list[tuple[str | None, Callable[[Path], Writer]]] = [
        (summary, partial(SummaryWriter, period_at=partial(_period, args))),
        (symbols, lambda path: SymbolWriter(path, shape)),
    ]
    return [(user_path(name), writer) for name, writer in writers if name]


class Outputs:
    """Checks every output when it is made, and finishes each however the command ends.

    But a run that fails before its first record leaves earlier reports as they were.
    """

    def __init__(
        self,
        args: argparse.Namespace,
        inputs: list[Path],
        chains: int,
        recording: Recording | None = None,
        table: Callable[[int], Writer] | None = None,
        plot: Callable[[Path], Writer] | None = None,
        further: Mapping[Path, Callable[[Path], Writer]] = {},
        streams: int = 1,
    ) -> None:
        self.frames = self._clipped = self._distorted = 0
        self.stand_in: Callable[[Path], None] | None = None  # draws the picture of no frames
        self._typed, self._heard = args.training or [], set[str]()
        self.failed, self._is_squelched = False, bool(getattr(args, "squelch", 0))
        paths = [user_path(name) for name in args.output]
        annotations = [path for path in paths if report_format(path) == META]
        if annotations and (recording is None or recording.captures or not recording.known_length):
            raise ValueError(
                "SigMF annotations belong to one capture in a file; use another report format"
            )
        table = table or partial(TableWriter, period_at=partial(_period, args))
        wants_channel = bool(getattr(args, "subcarriers", None))
        plot = plot or partial(TimelineWriter, wants_channel=wants_channel)
        self._unreported = {*PACKET_ARRAYS, *(() if wants_channel else _ONLY_PLOTTED)}
        others = [*further.items(), *_of_frames(args, streams)]
        picture = [picture_path(args.plot)] if args.plot else []
        # Annotating a recording's own metadata adds to it, and is the one exception.
        own = recording.metadata if recording else None
        check_outputs(annotations, [file for file in inputs if file != own])
        check_outputs(
            [*(p for p in paths if p not in annotations), *picture, *(path for path, _ in others)],
            [*inputs, *annotations],
            LINE_FORMATS,
        )
        for path in paths:
            refuse_replacing_other_data(path)

        clock = {"rate": args.sample_rate, "carrier": args.carrier}
        self._writers: list[Writer] = [
            *(open_writer(p, chains=chains, recording=recording, **clock) for p in paths),
            *map(plot, picture),
            *(writer(path) for path, writer in others),
        ]
        if not args.quiet or args.json:
            self._writers.append((JsonLinesWriter if args.json else table)(args.stdout))
        self._symbols = next((w for w in self._writers if isinstance(w, SymbolWriter)), None)
        self._pictures = picture
        # Text takes a tenth of the time, for which several threads should not stand still.
        threaded = getattr(args, "threads", 1) > 1
        self._writing_thread = ThreadPoolExecutor(1, "mmsync-scribe") if threaded else None
        self._queued: deque[Future[None]] = deque()

    def __enter__(self) -> "Outputs":
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        if self.frames or not (failure or self.failed):
            with ExitStack() as each:  # one that fails must not keep the others from finishing
                for writer in self._writers:
                    each.callback(writer.close)
                if self._writing_thread:
                    self._writing_thread.shutdown()
                for written in self._queued if not failure else ():
                    written.result()
            for path in () if self.frames else self._pictures:
                if self.stand_in or path.is_file():
                    (self.stand_in or draw_nothing_found)(path)

    def write(self, record: Record) -> None:
        self.frames += 1
        self._heard.add(record.get("training", ""))
        self._clipped += record.get("cfo_clipped", False)
        self._distorted += "distorted" in record["flags"]
        if not self._writing_thread:
            self._write(record)
            return
        self._queued.append(self._writing_thread.submit(self._write, record))
        while self._queued and (self._queued[0].done() or len(self._queued) > _MOST_QUEUED):
            self._queued.popleft().result()

    def _write(self, record: Record) -> None:
        plain = record
        if "symbols" in record or "channel" in record:
            plain = {name: value for name, value in record.items() if name not in self._unreported}
        # A row can be taken back, and a record cannot; in this order the two always pair up.
        if self._symbols:
            self._symbols.write(record)
        for k, writer in enumerate(each for each in self._writers if each is not self._symbols):
            try:
                writer.write(record if writer.takes_symbols else plain)
            except OSError:
                if self._symbols and not k:
                    self._symbols.take_back()
                raise

    def advise(self, near_miss: str = "", cause: str = "") -> None:
        if self._clipped:
            say(f"warning: in {self._clipped} frame(s) the CFO stopped at --max-cfo; widen it")
        if self._is_squelched and not near_miss:  # a warning has told of the frames without it
            cause = "Try without --squelch."
        if self.frames == 0 and cause:
            say(f"no frame found. {cause} {near_miss}".rstrip())
        elif self.frames == 0:
            say(
                f"no frame found. {near_miss} ".rstrip()
                + " Check --chains, --format, and that the "
                "training is at the recording's sample rate (--training-rate, sps=); then try "
                "a wider --max-cfo, a higher --pfa such as 1e-5, --integrate with --period, or "
                "--start if you know the timing"
            )
        elif "" not in self._heard:
            for typed in self._typed:
                if typed not in self._heard and not stands_for_several(typed):
                    say(f"no frame found of {typed}")
        if len(self._typed) == 1 and self._distorted >= self.frames / 2:
            advice = "" if training_file(*self._typed) else cellular_advice(*self._typed)
            if advice:
                say(advice)
