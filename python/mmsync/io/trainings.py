# SPDX-License-Identifier: GPL-3.0-or-later
"""A training from a name, a file or an array, at the rate of the recording."""

import os
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ..dsp.checks import ComplexArray, positive_number
from ..dsp.notices import warn
from ..dsp.options import Keywords
from ..dsp.training.names import (
    GENERATORS,
    fitted_standard,
    is_training_name,
    parse_values,
    shape_training,
    unit_training,
)
from ..dsp.training.resampling import resample_training
from .files import reading
from .matrices import MatrixSource, load_matrix
from .recordings.formats import is_self_describing
from .recordings.pipes import is_pipe

_LONG = 2**14  # samples, for a training
_FILE_OPTIONS = re.compile(r"(.+?)((?:,\s*(?:sps|rolloff|pulse|format)\s*=[^,]*)*)", re.S)


def _split(source: object) -> tuple[Path | None, dict[str, str]]:
    """The file, unless it is an array or a name, and the options that follow its name."""
    if not isinstance(source, str | os.PathLike):
        return None, {}
    path = Path(source).expanduser()
    if not isinstance(source, str) or path.is_file() or is_pipe(path):
        return path, {}
    match = _FILE_OPTIONS.fullmatch(source)
    path = Path(match[1] if match else source).expanduser()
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


@dataclass(frozen=True)
class LoadedTraining:
    samples: ComplexArray
    rate: float | None  # that its file states


@dataclass(frozen=True)
class TrainingInput(Keywords):
    training: MatrixSource | LoadedTraining
    training_variable: str | None = None
    training_format: str | None = None
    training_rate: float | None = None

    def without_files(self) -> MatrixSource | LoadedTraining:
        path, options = _split(self.training)
        if path is None:
            return self.training
        format = options.pop("format", self.training_format)
        values, is_complex, rate = load_matrix(
            path, self.training_variable, "--training-variable", 1, format
        )
        if not is_complex and values.ndim == 2 and 2 in values.shape and min(values.shape) > 1:
            in_phase, quadrature = values.T if values.shape[1] == 2 else values
            values = in_phase + 1j * quadrature
        with reading(path, "a training" + " (is it the recording?)" * (values.size > _LONG)):
            shaping = parse_values(str(self.training), options)
            shaped = shape_training(values, **{"sps": 1, **shaping})
        return LoadedTraining(shaped, None if shaping else rate)

    def choices(self, sample_rate: float | None) -> list[ComplexArray]:
        """One training; or two where only its standard or its file says that it has another rate.

        The first is then fitted to `sample_rate`. The last is as it stands, which is right for a
        testbed that plays a standard's samples at its own clock.
        """
        source = self.without_files()
        if isinstance(source, str) and self.training_rate is None:
            return fitted_standard(source, sample_rate)
        if not isinstance(source, LoadedTraining):
            source = LoadedTraining(unit_training(source), None)  # type: ignore[arg-type]
        given, rate = source.samples, source.rate
        if self.training_rate is not None:
            if sample_rate is None:
                raise ValueError("training_rate needs the sample rate too (sample_rate, --rate)")
            own_rate = positive_number("training_rate", self.training_rate)
            return [resample_training(given, sample_rate / own_rate)]
        if rate and sample_rate and rate != sample_rate:
            with suppress(ValueError):  # the two rates have nothing to do with each other
                return [resample_training(given, sample_rate / rate), given]
        return [given]

    def as_told(self, sample_rate: float | None) -> ComplexArray:
        """For a stage that cannot try both choices."""
        *fitted, plain = self.choices(sample_rate)
        if fitted:
            warn(
                "the training's standard or file gives it another rate than the stream's, but it "
                "is used as it stands; to fit it, give training_rate, or rate= after its name"
            )
        return plain


def read_training(
    source: MatrixSource,
    *,
    variable: str | None = None,
    format: str | None = None,
    training_rate: float | None = None,
    sample_rate: float | None = None,
) -> ComplexArray:
    """A training at unit mean power, from a file, a name such as "zc:63", or an array.

    A file's name may be followed by `,sps=`, `,rolloff=` and `,pulse=`, to shape its symbols.
    With `sample_rate`, the training is brought to that rate: from `training_rate`, or else from
    the rate that its standard or its file states.
    """
    return TrainingInput(source, variable, format, training_rate).choices(sample_rate)[0]
