# SPDX-License-Identifier: GPL-3.0-or-later
"""The simulator's impairments, through `process` with its defaults."""

import warnings
from collections import Counter
from typing import Any

import numpy as np
from gnuradio import mmsync
from gnuradio.mmsync.dsp.algebra import wrap_cfo
from measure import heading, row, starts_of

_LINKS, _FRAMES, _SETTLING = 10, 120, 20

_FITTED: list[dict[str, Any]] = [
    {},
    {"radio": "typical"},
    {"radio": "typical", "chains": 1},
    {"radio": "typical", "snr_db": 5},
    {"radio": "typical", "sps": 2},
    {"sps": 4},
    {"delay": 0.1},
    {"delay": 0.5},
    {"delay": 0.5, "sps": 2},
    {"clock_ppm": 1000, "sps": 2},
    *({"delay_spread": spread} for spread in (0.3, 1, 2)),
    *({"phase_noise": level} for level in (0.003, 0.01, 0.03, 0.1)),
    {"phase_noise": 0.03, "chains": 1},
    {"phase_noise": 0.03, "delay_spread": 1},
    {"chain_noise_db": (0, 0, 20, 20)},
    {"dc_offset_db": 30},
    {"dc_offset_db": 30, "chains": 1},
    {"tone_db": 25},
    {"tone_db": 25, "chains": 1, "delay": 0.5},
    {"image_db": -22, "snr_db": 30},
    {"noise_bandwidth": 0.33},
    {"noise_bandwidth": 0.33, "chains": 1},
    {"noise_bandwidth": 0.33, "sps": 4, "cfo": 0.01},
    {"interferer_db": 30},
]
_FLAGGED: list[dict[str, Any]] = [
    *({"clip_db": level} for level in (0, -3, -10)),
    *({"chain_delay": (0, 0, 0, delay)} for delay in (3, 10, 40)),
    *({"chain_cfo": (0, 0, 0, cfo)} for cfo in (0.0003, 0.003, 0.1)),
    {"delay_spread": 4},
    {"clock_ppm": 10000, "sps": 2},
]


def _phase_noise(options: dict[str, Any]) -> float:
    return float(mmsync.Link(**options).settings.phase_noise)


def _measure(options: dict[str, Any]) -> dict[str, Any]:
    """Each link has a training and a channel of its own. Its first frames are left out."""
    seen: dict[str, list[Any]] = {}
    for seed in range(_LINKS):
        link = mmsync.simulate(
            _FRAMES,
            **{"training": f"qpsk:64:{seed}", "seed": seed, "snr_db": 20, "payload": 64} | options,
        )
        records = mmsync.process(link.samples, link.training, combiner=link.combiner)
        walk, first = _phase_noise(options), link.truth[0]
        bound = mmsync.crlb(np.sqrt(first.chain_snr), 1, link.training, phase_noise=walk).cfo
        for record in records:
            k = int(np.abs(starts_of(link) - record["start"]).argmin())
            error = wrap_cfo(np.array(record["cfo"] - link.truth[k].cfo))
            values = record | {
                "excess": error**2 / bound,
                "honesty": error / record["cfo_std"],
                "snr_error": record["snr_unbiased"] / link.truth[k].snr,
            }
            for name, value in values.items() if k >= _SETTLING else ():
                seen.setdefault(name, []).append(value)
    return seen


def _name(options: dict[str, Any]) -> str:
    return ", ".join(f"`{key}={value}`" for key, value in options.items()) or "none"


def main() -> None:
    warnings.simplefilter("ignore", mmsync.SyncWarning)
    sent = _LINKS * (_FRAMES - _SETTLING)
    columns = "found", "CFO MSE / bound", "CFO error / `cfo_std`", "SNR error (dB)", "flagged"
    heading(
        f"Fitted, at 20 dB; {sent:,} frames a row", "impairment", *columns, "taps", "`phase_noise`"
    )
    for options in _FITTED:
        seen = _measure(options)
        row(
            _name(options),
            f"{len(seen['start']) / sent:.1%}",
            f"{np.mean(seen['excess']):.2f}",
            f"{np.sqrt(np.mean(np.square(seen['honesty']))):.2f}",
            f"{10 * np.log10(np.mean(seen['snr_error'])):+.1f}",
            f"{np.mean([bool(flags) for flags in seen['flags']]):.1%}",
            int(np.median(seen["taps"])),
            f"{np.median(seen['phase_noise']):.2g}",
        )

    heading("Flagged", "fault", "flagged", "mostly as", "wrong", "wrong and not flagged")
    for options in _FLAGGED:
        seen = _measure(options)
        flagged = np.array([bool(flags) for flags in seen["flags"]])
        snr_error_db = 10 * np.log10(np.maximum(seen["snr_error"], 1e-9))
        wrong = (np.abs(seen["honesty"]) > 4) | (np.abs(snr_error_db) > 3)
        usual = Counter(flag for flags in seen["flags"] for flag in flags).most_common(1)
        shares = (f"{np.mean(each):.1%}" for each in (flagged, wrong, wrong & ~flagged))
        row(_name(options), next(shares), *(f"`{flag}`" for flag, _ in usual or [("", 0)]), *shares)
