# SPDX-License-Identifier: GPL-3.0-or-later
"""Write what a transmitter should play: shaped bursts, or a precoded sweep."""

import argparse
import filecmp
import math
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from ..dsp.algebra import energy_of
from ..dsp.checks import ComplexArray, whole_number
from ..dsp.notices import collecting, warn
from ..dsp.options import HERTZ, SAMPLES, option
from ..dsp.payload.pulses import shaped_like_the_payload, symbols_of
from ..dsp.training.pulse import Shaping
from ..io.beams import array_file, read_array, read_codebook
from ..io.files import check_outputs, replacing, user_path
from ..io.layouts import layout_file
from ..io.recordings.formats import input_files, raw_format
from ..io.recordings.raw import FORMATS, sigmf_datatype, stored_samples
from ..io.recordings.sigmf_input import DATA, META, parse_metadata
from ..io.recordings.sigmf_output import new_metadata, validate, write_metadata
from ..io.reports.lines import Lines
from ..io.symbols import SymbolWriter
from ..io.trainings import TrainingInput, constellation_file, read_constellation, training_file
from ..receiver.settings import PayloadSettings
from ..sim.link.transmitter import Content, Transmission, lead_of
from .console import Progress, command_line
from .flags import add_flags, flag_values

_DESCRIPTION = "gr-mmsync waveform"
_LONGEST = 2**27  # samples
_NOT_RAW = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".wav", ".csv", ".txt", ".json")
_HACKRF_RATES = 2e6, 20e6
_SUBCARRIERS = 64  # to suggest for a channel matrix
_QUIET = 256  # samples between two bursts' tails, from which a receiver learns its noise
_MOST_UNSHAPED = 0.05  # of a training's power, that the payload's pulses may fail to make
_NOTABLE_ROUNDING_DB = -30.0
_UHD_TYPES = {"ci16_le": "short", "cf32_le": "float", "cf64_le": "double"}


@dataclass(frozen=True)
class WaveformSettings(PayloadSettings):
    """The waveform."""

    frames: int | None = option(None, int, "by default 20, or one sweep", 1, 2**40)
    gap: int | None = option(
        None, int, "samples between bursts; by default their tails and 256 more", 0, 2**24
    )
    period: float | None = option(None, float, "in place of the gap", 1, 2**28, SAMPLES)
    peak_dbfs: float = option(
        -3.0, float, "the largest magnitude", -120, 0, flags=("--peak", "--peak-dbfs")
    )
    message: str = option("", "text", "text that every QPSK payload repeats; default: random")
    seed: int = option(0, int, "of the random symbols", 0, math.inf)
    sample_rate: float | None = option(
        None, float, "fits a standard's training", 1e-30, unit=HERTZ, flags=("--rate",)
    )
    carrier: float | None = option(None, float, "for the metadata", 1e-30, unit=HERTZ)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("output", metavar="OUT", help="SigMF if it has no ending or SigMF's, and otherwise raw")
    add("--training", required=True, action="append", metavar="FILE|SPEC", help="as for estimate")
    add(
        "--format", metavar="FORMAT", help=f"{', '.join(FORMATS)}; by default OUT's ending, or cf32"
    )
    add("--precoders", metavar="FILE", help="frames by antennas: makes a channel for each antenna")
    add("--tx-array", metavar="ARRAY", help="which those are for; by default a line")
    add("--symbols", metavar="FILE", help="also save each frame's payload, in .npy or .cf32")
    add("--force", action="store_true", help="replace files that this command did not make")
    add_flags(parser, WaveformSettings)


def _period(s: WaveformSettings, symbols: int, shaping: Shaping) -> int:
    burst = math.ceil(symbols * shaping.sps - 1e-6)
    if s.period is None:
        return burst + (_QUIET + 2 * lead_of(shaping) if s.gap is None else s.gap)
    if s.gap is not None:
        raise ValueError("give --gap or --period, but not both")
    if s.period < burst or abs(s.period - round(s.period)) > 1e-6:
        raise ValueError(
            f"--period must be a whole number of samples, at least a burst's {burst}; it is "
            f"{s.period:.9g}"
        )
    return round(s.period)


def _transmission(args: argparse.Namespace, s: WaveformSettings) -> Transmission:
    if "auto" in (s.payload, args.constellation) or callable(s.payload):
        raise ValueError("a waveform needs a number for --payload, and one --constellation")
    points = s.layout._own(s.points or read_constellation(args.constellation))
    if s.message and (points.name != "qpsk" or not s.payload):
        raise ValueError("--message needs a --payload of qpsk")
    form = TrainingInput(args.training).lone_forms(s.sample_rate)[0]
    samples, shaping = shaped_like_the_payload(form.samples, form.shaping, s.shaping, s.layout)
    rows = np.atleast_2d(samples)
    if len(rows) > 1 and args.precoders:
        raise ValueError("--precoders needs a training of one row")
    symbols, shares = zip(*(symbols_of(row, shaping) for row in rows), strict=True)
    training = symbols[0]
    if len(rows) > 1:  # each at its own level
        training = symbols * np.sqrt(energy_of(rows) / energy_of(np.array(symbols)))[:, None]
    if (unshaped := max(shares)) > _MOST_UNSHAPED:
        raise ValueError(
            f"{unshaped:.0%} of the training is not symbols in such pulses; give its symbols, and "
            "leave the shaping to --sps, --rolloff and --pulse"
        )
    precoders = np.ones((1, 1))
    if args.precoders:
        antennas = read_array(args.tx_array, carrier=s.carrier).size if args.tx_array else None
        precoders = read_codebook(args.precoders, antennas)
        if precoders.ndim > 2:
            raise ValueError(f"{args.precoders} must be frames by antennas, not {precoders.shape}")
        if not np.isfinite(precoders).all() or not precoders.any():
            raise ValueError(f"{args.precoders} must hold finite weights, not all zero")
    frames = s.frames or (len(precoders) if args.precoders else 20)
    content = Content(
        s.layout, points, s.payload or 0, s.message, form._replace(samples=samples, shaping=shaping)
    )
    period = _period(s, training.shape[-1] + content.length, shaping)
    burst = math.ceil((training.shape[-1] + content.length) * shaping.sps)
    whole_number(
        "a burst's samples, over all channels",
        burst * max(len(rows), precoders.shape[1]),
        1,
        _LONGEST,
    )
    return Transmission(training, shaping, content, s.seed, frames, period, precoders)


def _files(args: argparse.Namespace) -> tuple[Path, Path | None, str]:
    """The samples' file, their metadata if they have any, and their SigMF datatype."""
    path = user_path(args.output)
    is_sigmf, named = path.suffix.lower() in ("", ".sigmf", META, DATA), raw_format(path)
    if path.suffix.lower() in _NOT_RAW:
        raise ValueError(
            f"{path}: a waveform is raw or SigMF. Name it {path.stem}.cf32; "
            "numpy.fromfile(name, 'complex64') reads that"
        )
    if not (is_sigmf or named or args.format):
        raise ValueError(f"{path}: its name does not tell a format; give --format")
    datatype = sigmf_datatype(args.format or named or "cf32")
    if datatype[0] != "c":
        raise ValueError(f"a waveform is complex; use one of {', '.join(FORMATS)}")
    if named and not datatype.startswith(sigmf_datatype(named).partition("_")[0]):
        raise ValueError(f"{path} is named as {named}, but --format is {args.format}")
    if is_sigmf:
        return path.with_suffix(DATA), path.with_suffix(META), datatype
    return path, None, datatype


def _is_ours(meta: Path | None) -> bool:
    with suppress(ValueError, OSError), collecting():
        document = meta and parse_metadata(meta.read_bytes(), meta)
        return bool(document and document["global"].get("core:description") == _DESCRIPTION)
    return False


def _write(sent: Transmission, peak: float, datatype: str, file: IO[bytes]) -> tuple[int, float]:
    """Returns the number of samples, and the mean power of a burst on one channel."""
    length, energy = 0, 0.0
    with Progress(2 * sent.frames + 2, "frame") as progress:
        highest = 0.0
        for done, piece in enumerate(sent.pieces()):
            highest = max(highest, np.abs(piece).max(initial=0))
            progress.show(done)
        for done, piece in enumerate(sent.pieces(), sent.frames + 1):
            scaled: ComplexArray = piece * (peak / (highest or 1))
            file.write(stored_samples(scaled, datatype))
            length, energy = length + piece.shape[1], energy + np.sum(np.abs(scaled) ** 2)
            progress.show(done)
    loud = sent.frames * (sent.training.shape[-1] + sent.content.length) * sent.shaping.sps
    return length, energy / (loud * sent.channels)


def _flags(**values: object) -> list[object]:
    given = {name: value for name, value in values.items() if value is not None}
    return [
        part
        for name, value in given.items()
        for part in (
            f"--{name.replace('_', '-')}",
            f"{value:.12g}" if type(value) is float else value,
        )
    ]


def _how_to_play(data: Path, datatype: str, s: WaveformSettings) -> str:
    rate, carrier = (
        f"{x:.12g}" if x else n for x, n in ((s.sample_rate, "RATE"), (s.carrier, "HZ"))
    )
    if datatype == "ci8":
        words = ["-t", data, "-s", rate, "-f", carrier, "-x", 20, "-R"]
        if s.sample_rate and not _HACKRF_RATES[0] <= s.sample_rate <= _HACKRF_RATES[1]:
            warn("a HackRF is made for 2 to 20 MS/s; give another --rate, or keep the -F")
            words.append("-F")
        return f"Play it: {command_line(words, 'hackrf_transfer')}\n"
    if datatype in _UHD_TYPES:
        words = _flags(file=data, type=_UHD_TYPES[datatype], rate=rate, freq=carrier)
        return (
            f"Play it: {command_line([*words, '--repeat'], 'tx_samples_from_file')}\n"
            "  That is among UHD's examples; on Debian, in /usr/libexec/uhd/examples.\n"
        )
    return ""


def _how_to_receive(
    args: argparse.Namespace, s: WaveformSettings, sent: Transmission, file: list[object]
) -> str:
    (training,) = args.training
    if args.precoders:
        shaped = "".join(f",{key}={value}" for key, value in s.shaping.items())
        arrays = {
            "rx_array": "ula:1",
            "tx_array": args.tx_array or f"ula:{sent.precoders.shape[1]}",
        }
        flags = _flags(training=training + shaped, period=sent.period, precoders=args.precoders)
        command = command_line(["beams", "CAPTURE", *flags, *_flags(**arrays)])
        return f"Receive it, with your capture and your array in their places:\n  {command}\n"
    constellation = None if args.constellation == "qpsk" or not s.payload else args.constellation
    flags = _flags(training=training, payload=s.payload or None, constellation=constellation)
    flags += _flags(layout=args.layout)
    flags += _flags(subcarriers=_SUBCARRIERS if sent.channels > 1 and not s.payload else None)
    command = command_line(["estimate", *file, *flags, *_flags(**s.shaping, period=sent.period)])
    return f"Receive it, with your capture in place of this file:\n  {command}\n"


def run(args: argparse.Namespace) -> int:
    s = WaveformSettings.among(flag_values(args, WaveformSettings, args.sample_rate))
    sent, (data, meta, datatype) = _transmission(args, s), _files(args)
    if args.symbols and not s.payload:
        raise ValueError("--symbols needs --payload, the number of symbols after each training")
    symbols, channels = args.symbols and user_path(args.symbols), sent.channels
    read = [*map(training_file, args.training), constellation_file(args.constellation)]
    read += [args.precoders, array_file(args.tx_array), layout_file(args.layout)]
    outputs = [path for path in (data, meta, symbols) if path]
    check_outputs(outputs, [file for name in read if name for file in input_files(name)])
    saved = symbols and SymbolWriter(symbols, s.layout._shape(s.payload, sent.content.streams))
    may_replace = args.force or _is_ours(meta)

    with ExitStack() as together:  # no old file is replaced until the new ones are written
        file = together.enter_context(replacing(data))
        length, power = _write(sent, 10 ** (s.peak_dbfs / 20), datatype, file)
        file.flush()
        same = not meta and data.exists() and filecmp.cmp(data, file.name, shallow=False)
        for path in (data, meta):
            if path and path.exists() and not (may_replace or same):
                raise FileExistsError(f"{path} exists; name another file, or give --force")
        if meta:
            document = new_metadata(
                datatype, channels, s.sample_rate, s.carrier, description=_DESCRIPTION
            )
            validate(document, meta)
            write_metadata(document, together.enter_context(replacing(meta)))
    if saved:
        with closing(saved):
            for drawn in sent.payloads():
                saved.write(
                    {"symbols": drawn.payload if len(drawn.payload) > 1 else drawn.payload[0]}
                )

    level = 10 * math.log10(power + 1e-300)
    if datatype[1] != "f":  # a step's square over 12, in each of I and Q
        rounding = 10 * math.log10(4.0 ** (1 - int(datatype[2:].partition("_")[0])) / 6) - level
        if rounding > _NOTABLE_ROUNDING_DB:
            warn(f"rounding to {datatype} adds an error of {rounding:.0f} dB; raise --peak")
    told = _flags(format=args.format, rate=s.sample_rate, chains=channels if channels > 1 else None)
    described = [meta or data, *told * (not meta)]
    Lines(args.stdout).write(
        f"Wrote {sent.frames} frame(s), one every {sent.period} samples from sample "
        f"{lead_of(sent.shaping)}: {length} samples of {datatype} on {channels} "
        f"{'interleaved channels' if channels > 1 else 'channel'}.\n"
        f"The peak is at {s.peak_dbfs:g} dBFS, and a burst's mean power at {level:.1f} dBFS.\n"
        + "".join(f"  {path}\n" for path in outputs)
        + (_how_to_play(data, datatype, s) if channels == 1 else "")
        + _how_to_receive(args, s, sent, described)
    )
    return 0
