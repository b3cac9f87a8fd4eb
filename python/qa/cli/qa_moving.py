# SPDX-License-Identifier: GPL-3.0-or-later
"""A moving user and several streams, through the simulator and the command."""

import csv
import shlex

import numpy as np
import pytest
from digital import digital_rate, rate_through
from gnuradio import mmsync
from gnuradio.mmsync.receiver.settings import SweepSettings
from gnuradio.mmsync.receiver.sweeps import SweepInputs, SweepReceiver
from support import column, json_lines, run

SPARSE = {"clusters": 3, "rays": 1, "payload": 0, "gap": 64, "cfo": 0.01}


def records_of(link, **options):
    sweep = SweepInputs("ula:32", "ula:32", link.combiners, link.precoders).sweep(4, None)
    settings = SweepSettings(period=128, max_cfo=0.02, **options)
    receiver = SweepReceiver(link.training, sweep, settings, None)
    return list(receiver.records([(link.samples, [])]))


def losses_db(link, records):
    true = {sweep.start: sweep.channel for sweep in link.sweeps}
    lost = dict.fromkeys(true, np.inf)
    for record in records:
        h, (w, f) = (
            true[record["start"]],
            (np.array(record[k]) @ [1, 1j] for k in ("combiner", "precoder")),
        )
        lost[record["start"]] = 20 * np.log10(np.linalg.norm(h, 2) / abs(w.conj() @ h @ f))
    return np.array(list(lost.values()))


def test_the_simulator_turns_and_blocks_its_paths():
    moving = {"motion_deg": 0.1, "doppler": 0.05, "blockage": 4, "blockage_period": 12}
    link = mmsync.Link(frames=12, sweep=4, **SPARSE | moving)
    first, second, third = (t.sweep for t in link.read(2**20)[1] if t.sweep)
    assert (abs(abs(np.degrees(second.arrival - first.arrival)) - 0.3) <= 0.1).all()
    turns = np.angle(second.gain / first.gain) / (2 * np.pi * 4)
    assert turns == pytest.approx(0.05 * np.sin(first.arrival), abs=3e-4)
    assert abs(third.gain) == pytest.approx(abs(first.gain[[1, 2, 0]]) * [1, 1, 10**-1.25])


@pytest.mark.parametrize("is_scheduled", [True, False])
def test_paths_keep_their_delays_and_numbers_through_a_blockage(is_scheduled):
    blocked = {"blockage": 72, "blockage_period": 144, "delay_spread": 9, "motion_deg": 0.01}
    link = mmsync.simulate(
        192, sweep=24, sweep_gap=30_000, clock_ppm=30, snr_db=5, **SPARSE | blocked
    )
    timing = {"start": link.sweeps[0].start, "sweep_period": 33_072} if is_scheduled else {}
    records = records_of(link, track=True, **timing)
    assert np.ptp(column(records, "start") - [sweep.start for sweep in link.sweeps]) <= 1
    leaders = [record["track"][0] for record in records]
    assert leaders == [0, 0, 0, 1, 1, 1, 0, 0]
    assert np.ptp([record["delay"][record["track"].index(1)] for record in records]) <= 1.2
    assert abs(records[0]["delay"][0] - records[0]["delay"][1]) > 2


@pytest.mark.slow
def test_tracking_holds_where_short_sweeps_fail():
    link = mmsync.simulate(240, sweep=8, motion_deg=0.01, snr_db=-14, **SPARSE)
    timing = {"start": 64, "sweep_period": 1024}
    fresh, followed = (
        losses_db(link, records_of(link, track=k, **timing))[5:] for k in (False, True)
    )
    assert np.mean(followed > 3) < 0.05 < np.mean(fresh > 3)


def test_the_first_frame_is_found_under_element_errors():
    rough = {"element_gain_db": 1, "element_phase_deg": 20, "snr_db": 0, "chains": 1}
    for seed in range(2):
        link = mmsync.simulate(
            128,
            sweep=64,
            sweep_gap=1000,
            rx_antennas=16,
            tx_antennas=16,
            seed=seed,
            **SPARSE | rough,
        )
        sweep = SweepInputs("ula:16", "ula:16", link.combiners, link.precoders).sweep(1, None)
        receiver = SweepReceiver(link.training, sweep, SweepSettings(period=128), None)
        starts = column(list(receiver.records([(link.samples, [])])), "start")
        assert starts.tolist() == [sweep.start for sweep in link.sweeps]


def test_the_command_reports_and_saves_hybrid_matrices(tmp_path):
    pytest.importorskip("sigmf")
    options = {"training": "qpsk:128,tx=2", "sweep": 16, "clusters": 3, "rays": 1, "seed": 1}
    flags = [x for name, value in options.items() for x in (f"--{name}", value)]
    made = run(
        "simulate", "s", *flags, "--frames", 32, "--sweep-gap", 2000, "--noise-var", 1, cwd=tmp_path
    )
    outputs = [x for end in ("csv", "npz", "mat") for x in ("--output", f"out.{end}")]
    more = "--json --streams 2 --tx-chains 3 --phase-bits 2 --track --weights w.csv --plot out.png"
    advice = shlex.split(made.stdout.split("Next: mmsync")[1])
    records = json_lines(run(*advice, *outputs, *more.split(), cwd=tmp_path).stdout)
    assert len(records) == 2
    for ending in ("csv", "npz", "mat"):
        assert mmsync.read_report(tmp_path / f"out.{ending}") == records

    stages = {
        end: (np.zeros((32, n), complex), np.zeros((n, 2), complex))
        for end, n in (("rx", 4), ("tx", 3))
    }
    for row in csv.DictReader((tmp_path / "w.csv").read_text().splitlines()):
        place = tuple(int(row[name]) for name in ("antenna", "chain", "stream") if row[name])
        weight = float(row["amplitude"]) * np.exp(1j * np.radians(float(row["phase_deg"])))
        stages[row["end"]][bool(row["stream"])][place] = weight
        assert row["stream"] or weight == pytest.approx(1j ** int(row["state"]))
    h, (w, f) = mmsync.Link(**options).channel.matrix, (a @ b for a, b in stages.values())
    rate = rate_through(h, w.conj(), f)
    assert rate == pytest.approx(records[1]["spectral_efficiency"], rel=0.02)
    assert rate > 0.93 * digital_rate(h, 2)
    assert (tmp_path / "out.png").stat().st_size > 10_000


@pytest.mark.slow
def test_the_demo_of_the_whole_link(tmp_path):
    text = run("demo", "mimo", cwd=tmp_path).stdout
    promised, carried = (float(part.split()[-1]) for part in text.split(" bit/s/Hz")[:2])
    assert carried == pytest.approx(promised, rel=0.05)
    assert (tmp_path / "mmsync-demo.png").stat().st_size > 10_000
