# SPDX-License-Identifier: GPL-3.0-or-later
"""Find the training length for a wanted CFO accuracy, phase accuracy or detection probability."""

import argparse
import math
from collections.abc import Callable

from ..dsp.checks import chain_count, positive_number, real_number
from ..dsp.units import prefixed
from ..io.reports.lines import Lines
from ..io.reports.records import Record, to_json
from ..sim.studies.design import Design, shortest
from ..sim.studies.point import Point, run_point
from . import units

_CHECK_SAMPLES = 2**24  # bounds the simulation's time; long trainings get fewer trials


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--snr", type=float, required=True, metavar="DB", help="of each chain")
    add("--chains", type=units.count, default=4, metavar="COUNT", help="(4)")
    add("--rate", type=units.hertz, metavar="HZ", help="the sample rate")
    add(
        "--max-cfo",
        type=units.offset,
        default="0.5",
        metavar="CFO",
        help="the range to search (all)",
    )
    add(
        "--pfa",
        type=float,
        default=1e-8,
        metavar="PROBABILITY",
        help="false alarms per sample (1e-8)",
    )
    add(
        "--trials",
        type=units.count,
        default=2000,
        metavar="COUNT",
        help="of the check; 0 skips it (2000)",
    )
    add(
        "--phase-noise",
        type=units.radians,
        default=0.0,
        metavar="ANGLE",
        help="RMS a sample: 0.01 or 0.5deg (0)",
    )
    add("--seed", type=units.count, default=0, metavar="SEED", help="of the check (0)")
    add("--json", action="store_true", help="print one JSON object")
    add = parser.add_argument_group("goals (one or more)").add_argument
    add("--cfo-std", type=units.offset, metavar="CFO", help="RMS CFO error: 1e-4 or 500Hz")
    add("--phase-std", type=units.radians, metavar="ANGLE", help="RMS phase error: 0.05 or 3deg")
    add("--pd", type=float, metavar="PROBABILITY", help="detection probability")


def _goals(args: argparse.Namespace) -> list[Callable[[Design], bool]]:
    goals: list[Callable[[Design], bool]] = []
    if args.cfo_std:
        cfo_std = positive_number("--cfo-std", args.cfo_std.resolve(args.rate, "--cfo-std"))
        goals.append(lambda design: design.cfo_std <= cfo_std)
    if args.phase_std is not None:
        positive_number("--phase-std", args.phase_std)
        goals.append(lambda design: design.phase_std <= args.phase_std)
    if args.pd is not None:
        real_number("--pd", args.pd, 0.01, 1 - 1e-9)
        goals.append(lambda design: design.detection >= args.pd)
    if not goals:
        raise ValueError("give a goal: --cfo-std, --phase-std or --pd")
    return goals


def _simulate(design: Design, args: argparse.Namespace) -> Record:
    # The search's cost grows with its CFO bins, and the estimator's with the samples.
    bins = max(4 * design.length * design.max_cfo / 128, 1) if args.pd is not None else 1
    trials = min(args.trials, int(_CHECK_SAMPLES / (design.length * design.chains * bins)))
    if trials < 30:
        return {}
    pfa = design.pfa if args.pd is not None else None
    training = f"qpsk:{design.length}"
    point = Point(
        args.snr,
        trials,
        args.seed,
        "equal",
        training,
        design.chains,
        max_cfo=design.max_cfo,
        pfa=pfa,
        link={"phase_noise": design.phase_noise} if design.phase_noise else {},
    )
    result = run_point(point)
    return {
        "trials": trials,
        "simulated_cfo_std": 0.5 * math.sqrt(result["cfo_var"] + result["cfo_bias"] ** 2),
        "simulated_phase_std": math.pi * math.sqrt(result["phase_var"] + result["phase_bias"] ** 2),
    } | ({"simulated_detection": result["detected"]} if pfa else {})


def _describe(answer: Record, rate: float | None) -> str:
    lasting = f" ({1e6 * answer['length'] / rate:.4g} µs)" if rate else ""
    text = f"Training length: {answer['length']} samples{lasting}\n\n{'':32}{'predicted':>11}"
    text += f"  simulated, {answer['trials']} trials\n" if "trials" in answer else "\n"
    hertz, unit = prefixed(answer["cfo_std"] * rate) if rate else (1, "cycles/sample")
    rows = (
        (f"RMS CFO error ({unit})", "cfo_std", (rate or 1) / hertz),
        ("RMS phase error (degrees)", "phase_std", 180 / math.pi),
        ("detection probability", "detection", 1),
    )
    for label, name, scale in rows:
        simulated = answer.get(f"simulated_{name}")
        text += f"{label:32}{answer[name] * scale:>11.4g}"
        text += "\n" if simulated is None else f"{simulated * scale:>11.4g}\n"
    if useful := answer["useful_length"]:
        text += (
            f"\nBeyond {useful} samples phase noise dominates: the CFO's error then falls only as "
            "the root\nof the length, and the phase's hardly at all.\n"
        )
    threshold = answer["threshold_snr_db"]
    if threshold is None:
        return text + "\nThe CFO range is too narrow for outliers.\n"
    return text + f"\nAt this length, CFO outliers take over below {threshold:.1f} dB.\n"


def run(args: argparse.Namespace) -> int:
    goals = _goals(args)
    wanted = Design(
        length=0,
        chains=chain_count(args.chains),
        snr=10 ** (real_number("--snr", args.snr, -60, 100) / 10),
        max_cfo=min(
            positive_number("--max-cfo", args.max_cfo.resolve(args.rate, "--max-cfo")), 0.5
        ),
        pfa=real_number("--pfa", args.pfa, 1e-100, 0.1),
        phase_noise=real_number("--phase-noise", args.phase_noise, 0, 1),
    )
    design = shortest(wanted, lambda design: all(goal(design) for goal in goals))
    names = (
        "length",
        "cfo_std",
        "phase_std",
        "detection",
        "outliers",
        "threshold_snr_db",
        "useful_length",
    )
    answer = {name: getattr(design, name) for name in names} | _simulate(design, args)
    Lines(args.stdout).write(to_json(answer) + "\n" if args.json else _describe(answer, args.rate))
    return 0
