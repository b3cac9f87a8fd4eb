# SPDX-License-Identifier: GPL-3.0-or-later
"""Run a Monte Carlo study; with no options, the paper's. Writes a CSV and figures."""

import argparse
import re
import statistics
from typing import Any

from ..dsp.checks import one_of, real_number, whole_number
from ..dsp.settings import ModelSettings
from ..dsp.training.names import make_training
from ..io.reports.lines import Lines
from ..sim.studies.point import Point, expected_seconds, run_point
from . import sweep_beams, units
from .executor import add_executor_arguments
from .figures.study import draw_figures, figure_files
from .flags import Noted, parser_of, switch
from .study import (
    FORMAT_VERSION,
    OPTIONS,
    Axes,
    combinations,
    link_axes,
    listed,
    run_points,
    study_files,
    write_csv,
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "A LIST is A,B,C or FIRST:LAST:STEP. Every combination is one point."
    add = parser.add_argument
    add("subject", nargs="?", choices=["beams"], help="study beam training instead")
    add("--frames", metavar="LIST", help="for beams: in a sweep (32,64,128)")
    add(
        "--output",
        default="mmsync-sweep",
        metavar="DIR",
        help="finished points there are kept (mmsync-sweep)",
    )
    add(
        "--snr",
        action=Noted,
        default="-15:10:1",
        metavar="LIST",
        help="mean SNR in dB (-15:10:1; for beams, -20:0:5)",
    )
    add(
        "--trials",
        action=Noted,
        type=units.count,
        default=1000,
        metavar="COUNT",
        help="for each point (1000; for beams, 50)",
    )
    add("--seed", type=units.count, default=0, metavar="SEED", help="(0)")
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
    add("--max-cfo", type=float, default=0.5, metavar="CFO", help="drawn and searched (0.5)")
    add("--detection", action="store_true", help="also measure detection, with unknown timing")
    add("--pfa", type=float, default=1e-6, metavar="PROBABILITY", help="for --detection (1e-6)")


def _axes(args: argparse.Namespace) -> Axes:
    """Each setting's values. SNR comes last, so that a curve's rows stand together."""
    channel = args.channel or ("clustered" if args.link else "drawn")
    axes = {
        "channel": listed(
            "--channel", channel, lambda v: one_of("it", v, "drawn", "equal", "clustered")
        ),
        "length": listed("--length", args.length, units.count) if args.length else [None],
        "chains": listed("--chains", args.chains, units.count),
        "method": listed("--method", args.method, str),
        "whitening": listed("--whitening", args.whitening, lambda v: one_of("it", v, "on", "off")),
        "taps": listed("--taps", args.taps, parser_of(ModelSettings.declared()["taps"])),
        "noise": listed("--noise", args.noise, str),
    }
    axes |= link_axes(args)
    if args.link and axes["channel"] != ["clustered"]:
        raise ValueError("--link needs --channel clustered")
    axes["cfo"] = (
        listed("--cfo", args.cfo, lambda v: real_number("it", float(v), -0.5, 0.5))
        if args.cfo
        else [None]
    )
    axes["snr_db"] = listed("--snr", args.snr, lambda v: real_number("it", float(v), -100, 100))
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


def run(args: argparse.Namespace) -> int:
    if args.subject:
        return sweep_beams.run(args)
    if args.frames:
        raise ValueError("--frames is for `sweep beams`")
    axes = _axes(args)
    settings = combinations(axes)
    points = [_point(args, setting) for setting in settings]
    # This also fails on a bad setting now, and not an hour into the study.
    seconds_each = statistics.fmean(map(expected_seconds, points[:: len(axes["snr_db"])]))
    journal, table = study_files(args, "sweep.csv", figure_files)
    folder = table.parent
    results = run_points(run_point, points, journal, args, seconds_each)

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
    write_csv(table, rows)
    names = draw_figures(folder, rows, [name for name, values in axes.items() if len(values) > 1])
    Lines(args.stdout).write(
        f"{len(points)} points of {args.trials} trials: {table}\n"
        f"Figures in {folder}, as PNG and PDF: {', '.join(names)}\n"
    )
    return 0
