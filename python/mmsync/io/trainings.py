# SPDX-License-Identifier: GPL-3.0-or-later
"""Trainings from names, files or arrays, at the rate of the recording; and constellations."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from ..dsp.checks import MAX_TRAINING, ComplexArray, positive_number, whole_number
from ..dsp.notices import warn
from ..dsp.options import Keywords
from ..dsp.payload.constellations import NAMED, Constellation
from ..dsp.training.names import (
    GENERATORS,
    Form,
    each_sector,
    is_same_training,
    is_training_name,
    named_forms,
    parse_values,
    rows_named,
    shape_training,
    unit_rows,
)
from ..dsp.training.pulse import Shaping
from ..dsp.training.resampling import resample_training
from ..dsp.training.words import ofdm_symbols, symbols_of_bits
from .columns import check_points
from .files import PathLike, reading, user_path
from .matrices import MatrixSource, arrays_in, load_matrix
from .recordings.formats import is_self_describing, open_recording, raw_format
from .recordings.pipes import is_pipe
from .text import read_table

_LONG = 2**14  # samples, for a training
_MOST_TRAININGS, _STRETCH_CHUNK = 256, 2**18
_EVERY_ROW = re.compile(r"(,\s*row\s*=\s*)all", re.I)
_FILE_OPTIONS = re.compile(
    r"(.+?)((?:,\s*(?:sps|rolloff|pulse|format|row|tx|start|length|fft|cp|constellation)\s*=[^,]*)*)",
    re.S,
)


def _split(source: object) -> tuple[Path | None, dict[str, str]]:
    """The file, unless it is an array or a name, and the options that follow its name."""
    if not isinstance(source, str | os.PathLike):
        return None, {}
    path = user_path(source)
    if not isinstance(source, str) or path.is_file() or is_pipe(path):
        return path, {}
    match = _FILE_OPTIONS.fullmatch(source)
    path = user_path(match[1] if match else source)
    if is_training_name(source) and not path.is_file():
        return None, {}
    if not (path.exists() or is_pipe(path) or is_self_describing(path)) or not match:
        raise FileNotFoundError(
            f"{source}: no such file, nor a training's name ({', '.join(GENERATORS)})"
        )
    pairs = (part.partition("=") for part in match[2].split(",")[1:])
    return path, {key.strip(): value.strip() for key, _, value in pairs}


def training_file(source: object) -> Path | None:
    return _split(source)[0]


def _load(
    path: Path, format: str | None = None, pairs: bool = True, variable: str | None = None
) -> tuple[ComplexArray, float | None]:
    """Its values and any rate. With `pairs`, two real columns or rows are I and Q."""
    values, is_complex, rate = load_matrix(path, variable, "--training-variable", 1, format)
    if (
        pairs
        and not is_complex
        and values.ndim == 2
        and 2 in values.shape
        and min(values.shape) > 1
    ):
        in_phase, quadrature = values.T if values.shape[1] == 2 else values
        values = in_phase + 1j * quadrature
    return values, rate


def _rows(values: ComplexArray) -> ComplexArray:
    """A matrix's sequences run along its longer side."""
    values = np.atleast_2d(values)
    return values.T if len(values) > values.shape[-1] else values


def _part(
    values: ComplexArray,
    row: float | None,
    tx: float | None,
    start: float | None,
    length: float | None,
) -> ComplexArray:
    if row is not None or tx is not None:
        first = whole_number("row", row or 0, 0, len(_rows(values)) - 1)
        values = _rows(values)[first:]
        values = values[: whole_number("tx", 1 if tx is None else tx, 1, len(values))]
    elif values.ndim == 2 and min(values.shape) > 1:
        raise ValueError(
            f"its shape is {values.shape}, not one sequence; add ,row=0 to its name for the first "
            f"of several, ,row=all for separate senders, or ,tx={min(values.shape)} for the "
            "chains of one"
        )
    if start is not None:
        values = _rows(values)[:, whole_number("start", start, 0, max(values.shape) - 1) :]
    if length is None:
        return values
    return _rows(values)[:, : whole_number("length", length, 1, max(values.shape))]


def _stretch(
    path: Path, format: str | None, start: float, length: float
) -> tuple[ComplexArray, float | None]:
    """Of a recording of any size; and its rate."""
    recording = open_recording(path, format=format)
    with reading(path, "a training"):
        first = whole_number("start", start, 0, recording.length - 1)
        count = whole_number("length", length, 1, min(recording.length - first, MAX_TRAINING))
    parts = []
    for chunk in recording.chunks(_STRETCH_CHUNK):
        parts += [chunk[:, max(first, 0) : first + count].copy()] * (first < chunk.shape[1])
        if (first := first - chunk.shape[1]) + count <= 0:
            break
    return np.hstack(parts), recording.sample_rate


def _sent(path: Path, values: ComplexArray, given: dict[str, Any]) -> ComplexArray:
    """The symbols or samples that a file's values stand for. Takes its options out of `given`."""
    constellation, fft, cp = (given.pop(key, None) for key in ("constellation", "fft", "cp"))
    part = [given.pop(key, None) for key in ("row", "tx", "start", "length")]
    are_bits = set(np.unique(values).tolist()) == {0, 1}
    if cp is not None and fft is None:
        raise ValueError("cp needs fft")
    if fft is None or part[0] is not None or part[1] is not None:
        values = _part(values, *part)
    if constellation:
        if not are_bits:
            raise ValueError("constellation is for a file of bits, but this holds other values")
        values = np.array(
            [symbols_of_bits(row.real.astype(int), constellation) for row in _rows(values)]
        )
    elif are_bits and fft is None:
        warn(
            f"{path} holds only 0 and 1, and is used as on-off keying; if those are bits, add "
            ",constellation=bpsk to its name"
        )
    if fft is None:
        return values
    senders = _rows(values)[:, None] if part[1] else _rows(values)[None]
    return np.array([ofdm_symbols(each, fft, cp or 0) for each in senders])


@dataclass(frozen=True)
class LoadedTraining:
    form: Form
    rate: float | None  # that its file states


OneTraining: TypeAlias = MatrixSource | LoadedTraining
Trainings: TypeAlias = OneTraining | Mapping[Any, OneTraining] | Sequence[PathLike]


@dataclass(frozen=True)
class TrainingInput(Keywords):
    training: Trainings
    training_variable: str | None = None
    training_format: str | None = None
    training_rate: float | None = None

    @cached_property
    def _file(self) -> Callable[[Path, str | None, bool], tuple[ComplexArray, float | None]]:
        """`_load`, once for all the rows that are asked for."""
        return lru_cache(1)(partial(_load, variable=self.training_variable))

    def _spelt_out(self, source: OneTraining) -> list[OneTraining]:
        """The trainings that `:all` or `,row=all` stands for."""
        path, options = _split(source)
        if options.get("row", "").lower() != "all":
            return [*each_sector(source)] if isinstance(source, str) and not path else [source]
        assert path and isinstance(source, str)
        rows = _rows(self._file(path, options.get("format", self.training_format), True)[0])
        whole_number(f"the number of sequences in {path}", len(rows), 1, _MOST_TRAININGS)
        return [_EVERY_ROW.sub(rf"\g<1>{k}", source) for k in range(len(rows))]

    def _by_name(self) -> dict[Any, OneTraining]:
        """A lone training has the name None."""
        given: Any = self.training
        if isinstance(given, Mapping):
            named = {
                key if len(parts) == 1 else f"{key}:{k}": part
                for key, source in given.items()
                for parts in [self._spelt_out(source)]
                for k, part in enumerate(parts)
            }
        else:
            listed = isinstance(given, list | tuple) and given
            sources = given if listed and all(map(_is_typed, given)) else [given]
            parts = [part for source in sources for part in self._spelt_out(source)]
            named = {str(part): part for part in parts} if len(parts) > 1 else {None: parts[0]}
        whole_number("the number of trainings", len(named), 1, _MOST_TRAININGS)
        return named

    def _loaded(self, source: OneTraining) -> OneTraining:
        path, options = _split(source)
        if path is None:
            return source
        format = options.pop("format", self.training_format)
        given = parse_values(str(source), options)
        if (
            "start" in given
            and "length" in given
            and (format or raw_format(path) or is_self_describing(path))
            and not arrays_in(path)
        ):
            values, rate = _stretch(path, format, given.pop("start"), given.pop("length"))
        else:
            values, rate = self._file(path, format, options.get("tx") != "2")
        with reading(path, "a training" + " (is it the recording?)" * (values.size > _LONG)):
            values = _sent(path, values, given)
            shaping = Shaping(**given)
            shaped = shape_training(values, shaping.sps, shaping.rolloff, pulse=shaping.pulse)
        return LoadedTraining(Form(shaped, shaping), None if given else rate)

    def without_files(self) -> Trainings:
        return {name: self._loaded(source) for name, source in self._by_name().items()}

    def most_rows(self) -> int:
        """Of any of them: the transmit chains."""
        loaded = [self._loaded(source) for source in self._by_name().values()]
        return max(
            rows_named(each)
            if isinstance(each, str)
            else len(np.atleast_2d(self._forms_of(each, self.training_rate)[0].samples))
            for each in loaded
        )

    def _forms_of(self, source: OneTraining, sample_rate: float | None) -> list[Form]:
        if isinstance(source, str) and self.training_rate is None:
            return named_forms(source, sample_rate)
        if isinstance(source, str):
            source = LoadedTraining(named_forms(source, None)[0], None)
        if not isinstance(source, LoadedTraining):
            source = LoadedTraining(Form(unit_rows(source)), None)  # type: ignore[arg-type]
        given, rate = source.form, source.rate
        if self.training_rate is not None:
            if sample_rate is None:
                raise ValueError("training_rate needs the sample rate too (sample_rate, --rate)")
            own_rate = positive_number("training_rate", self.training_rate)
            return [_resampled(given, sample_rate / own_rate)]
        if rate and sample_rate and rate != sample_rate:
            with suppress(ValueError):  # the two rates have nothing to do with each other
                return [_resampled(given, sample_rate / rate), given]
        return [given]

    def forms(self, sample_rate: float | None) -> list[Form]:
        """One for each training; or two where only its standard or its file says that it has
        another rate.

        The first is then fitted to `sample_rate`. The last is as it stands, which is right for a
        testbed that plays a standard's samples at its own clock.
        """
        forms = [
            form._replace(name=name)
            for name, source in self._by_name().items()
            for form in self._forms_of(self._loaded(source), sample_rate)
        ]
        distinct: list[Form] = []
        for form in forms:
            twin = next((a for a in distinct if is_same_training(a.samples, form.samples)), None)
            if twin is None:
                distinct.append(form)
            else:
                warn(f"{form.name} is the same training as {twin.name}, whose name its frames get")
        return distinct

    def lone_forms(self, sample_rate: float | None) -> list[Form]:
        forms = self.forms(sample_rate)
        if len({form.name for form in forms}) > 1:
            raise ValueError(
                "give one training; only estimate, receive, process and the synchronizer take "
                "several"
            )
        return forms

    def as_told(self, sample_rate: float | None) -> ComplexArray:
        """For a stage that cannot try both forms."""
        *fitted, plain = self.lone_forms(sample_rate)
        if fitted:
            warn(
                "the training's standard or file gives it another rate than the stream's, but it "
                "is used as it stands; to fit it, give training_rate, or rate= after its name"
            )
        return plain.samples


def is_cut_from_a_recording(typed: str) -> bool:
    return "start" in _split(typed)[1]


def stands_for_several(typed: str) -> bool:
    return bool(_EVERY_ROW.search(typed)) or len(each_sector(typed)) > 1


def _is_typed(source: object) -> bool:
    return isinstance(source, str | os.PathLike)


def _resampled(form: Form, ratio: float) -> Form:
    shaping = form.shaping._replace(sps=form.shaping.sps * ratio)
    return Form(resample_training(form.samples, ratio), shaping, None, form.duration * ratio)


def constellation_file(source: object) -> Path | None:
    if not isinstance(source, str | os.PathLike) or str(source).lower() in (*NAMED, "auto"):
        return None
    return user_path(source)


def read_constellation(source: Any) -> Constellation:
    if (path := constellation_file(source)) is None:
        return Constellation.of(source)
    if not path.exists():
        raise ValueError(
            f"constellation must be one of {', '.join(NAMED)}, or a file; not {source}"
        )
    if not (arrays_in(path) or raw_format(path) or is_self_describing(path) or is_pipe(path)):
        table = read_table(path, sequence=True)
        with reading(path, "a constellation"):
            check_points(table)
    values = _load(path)[0]
    with reading(path, "a constellation"):
        return Constellation.of(values)


def read_training(
    source: MatrixSource,
    *,
    variable: str | None = None,
    format: str | None = None,
    training_rate: float | None = None,
    sample_rate: float | None = None,
) -> ComplexArray:
    """A training at unit mean power, from a file, a name such as "zc:63", or an array.

    A file's name may be followed by `,sps=`, `,rolloff=` and `,pulse=`, to shape its symbols,
    and by `,row=`, `,start=` and `,length=`, to take a part. `,tx=` takes a row for each transmit
    chain. With `,constellation=` it holds bits, and with `,fft=` and `,cp=` subcarriers' values.
    With `sample_rate`, the training is brought to that rate: from `training_rate`, or else from
    the rate that its standard or its file states.
    """
    return TrainingInput(source, variable, format, training_rate).lone_forms(sample_rate)[0].samples
