# SPDX-License-Identifier: GPL-3.0-or-later
"""`summarize`, on records whose truth is known, and through the command."""

import json
import tracemalloc

import numpy as np
import pytest
from gnuradio import mmsync
from gnuradio.mmsync.dsp.summary.trends import fit_steps
from support import QPSK, json_lines, run

BOUND = np.sqrt(mmsync.crlb([10**0.5] * 2, 1, QPSK).cfo)
PHASE_STD = (2 * 64 * 10) ** -0.5


def records(rng, starts, cfo=0.0123, drift=0.0, extra=0.0):
    """Two chains at 10 dB, with errors at the bound. `extra` is added to the phases."""
    middles = np.rint(starts) + 31.5
    phases = 2 * np.pi * (cfo * middles + drift * middles**2 / 2) + extra
    for start, middle, phase in zip(starts, middles, phases, strict=True):
        seen = np.mean(cfo) + drift * middle + BOUND * rng.standard_normal()
        own = phase - 2 * np.pi * seen * 31.5 + [0, 1] + PHASE_STD * rng.standard_normal(2)
        yield {
            **{
                "start": round(start),
                "timing": start - round(start) + 0.01 * rng.standard_normal(),
            },
            **{"timing_std": 0.01, "length": 64, "taps": 1, "cfo": seen, "cfo_std": BOUND},
            **{"phase": own, "chain_snr_unbiased": [10, 10], "flags": []},
            **{"relative_phase": own - own[0], "relative_phase_std": [0, 0.04]},
        }


@pytest.mark.parametrize("walk", [0, 0.1])
def test_the_error_bars_hold_over_missed_frames_and_a_gap(rng, walk):
    errors, bars = [], []
    for _ in range(20):
        kept = (rng.random(200) > 0.2) & (abs(np.arange(200) - 70) > 20)
        starts, wander = 1000.02 * np.arange(200), walk * rng.standard_normal(200).cumsum()
        (s,) = mmsync.summarize(
            records(rng, starts[kept], drift=1e-9, extra=wander[kept]), period=1000
        )
        assert s["coherent"]
        errors.append(
            [s["cfo"] - 0.0123 - 1e-9 * s["sample"], s["drift"] - 1e-9, s["clock_ppm"] - 20]
        )
        bars.append([s["cfo_std"], s["drift_std"], s["clock_std_ppm"]])
    assert np.sqrt(np.mean(np.square(np.divide(errors, bars)), axis=0)) == pytest.approx(
        [1] * 3, abs=0.4
    )
    assert np.median(bars, axis=0)[0] < BOUND / np.sqrt(kept.sum()) / (5 if walk else 500)


def test_the_steps_fit_is_a_dense_line_fit(rng):
    x, variances = np.sort(rng.uniform(0, 100, 400)), rng.uniform(0.5, 2, 400)
    y = 3 * x + np.sqrt(variances) * rng.standard_normal(400)
    trend = fit_steps(np.diff(x)[:, None], np.diff(y), variances, np.diff(x), np.ones(399, bool))
    line, covariance = np.polyfit(x, y, 1, w=variances**-0.5, cov="unscaled")
    assert trend.values[0] == pytest.approx(line[0], rel=1e-9)
    assert trend.std[0] == pytest.approx(np.sqrt(covariance[0, 0]), rel=0.25)


@pytest.mark.parametrize("how", ["random", "the same", "wandering"])
def test_a_phase_that_does_not_run_on_is_not_followed(rng, how):
    starts, cfo = 1000.0 * np.arange(200), 0.012 + 1e-5  # nearly whole turns in a period
    extra = {
        "random": 7 * rng.random(200),
        "the same": -2 * np.pi * cfo * starts,
        "wandering": 1.5 * rng.standard_normal(200).cumsum(),
    }
    (s,) = mmsync.summarize(records(rng, starts, cfo, extra=extra[how]))
    assert not s["coherent"]
    assert abs(s["cfo"] - cfo) < 4 * s["cfo_std"] == pytest.approx(4 * BOUND / 200**0.5, rel=0.3)


def test_flagged_frames_outliers_and_a_jump_do_no_harm(rng):
    seen = list(records(rng, 1000.0 * np.arange(100), extra=2.0 * (np.arange(100) > 40)))
    seen[7] |= {"cfo": 0.3}
    seen[20:24] = [each | {"cfo": 0.013, "flags": ["unsteady"]} for each in seen[20:24]]
    (s,) = mmsync.summarize(seen)
    assert (s["frames"], s["coherent"]) == (95, True)
    assert abs(s["cfo"] - 0.0123) < 4 * s["cfo_std"] < 3e-7


def test_two_senders_and_a_chain_that_jumps_are_named(rng):
    starts = 1000.0 * np.arange(60)
    seen = [*records(rng, starts), *records(rng, starts[::2] + 500, 0.02)]
    with pytest.warns(mmsync.SyncWarning, match=r"67% near \+0.012\d+ and 33% near \+0.0[12]"):
        assert mmsync.summarize(seen)[0]["cfo"] == pytest.approx(0.0123, abs=1e-7)
    for record in seen[30:60]:
        record["relative_phase"][1] += 1
    with pytest.warns(mmsync.SyncWarning, match="jump 1 time.*sample 30000"):
        mmsync.summarize(seen[:60])


@pytest.mark.parametrize("count", [0, 1, 2, 3])
def test_a_few_frames(rng, count):
    summaries = mmsync.summarize(records(rng, 1000.0 * np.arange(count)), period=1000)
    assert [s["cfo_std"] for s in summaries] == pytest.approx(
        [BOUND / max(count, 1) ** 0.5] * bool(count), rel=1
    )
    assert all((s["drift"] is None) == (count < 3) for s in summaries)


@pytest.mark.slow
def test_memory_does_not_grow(rng):
    peaks = []
    for count in (8000, 40000):
        seen = records(rng, 1000.0 * np.arange(count))
        tracemalloc.start()
        (s,) = mmsync.summarize(seen)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert (s["frames"], s["coherent"]) == (count, True)
        assert abs(s["cfo"] - 0.0123) < 4 * s["cfo_std"] < 1e-9
    assert peaks[1] < 1.3 * peaks[0]


def test_the_command_prints_and_saves_it(tmp_path):
    link = mmsync.simulate(40, cfo=0.01, clock_ppm=300, sps=2, chains=1)
    np.save(tmp_path / "x.npy", link.samples)
    flags = [
        "estimate",
        "x.npy",
        "--training",
        "qpsk:64,sps=2",
        "--rate",
        "1MHz",
        "--period",
        "768us",
    ]
    text = run(*flags, "--summary", "s.json", "--plot", "p.png", cwd=tmp_path).stdout
    (saved,) = json.loads((tmp_path / "s.json").read_text())
    assert f"From the phase from frame to frame: CFO {saved['cfo_hz'] / 1e3:+.5f}"[:-2] in text
    assert abs(saved["cfo_hz"] - 1e4) < 4 * saved["cfo_std_hz"] < 2
    assert abs(saved["clock_ppm"] - 300) < 4 * saved["clock_std_ppm"] < 10
    (again,) = mmsync.summarize(json_lines(run(*flags, "--json", cwd=tmp_path).stdout), period=768)
    assert {name: saved[name] for name in again} == pytest.approx(again)
