# SPDX-License-Identifier: GPL-3.0-or-later
"""What the studies share: lists of values, a journal of finished points, and the table."""

import argparse
import csv
import io
import itertools
import json
import math
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any

from .. import __version__
from ..dsp.checks import whole_number
from ..io.files import check_outputs, replacing, user_path
from ..io.reports.formats import refuse_replacing_other_data
from ..sim.link.settings import LinkSettings
from .console import Progress, forewarn, say
from .executor import run_tasks
from .figures.canvas import picture_path
from .flags import parser_of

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


def listed(flag: str, text: str, parse: Any) -> list[Any]:
    try:
        if ":" not in text:
            return [parse(part) for part in dict.fromkeys(map(str.strip, text.split(",")))]
        first, last, step = [*map(float, text.split(":")), 1.0][:3]
        count = math.floor((last - first) / step + 1e-9) + 1
        whole_number("the number of values", count, 1, _MOST_POINTS)
        return [parse(f"{round(first + k * step, 10):.10g}") for k in range(count)]
    except (ValueError, KeyError, ArithmeticError, argparse.ArgumentTypeError) as error:
        raise ValueError(f"{flag} cannot be {text!r}: {error}") from None


def link_axes(args: argparse.Namespace) -> Axes:
    axes = {}
    for option in args.link:
        name, _, text = option.partition("=")
        name = name.replace("-", "_")
        if name not in OPTIONS or name in _NOT_LINK_AXES:
            known = ", ".join(key.replace("_", "-") for key in OPTIONS if key not in _NOT_LINK_AXES)
            raise ValueError(f"--link takes one of {known}; not {option!r}")
        axes[name] = listed(f"--link {name}", text, parser_of(OPTIONS[name]))
    return axes


def combinations(axes: Axes) -> list[dict[str, Any]]:
    whole_number("the number of points", math.prod(map(len, axes.values())), 1, _MOST_POINTS)
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def study_files(
    args: argparse.Namespace, table_name: str, figures: Callable[[Path], list[Path]]
) -> tuple[Path, Path]:
    """The journal and the table, checked along with the figures."""
    folder = user_path(args.output)
    folder.mkdir(parents=True, exist_ok=True)
    journal, table = folder / "points.jsonl", folder / table_name
    check_outputs([journal, table, *map(picture_path, figures(folder))])
    for path in (journal, table):
        refuse_replacing_other_data(path, "trials")
    return journal, table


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


def run_points(
    run_point: Callable[[Any], dict[str, float]],
    points: list[Any],
    journal: Path,
    args: argparse.Namespace,
    seconds_each: float,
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


def write_csv(path: Path, rows: list[dict[str, Any]]) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(name for row in rows for name in row)))
    writer.writeheader()
    for row in rows:
        writer.writerow({k: f"{v:.7g}" if isinstance(v, float) else v for k, v in row.items()})
    with replacing(path) as file:
        file.write(text.getvalue().encode())
