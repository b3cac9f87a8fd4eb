# SPDX-License-Identifier: GPL-3.0-or-later
"""The estimator's kernel against its NumPy twin, under each term and fault."""

import numpy as np
import pytest
from gnuradio import mmsync
from gnuradio.mmsync.dsp.correction.cleanup import cleaned
from gnuradio.mmsync.dsp.estimation.estimator import Estimator
from gnuradio.mmsync.dsp.history import History
from gnuradio.mmsync.dsp.settings import ModelSettings
from support import wrap
from twins.estimation.estimator import Estimator as Twin

# The link, the model's settings, and a sign that the frames took the path in question.
CASES = {
    "flat": ({}, {}, lambda e: e.taps == 1),
    "the paper's": (
        {},
        {"taps": 1, "noise": "common", "method": "parabolic"},
        lambda e: e.taps == 1,
    ),
    "echoes": ({"delay_spread": 1.5, "snr_db": 25}, {}, lambda e: e.taps > 3),
    "one chain": ({"chains": 1, "delay": 0.4, "snr_db": 20}, {}, lambda e: e.taps > 1),
    "short": ({"training": "qpsk:13", "chains": 7}, {}, lambda e: e.taps == 1),
    "long": (
        {"training": "qpsk:601", "chains": 2, "delay": 0.3, "noise_bandwidth": 0.6},
        {},
        lambda e: e.taps > 1,
    ),
    "even taps": ({"delay": 0.3}, {"taps": 4, "noise": "per-chain"}, lambda e: e.taps == 4),
    "oversampled": ({"sps": 3, "delay": 0.5, "snr_db": 25, "chains": 3}, {}, lambda e: e.taps > 1),
    "off centre": (
        {"cfo": 0.21},
        {"center_cfo": 0.2, "max_cfo": 0.01},
        lambda e: abs(e.cfo - 0.2) < 0.011,
    ),
    "weak": ({"snr_db": -4}, {}, lambda e: e.snr_db < 0),
    "unequal": ({"chain_noise_db": [0, 9, 0, 4]}, {}, lambda e: e.noise == "per-chain"),
    "jammer": ({"interferer_db": 25, "delay": 0.2}, {}, lambda e: e.noise_correlated),
    "lines": ({"dc_offset_db": 10, "tone_db": 15}, {}, lambda e: e.dc_db[:, 0] > -40),
    "image": ({"image_db": -15, "snr_db": 25}, {}, lambda e: e.image_db[:, 0] > -40),
    "colour": (
        {"noise_bandwidth": 0.4, "delay": 0.2, "sps": 2},
        {},
        lambda e: abs(np.diff(e.band_snr_db - e.snr_unbiased_db)) > 1e-3,
    ),
    "phase noise": ({"phase_noise": 0.03, "snr_db": 25}, {}, lambda e: e.phase_noise > 0),
    "known phase noise": (
        {"phase_noise": 0.03},
        {"phase_noise": 0.03, "noise": "common"},
        lambda e: e.phase_noise > 0,
    ),
    "clipped": ({"clip_db": 0, "snr_db": 20}, {}, lambda e: e._flag_bits & 4 > 0),
    "late chain": (
        {"chain_delay": [0, 0, 25, 3], "snr_db": 20},
        {},
        lambda e: e.chain_delay[:, 3] > 2,
    ),
    "detuned": ({"chain_cfo": [0, 0.1, 0, 0], "snr_db": 20}, {}, lambda e: e._flag_bits & 16 > 0),
}
FRAMES = 16


def disagreeing(ours, twin):
    """The frames in which each field differs by more than a fiftieth of the error bars."""
    found = {}
    for name, column in vars(ours).items():
        wanted = getattr(twin, name)
        if name == "_cleanup":
            column, wanted = (cleaned(np.ones((*c.shape[:2], 64)), c) for c in (column, wanted))
        if column.dtype.kind not in "fc":
            wrong = column != wanted
        elif name in ("cfo", "phase", "relative_phase"):
            turn = 1 if name == "cfo" else 2 * np.pi
            wrong = abs(wrap((column - wanted) / turn)) * turn > getattr(twin, name + "_std") / 50
        else:
            scale = 1 if name.endswith(("_db", "delay")) else abs(wanted).max(initial=0)
            wrong = ~(abs(column - wanted) <= 2e-3 * scale)
        if wrong.any():
            found[name] = np.unique(np.nonzero(wrong)[0]).tolist()
    return found


@pytest.mark.parametrize("case", CASES)
def test_in_a_stream(case, instruction_set):
    options, model, took_the_path = CASES[case]
    link = mmsync.simulate(FRAMES, gap=400, seed=5, **options)
    history = History.of(mmsync.whiten(link.samples, link.combiner).astype(np.complex64))
    starts, near = (np.array([getattr(x, name) for x in link.truth]) for name in ("start", "cfo"))
    ours, twin = (
        kind(link.training, len(link.samples), ModelSettings(**model)).in_stream(
            history, starts, near
        )
        for kind in (Estimator, Twin)
    )
    assert took_the_path(ours).mean() > 0.5
    assert disagreeing(ours, twin) == {}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("given", [False, True])
def test_without_a_detector(case, given):
    options, model, _ = CASES[case]
    link = mmsync.simulate(FRAMES // 2, seed=6, **options)
    white, length = mmsync.whiten(link.samples, link.combiner), len(link.training)
    frames = np.array([white[:, truth.start :][:, :length] for truth in link.truth])
    cfo = np.array([truth.cfo for truth in link.truth]) if given else None
    ours, twin = (
        kind(link.training, len(white), ModelSettings(**model))(frames, cfo=cfo)
        for kind in (Estimator, Twin)
    )
    assert disagreeing(ours, twin) == {}
