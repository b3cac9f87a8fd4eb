# SPDX-License-Identifier: GPL-3.0-or-later
"""Trainings by name, and the checks and scaling that every training goes through."""

import inspect
import math
import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..checks import (
    MAX_ROWS,
    MAX_TRAINING,
    ComplexArray,
    numeric_array,
    one_of,
    positive_number,
    real_number,
    whole_number,
)
from ..units import PREFIXES, QUANTITY, si_text
from . import sequences, words
from .pulse import HALF_SPAN, MAX_SPS, PULSES, Shaping, pulse_at
from .resampling import interpolate, sample_times
from .rows import check_distinct

GENERATORS: dict[str, Callable[..., ComplexArray]] = {
    "qpsk": sequences.qpsk,
    "zadoff-chu": sequences.zadoff_chu,
    "zc": sequences.zadoff_chu,
    "m-sequence": sequences.m_sequence,
    "mseq": sequences.m_sequence,
    "golay": sequences.golay,
    "barker": words.barker,
    "bits": words.bits,
    "hex": words.hexadecimal,
    "80211a": sequences.wifi_preamble,
    "80211a-long": sequences.wifi_long_training,
    "80211ad": sequences.dmg_preamble,
    "gnuradio-ofdm": sequences.gnuradio_sync_words,
    "lte-pss": sequences.lte_pss,
    "nr-pss": sequences.nr_pss,
}
# Each standard's subcarrier spacing, or its chip rate, in Hz.
_STANDARDS = {
    "80211a": 312.5e3,
    "80211a-long": 312.5e3,
    "80211ad": 1.76e9,
    "lte-pss": 15e3,
    "nr-pss": None,
}
_IN_HERTZ, _IN_WORDS = ("rate", "scs"), ("pulse", "constellation", "word")

Training: TypeAlias = ArrayLike | str


class Form(NamedTuple):
    """A training as it may arrive."""

    samples: ComplexArray  # (N,), or (tx, N)
    shaping: Shaping = Shaping()  # as far as its name tells
    name: object = None  # among several trainings
    exact_duration: float | None = None  # if its rate leaves a fraction of a sample

    @property
    def duration(self) -> float:
        """Samples from its start to that of what follows it."""
        sps, length = self.shaping.sps, self.samples.shape[-1]
        symbols = math.ceil(length / sps - 1e-9)
        return self.exact_duration or (length if self.shaping.pulse == "rect" else symbols * sps)


def is_training_name(spec: str) -> bool:
    return re.split("[:,]", spec)[0].strip().lower() in GENERATORS


def _number(spec: str, key: str, text: str) -> float:
    match = QUANTITY.fullmatch(text)
    if (
        not match
        or (key not in _IN_HERTZ and (match[2] or match[3]))
        or match[3].lower() not in ("", "hz", "s/s", "sps")
    ):
        raise ValueError(f"in the training {spec!r}, {text!r} is not a number")
    if match[2] == "m":
        raise ValueError(f"in the training {spec!r}, m would be milli; write M for mega")
    return int(text) if text.strip().isdecimal() else float(match[1]) * PREFIXES[match[2]]


def parse_values(spec: str, options: dict[str, str]) -> dict[str, Any]:
    return {
        key: text.strip().lower() if key in _IN_WORDS else _number(spec, key, text)
        for key, text in options.items()
    }


def _parse_spec(spec: str, *values: float, **options: float | str) -> tuple[str, dict[str, Any]]:
    """The name, and each value by its key."""
    if not is_training_name(spec):
        raise ValueError(f"{spec!r} names no training; the names are {', '.join(GENERATORS)}")
    name, *parts = (part.strip() for part in re.split("[:,]", spec))
    name, pairs = name.lower(), [part.rpartition("=") for part in parts]
    given = (
        parse_values(spec, {key.strip().lower(): text for key, _, text in pairs if key}) | options
    )
    signature = inspect.signature(GENERATORS[name])
    further = [
        *Shaping._fields,
        "tx",
        *["scs"] * ("fft" in signature.parameters),
        *["rate"] * (name in _STANDARDS),
    ]
    taken = {key: given.pop(key) for key in further if key in given}
    read = str if "word" in signature.parameters else partial(_number, spec, "")
    try:
        bound = signature.bind(*(read(text) for key, _, text in pairs if not key), *values, **given)
    except TypeError as error:
        known = ", ".join([*signature.parameters, *further])
        raise ValueError(f"the training {name} takes {known}: {error}") from None
    return name, bound.arguments | taken


def _generate(name: str, settings: dict[str, Any]) -> ComplexArray:
    settings = dict(settings)
    rate, spacing = settings.pop("rate", None), settings.pop("scs", _STANDARDS.get(name))
    if rate is not None:
        if spacing is None:
            raise ValueError(
                f"{name} has several subcarrier spacings; give one, as {name},scs=30kHz"
            )
        if "fft" in settings or "sps" in settings:
            raise ValueError(f"the rate sets the fft and sps of {name}, so leave those out")
        ratio = positive_number("rate", rate) / positive_number("scs", spacing)
        try:
            return _generate(name, settings | {"sps" if name == "80211ad" else "fft": ratio})
        except ValueError as error:
            raise ValueError(f"{name} does not fit {si_text(rate, 'S/s')}: {error}") from None
    shaping = {key: settings.pop(key) for key in Shaping._fields if key in settings}
    tx = whole_number("tx", settings.pop("tx", 1), 1, MAX_ROWS)
    return shape_training(_rows(name, settings, tx), **{"sps": 1, **shaping})


def _rows(name: str, settings: dict[str, Any], tx: int) -> ComplexArray:
    """Independent ones of random symbols; of any other, cyclic shifts that are evenly spaced."""
    first = GENERATORS[name](**settings)
    if name == "qpsk":
        return sequences.qpsk(**settings | {"length": tx * len(first)}).reshape(tx, -1)
    return np.array([np.roll(first, k * (len(first) // tx)) for k in range(tx)])


def make_training(spec: str = "qpsk", *values: float, **options: float | str) -> ComplexArray:
    """A named training at unit mean power.

    `make_training("zc", 63, root=25)` and `make_training("zc:63,root=25")` are the same.
    Every name also takes the keywords of `shape_training`. A standard's takes `rate`, the sample
    rate to make it at, and an OFDM one `scs`, its subcarrier spacing, both in Hz. With `tx`, it
    has a row for each of so many transmit chains.
    """
    name, settings = _parse_spec(spec, *values, **options)
    if "scs" in settings and "rate" not in settings:
        raise ValueError(f"scs needs the sample rate: give --rate or sample_rate, or {name},rate=")
    return _generate(name, settings)


def _form(spec: str, **rate: float) -> Form:
    name, settings = _parse_spec(spec, **rate)
    if name == "80211ad" and "rate" in settings:
        settings["sps"] = settings["rate"] / _STANDARDS[name]
    shaping = Shaping(**{key: settings[key] for key in Shaping._fields if key in settings})
    form = Form(make_training(spec, **rate), shaping)
    if name.startswith("80211a") and name != "80211ad" and shaping.sps == 1:
        spacing = settings.get("scs", _STANDARDS[name])
        fft = settings["rate"] / spacing if "rate" in settings else settings.get("fft", 64)
        return form._replace(exact_duration=fft * (5 if name == "80211a" else 2.5))
    return form


def named_forms(spec: str, rate: float | None) -> list[Form]:
    """The named training at this rate, if its standard gives it one; and then, unless `scs` has
    settled that, as the name alone makes it."""
    name, settings = _parse_spec(spec)
    if rate is None or name not in _STANDARDS or {"rate", "fft", "sps"} & set(settings):
        return [_form(spec)]
    if "scs" in settings:
        return [_form(spec, rate=rate)]
    plain = _form(spec)
    with suppress(ValueError):  # so slow a stream can only be a testbed's own clock
        fitted = _form(spec, rate=rate)
        if not is_same_training(fitted.samples, plain.samples):
            return [fitted, plain]
    return [plain]


def rows_named(spec: str) -> int:
    return whole_number("tx", _parse_spec(spec)[1].get("tx", 1), 1, MAX_ROWS)


def is_same_training(a: ComplexArray, b: ComplexArray) -> bool:
    """Up to a phase. Both have unit mean power."""
    return a.shape == b.shape and bool(np.abs(np.vdot(a, b)) > a.size * (1 - 1e-9))


def each_sector(spec: str) -> list[str]:
    """The three names that a cellular training's `:all` stands for; or else just that name."""
    every = re.fullmatch(r"(\s*(?:lte|nr)-pss\b.*?[:,=]\s*)all\s*((?:[:,].*)?)", spec, re.I)
    return [f"{every[1]}{sector}{every[2]}" for sector in range(3)] if every else [spec]


def cellular_advice(spec: str) -> str:
    """For a cellular training that matches badly or not at all; otherwise nothing."""
    first, *others = each_sector(spec)
    name, settings = _parse_spec(first) if is_training_name(spec) else ("", {})
    advice = []
    if name.endswith("-pss") and not others:
        advice += [f"this is sector {settings.get('sector', 0)}, and {name}:all tries all three"]
        if name == "lte-pss" and settings.get("sector"):
            advice += ["sectors 1 and 2 are each other's conjugate, so try that before --swap-iq"]
    if name == "nr-pss" and not {"scs", "fft", "sps"} & set(settings):
        advice += [f"{name} fits the sample rate only with its spacing, such as ,scs=30kHz"]
    return "; ".join(advice)


def shape_training(
    symbols: Training, sps: float, rolloff: float = 0.35, *, pulse: str = "rrc"
) -> ComplexArray:
    """Symbols as a waveform at `sps` samples each, which may be a fraction.

    Root-raised-cosine pulses ("rrc") run from the first symbol's peak to the last one's, as the
    rest is mostly the unknown neighbours. Square pulses ("rect") hold every symbol in full.
    """
    training, pulse = unit_rows(symbols), one_of("pulse", pulse, *PULSES)
    if real_number("sps", sps, 1, MAX_SPS) == 1:
        return training
    length = training.shape[-1]
    if pulse == "rect":
        symbol = (sample_times(length + 1, sps) + 1e-9).astype(int)
        return unit_rows(training[..., symbol[symbol < length]])
    shaped = sample_times(length, sps), partial(pulse_at, rolloff=rolloff), HALF_SPAN
    return unit_rows(np.apply_along_axis(interpolate, -1, training, *shaped))


def unit_rows(training: Training) -> ComplexArray:
    """Checked, complex128 and of unit mean power: a vector, or (tx, N) for several rows."""
    if isinstance(training, str):
        return make_training(training)
    array = numeric_array("the training", training)
    if array.size == 0:
        raise ValueError("the training is empty")
    if array.size > MAX_TRAINING:
        raise ValueError(f"the training has {array.size} samples; the limit is {MAX_TRAINING}")
    is_one = array.size == max(array.shape, default=1)
    if not is_one and (array.ndim > 2 or len(array) > min(array.shape[1] // 4, MAX_ROWS)):
        raise ValueError(
            f"the training must be one sequence, or (tx, N) with at most {MAX_ROWS} rows and at "
            f"least 4 samples for each, but its shape is {array.shape}"
        )
    rows = array.astype(np.complex128, order="C").reshape(-1 if is_one else array.shape)
    if not np.isfinite(rows).all():
        raise ValueError("the training holds NaN or infinite values")
    if not rows.any():
        raise ValueError("the training is all zeros")
    if rows.size < 3 or np.count_nonzero(rows) < 2:
        raise ValueError("the training is too short: it needs 3 samples, 2 of them not zero")
    rows /= np.abs(rows).max()
    if not is_one:
        check_distinct(rows)
    return rows / np.sqrt(np.mean(np.abs(rows) ** 2))


def unit_training(training: Training) -> ComplexArray:
    """Likewise, where only one row will do."""
    if (rows := unit_rows(training)).ndim > 1:
        raise ValueError(
            f"the training must be one sequence here, but its shape is {rows.shape}; estimate, "
            "beams, receive, process and the synchronizer take a row for each transmit chain"
        )
    return rows


def time_moments(training: ComplexArray) -> tuple[float, float]:
    """The centre of the training's energy, and S, the sum of |t|^2 (n - centre)^2."""
    n = np.arange(len(training))
    power = np.abs(training) ** 2
    centre = float(np.mean(n * power))
    return centre, float(np.sum(power * (n - centre) ** 2))
