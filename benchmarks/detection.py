# SPDX-License-Identifier: GPL-3.0-or-later
"""Detection over ten random trainings, with a new fractional delay and CFO for every burst."""

import warnings
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from gnuradio import mmsync
from gnuradio.mmsync.dsp.algebra import complex_normal
from measure import heading, row

_PERIOD, _SEEDS = 400, range(10)

Rng: TypeAlias = np.random.Generator
Delays = Callable[[Rng], Any]


def _one_ray(rng: Rng) -> Any:
    return rng.random(1)


def _four_rays(rng: Rng) -> Any:
    return np.sort(rng.uniform(0, 6, 4))


def _qpsk(seed: int) -> np.ndarray:
    return mmsync.make_training("qpsk", 64, seed)


def _held(seed: int) -> np.ndarray:
    return np.repeat(np.random.default_rng(seed).choice([-1.0, 1.0], 12), 2)


def _bursts(
    rng: Rng, t: np.ndarray, count: int, chains: int, delays: Delays, steady: bool, one_way: bool
) -> np.ndarray:
    """Unit-power bursts with payload, one at sample 100 of each period. The rays are equal, with
    random phases on each chain; `one_way` rays share a direction. A `steady` link never changes."""
    periods = np.zeros((count, chains, _PERIOD), complex)
    for k, period in enumerate(periods):
        if k == 0 or not steady:
            late = np.exp(-2j * np.pi * np.outer(delays(rng), np.fft.fftfreq(_PERIOD)))
            phases = np.exp(2j * np.pi * rng.random((chains, len(late))))
            if one_way:
                phases = phases[:, :1] * phases[0]
            turn = np.exp(2j * np.pi * rng.uniform(-0.5, 0.5) * np.arange(_PERIOD))
        sent = np.r_[np.zeros(100), t, np.exp(0.5j * np.pi * (rng.integers(4, size=64) + 0.5))]
        period[:] = phases @ np.fft.ifft(np.fft.fft(sent, _PERIOD) * late) * turn / len(late) ** 0.5
    return np.concatenate(periods, axis=1)


def _found(
    chains: int,
    snr_db: float,
    delays: Delays = _one_ray,
    training: Callable[[int], np.ndarray] = _qpsk,
    beside: Callable[[Rng, int, int], Any] = lambda *_: 0,
    one_way: bool = False,
    **search: Any,
) -> str:
    """The mean share, the worst training's, and the frames that are no burst."""
    shares, extra, count = [], 0, 320
    for seed in _SEEDS:
        rng, t = np.random.default_rng(seed), training(seed)
        signal = _bursts(rng, t, count, chains, delays, "period" in search, one_way)
        signal += beside(rng, *signal.shape)
        samples = 10 ** (snr_db / 20) * signal + complex_normal(rng, *signal.shape)
        start = mmsync.detect(samples, t, **search).start
        right = len(set(start[abs(start % _PERIOD - 103) <= 4] // _PERIOD))
        shares.append(right / count)
        extra += len(start) - right
    return f"{np.mean(shares):.1%} ({min(shares):.1%})" + (f", {extra} extra" if extra else "")


def _sensitivity() -> None:
    levels = (-8, -7, -6, -5, -4)
    heading(
        "Found on 4 chains, of 3,200 (the worst training's share)", "", *(f"{s} dB" for s in levels)
    )
    row("defaults", *(_found(4, level) for level in levels))
    row("`pfa=1e-6`", *(_found(4, level, pfa=1e-6) for level in levels))
    row("`pfa=1e-6`, on the grid", *(_found(4, s, lambda _: [0], pfa=1e-6) for s in levels))

    levels = (-18, -17, -16, -15, -14)
    heading("A steady train on 4 chains", "", *(f"{s} dB" for s in levels))
    row("`integrate=16`", *(_found(4, level, period=_PERIOD, integrate=16) for level in levels))

    def tone(rng: Rng, chains: int, size: int) -> Any:
        return 10**0.5 * np.exp(
            2j * np.pi * (rng.random() * np.arange(size) + rng.random((chains, 1)))
        )

    def jammer(rng: Rng, chains: int, size: int) -> Any:
        return 10**1.25 * complex_normal(rng, chains, 1) * complex_normal(rng, size)

    cases: dict[str, tuple[float, dict[str, Any]]] = {
        "one ray": (20, {}),
        "four equal rays within six samples": (20, {"delays": _four_rays}),
        "the same, all from one direction": (20, {"delays": _four_rays, "one_way": True}),
        "DC 20 dB above the signal": (15, {"beside": lambda *_: 10}),
        "a tone 10 dB above it": (15, {"beside": tone}),
        "a noise jammer 25 dB above it": (5, {"beside": jammer}),
        "12 BPSK symbols, each held for two samples": (15, {"training": _held}),
    }
    heading("Strong bursts, with the defaults", "case", "SNR (dB)", "1 chain", "4", "8")
    for name, (level, case) in cases.items():
        row(name, level, *(_found(chains, level, **case) for chains in (1, 4, 8)))


def _false_alarms() -> None:
    size = 1_500_000
    one_frame: dict[str, Any] = {"frames": 1, "payload": size, "snr_db": 20, "cfo": 0.1}
    noise = mmsync.Link(gap=size).read(size)[0]
    direction = np.exp(1j * np.arange(4))[:, None] * 10 * noise.std()
    streams = {
        "20 dB payload": mmsync.simulate(**one_frame).samples[:, 400:],
        "at 4 samples a symbol": mmsync.simulate(
            sps=4, **one_frame | {"payload": size // 4}
        ).samples[:, 600:],
        "DC": noise + direction,
        "tone": noise + direction * np.exp(0.46j * np.arange(size)),
        "40 dB steps": noise * np.where(np.arange(size) // 333 % 2, 100, 1),
        "zeros": 0 * noise,
    }
    heading(
        "False frames in 1.5 million samples, at pfa 1e-6",
        "training",
        *streams,
        "noise: rate / pfa, at 1e-4",
    )
    for spec in ("qpsk:64", "qpsk:17,sps=4", "qpsk:64,sps=4", "80211a"):
        counts = (len(mmsync.detect(samples, spec, pfa=1e-6)) for samples in streams.values())
        row(
            f"`{spec}`", *counts, f"{len(mmsync.detect(noise, spec, pfa=1e-4)) / (1e-4 * size):.2f}"
        )


def main() -> None:
    warnings.simplefilter("ignore", mmsync.SyncWarning)
    _sensitivity()
    _false_alarms()
