# SPDX-License-Identifier: GPL-3.0-or-later
"""`sweep beams`: beam loss, channel error and angle error, against frames and SNR."""

import argparse
from pathlib import Path

from ..dsp.checks import real_number, whole_number
from ..io.reports.lines import Lines
from ..sim.studies.beams import BeamPoint, run_beam_point
from . import units
from .figures.beam_study import draw_beam_study
from .flags import unless_given
from .study import (
    FORMAT_VERSION,
    combinations,
    link_axes,
    listed,
    run_points,
    study_files,
    write_csv,
)

_SECONDS_A_FRAME = 4e-3
_OF_THE_FRAME_STUDY = {
    "channel": None,
    "length": None,
    "cfo": None,
    "method": "ml",
    "whitening": "on",
    "taps": "1",
    "noise": "common",
    "max_cfo": 0.5,
    "detection": False,
}


def _figures(folder: Path) -> list[Path]:
    return [folder / "beams.png", folder / "beams.pdf"]


def run(args: argparse.Namespace) -> int:
    for name, default in _OF_THE_FRAME_STUDY.items():
        if getattr(args, name) != default:
            raise ValueError(f"--{name.replace('_', '-')} is not for `sweep beams`")
    unless_given(args, snr="-20:0:5", trials=50)
    link = link_axes(args)
    axes = link | {
        "chains": listed("--chains", args.chains, units.count),
        "frames": listed("--frames", args.frames or "32,64,128", units.count),
        "snr_db": listed("--snr", args.snr, lambda v: real_number("it", float(v), -100, 100)),
    }
    trials = whole_number("--trials", args.trials, 2)
    common = {"seed": args.seed, "trials": trials, "training": args.training}
    settings = combinations(axes)
    points = [
        BeamPoint(
            s["snr_db"], s["frames"], chains=s["chains"], link={x: s[x] for x in link}, **common
        )
        for s in settings
    ]
    for point in points[:: len(axes["snr_db"])]:  # a bad setting fails now
        point.make_link(0)
    journal, table = study_files(args, "beams.csv", _figures)
    seconds = _SECONDS_A_FRAME * trials * max(axes["frames"])
    results = run_points(run_beam_point, points, journal, args, seconds)
    rows = [
        {"format_version": FORMAT_VERSION} | common | s | r
        for s, r in zip(settings, results, strict=True)
    ]
    write_csv(table, rows)
    draw_beam_study(_figures(table.parent), rows, [name for name in axes if len(axes[name]) > 1])
    Lines(args.stdout).write(
        f"{len(points)} points of {trials} trials: {table}\nFigure: {_figures(table.parent)[0]}\n"
    )
    return 0
