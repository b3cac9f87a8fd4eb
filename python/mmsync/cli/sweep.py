# SPDX-License-Identifier: GPL-3.0-or-later
"""Run a Monte Carlo study; with no options, the paper's. Writes a CSV and figures."""

import argparse
import csv
import io
import itertools
import json
import math
import re
import statistics
from contextlib import closing
from pathlib import Path
from typing import Any

from .. import __version__
from ..dsp.checks import one_of, real_number, whole_number
from ..dsp.settings import ModelSettings
from ..dsp.training.names import make_training
from ..io.files import check_outputs, replacing
from ..io.reports.formats import refuse_replacing_other_data
from ..io.reports.lines import Lines
from ..sim.link.settings import LinkSettings
from ..sim.studies.point import Point, expected_seconds, run_point
from . import units
from .console import Progress, forewarn, say
from .executor import add_executor_arguments, run_tasks
from .figures.canvas import picture_path
from .figures.study import draw_figures, figure_files
from .flags import parser_of, switch

FORMAT_VERSION = 1
OPTIONS = LinkSettings.declared()
_MOST_POINTS = 100_000
_NOT_LINK_AXES = (
    "snr_db",
    "training",
    "chains",
    "cfo",
    "max_cfo",
    "frames",
    "seed",
    "noise_var",
    "gap_jitter",
)

Axes = dict[str, list[Any]]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "A LIST is A,B,C or FIRST:LAST:STEP. Every combination is one point."
    add = parser.add_argument
    add(
        "--output",
        default="mmsync-sweep",
        metavar="DIR",
        help="finished points there are kept (mmsync-sweep)",
    )
    add("--snr", default="-15:10:1", metavar="LIST", help="mean SNR in dB (-15:10:1)")
    add("--trials", type=units.count, default=1000, metavar="N", help="for each point (1000)")
    add("--seed", type=units.count, default=0, metavar="S", help="(0)")
    add_executor_arguments(parser)
    add = parser.add_argument_group("the signal").add_argument
    add("--channel", metavar="LIST", help="drawn (the paper's), equal, or clustered: the full link")
    add("--training", default="qpsk", metavar="SPEC", help="a named training (qpsk)")
    add("--length", metavar="LIST", help="the training's length (its own)")
    add("--chains", default="4", metavar="LIST", help="(4)")
    add("--cfo", metavar="LIST", help="cycles per sample (drawn for each trial)")
    add(
        "--link",
        action="append",
        default=[],
        metavar="NAME=LIST",
        help="an option of simulate, such as phase-noise=0,0.02; implies --channel clustered",
    )
    add = parser.add_argument_group("the receiver").add_argument
    add(
        "--method",
        default="ml",
        metavar="LIST",
        help="ml, and parabolic on N points as in the paper (ml)",
    )
    add("--whitening", default="on", metavar="LIST", help="on, off (on)")
    add("--taps", default="1", metavar="LIST", help="counts, or auto (1)")
    add("--noise", default="common", metavar="LIST", help="common, per-chain, auto (common)")
    add("--max-cfo", type=float, default=0.5, metavar="F", help="drawn and searched (0.5)")
    add("--detection", action="store_true", help="also measure detection, with unknown timing")
    add("--pfa", type=float, default=1e-6, metavar="P", help="for --detection (1e-6)")


def _values(flag: str, text: str, parse: Any) -> list[Any]:
    try:
        if ":" not in text:
            return [parse(part) for part in dict.fromkeys(map(str.strip, text.split(",")))]
        first, last, step = [*map(float, text.split(":")), 1.0][:3]
        count = math.floor((last - first) / step + 1e-9) + 1
        whole_number("the number of values", count, 1, _MOST_POINTS)
        return [parse(f"{round(first + k * step, 10):.10g}") for k in range(count)]
    except (ValueError, KeyError, ArithmeticError, argparse.ArgumentTypeError) as error:
        raise ValueError(f"{flag} cannot be {text!r}: {error}") from None


def _axes(args: argparse.Namespace) -> Axes:
    """Each setting's values. SNR comes last, so that a curve's rows stand together."""
    channel = args.channel or ("clustered" if args.link else "drawn")
    axes = {
        "channel": _values(
            "--channel", channel, lambda v: one_of("it", v, "drawn", "equal", "clustered")
        ),
        "length": _values("--length", args.length, units.count) if args.length else [None],
        "chains": _values("--chains", args.chains, units.count),
        "method": _values("--method", args.method, str),
        "whitening": _values("--whitening", args.whitening, lambda v: one_of("it", v, "on", "off")),
        "taps": _values("--taps", args.taps, parser_of(ModelSettings.declared()["taps"])),
        "noise": _values("--noise", args.noise, str),
    }
    for option in args.link:
        name, _, text = option.partition("=")
        name = name.replace("-", "_")
        if name not in OPTIONS or name in _NOT_LINK_AXES:
            known = ", ".join(key.replace("_", "-") for key in OPTIONS if key not in _NOT_LINK_AXES)
            raise ValueError(f"--link takes one of {known}; not {option!r}")
        axes[name] = _values(f"--link {name}", text, parser_of(OPTIONS[name]))
    if args.link and axes["channel"] != ["clustered"]:
        raise ValueError("--link needs --channel clustered")
    axes["cfo"] = (
        _values("--cfo", args.cfo, lambda v: real_number("it", float(v), -0.5, 0.5))
        if args.cfo
        else [None]
    )
    axes["snr_db"] = _values("--snr", args.snr, lambda v: real_number("it", float(v), -100, 100))
    whole_number("the number of points", math.prod(map(len, axes.values())), 1, _MOST_POINTS)
    return axes


def _point(args: argparse.Namespace, setting: dict[str, Any]) -> Point:
    training = args.training
    if setting["length"] is not None:
        training = re.sub(r"^([^:,]*)(?:[:,]\d+\b)?", rf"\1:{setting['length']}", training)
    plain = ("snr_db", "channel", "chains", "cfo", "method", "taps", "noise")
    return Point(
        trials=whole_number("--trials", args.trials, 2),
        seed=args.seed,
        training=training,
        max_cfo=args.max_cfo,
        link={
            name: value for name, value in setting.items() if name in OPTIONS and name not in plain
        },
        whitening=switch(setting["whitening"]),
        pfa=args.pfa if args.detection else None,
        **{name: setting[name] for name in plain},
    )


def _finished_points(journal: Path) -> dict[str, dict[str, float]]:
    finished = {}
    for line in journal.read_bytes().splitlines() if journal.exists() else ():
        try:
            entry = json.loads(line)
            if entry["version"] == __version__:  # another version's numbers may differ
                finished[entry["point"]] = entry["results"]
        except (ValueError, KeyError, TypeError):
            continue  # an interruption cut this line off, so its point runs again
    return finished


def _run_points(
    points: list[Point], journal: Path, args: argparse.Namespace, seconds_each: float
) -> list[dict[str, float]]:
    finished = _finished_points(journal)
    missing = [point for point in points if point.key() not in finished]
    if len(missing) < len(points):
        say(f"resuming: {len(points) - len(missing)} of {len(points)} points are in {journal}")
    seconds = seconds_each * len(missing) / (args.workers or 1)
    forewarn(seconds, "fewer --trials would shorten it, and so would --workers")
    unfinished_line = journal.exists() and journal.read_bytes()[-1:] not in (b"", b"\n")
    with (
        journal.open("a") as file,
        closing(run_tasks(run_point, missing, args)) as tasks,
        Progress(len(missing), "point") as progress,
    ):
        file.write("\n" * unfinished_line)
        for done, (index, results) in enumerate(tasks, 1):
            key = missing[index].key()
            finished[key] = results
            entry = {
                "format_version": FORMAT_VERSION,
                "version": __version__,
                "point": key,
                "results": results,
            }
            print(json.dumps(entry), file=file, flush=True)
            progress.show(done)
    return [finished[point.key()] for point in points]


def _write_csv(path: Path, rows: list[dict[str, Any]]) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(name for row in rows for name in row)))
    writer.writeheader()
    for row in rows:
        writer.writerow({k: f"{v:.7g}" if isinstance(v, float) else v for k, v in row.items()})
    with replacing(path) as file:
        file.write(text.getvalue().encode())


def run(args: argparse.Namespace) -> int:
    axes = _axes(args)
    settings = [
        dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())
    ]
    points = [_point(args, setting) for setting in settings]
    # This also fails on a bad setting now, and not an hour into the study.
    seconds_each = statistics.fmean(map(expected_seconds, points[:: len(axes["snr_db"])]))
    folder = Path(args.output).expanduser()
    folder.mkdir(parents=True, exist_ok=True)
    journal, table = folder / "points.jsonl", folder / "sweep.csv"
    check_outputs([journal, table, *map(picture_path, figure_files(folder))])
    for path in (journal, table):
        refuse_replacing_other_data(path)
    results = _run_points(points, journal, args, seconds_each)

    rows = [
        {
            "format_version": FORMAT_VERSION,
            "seed": args.seed,
            "trials": args.trials,
            "training": point.training,
        }
        | {"max_cfo": point.max_cfo, "pfa": point.pfa}
        | setting
        | {"length": len(make_training(point.training))}
        | result
        for point, setting, result in zip(points, settings, results, strict=True)
    ]
    _write_csv(table, rows)
    names = draw_figures(folder, rows, [name for name, values in axes.items() if len(values) > 1])
    Lines(args.stdout).write(
        f"{len(points)} points of {args.trials} trials: {table}\n"
        f"Figures in {folder}, as PNG and PDF: {', '.join(names)}\n"
    )
    return 0
