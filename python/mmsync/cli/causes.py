# SPDX-License-Identifier: GPL-3.0-or-later
"""Why `estimate` may have found nothing, from a first look at the recording."""

import argparse
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..dsp.inspection.findings import Findings, inspect_samples
from ..dsp.notices import collecting
from ..dsp.settings import CfoRange
from ..io.recordings.guesses import guessed_reading
from ..io.recordings.raw import sigmf_datatype
from ..io.recordings.recording import Reading, Recording
from ..receiver.recognition import recognise

_LOOKED_AT = 2**20  # samples, of all chains
_OVERSAMPLED = 1.2  # samples a symbol
_SECONDS = 1.5


def look_at(recording: Recording) -> Findings | None:
    """None for a pipe, which is used up, and for samples that are too few or never change."""
    with suppress(ValueError), collecting():
        if recording.known_length:
            return inspect_samples(recording.read(_LOOKED_AT // recording.chains))
    return None


def _misread(args: argparse.Namespace, recording: Recording) -> str:
    told = Reading.among(vars(args))
    with collecting():
        how, guessed = guessed_reading(
            args.recordings, replace(told, chains=None), even_if_named=True
        )
    if "format" in guessed and sigmf_datatype(how.format or "") != recording.datatype:
        return f"The file looks like {how.format}; try --format {how.format}."
    if how.chains and how.chains != recording.chains:
        return f"The file looks like {how.chains} interleaved chains; try --chains {how.chains}."
    return ""


def likely_cause(
    args: argparse.Namespace, recording: Recording, found: Findings, cfos: CfoRange
) -> str:
    """A sentence or two, or nothing."""
    with suppress(ValueError):  # it cannot be read in the other way at all
        if misread := _misread(args, recording):
            return misread
    if found.is_like_noise:
        return ""
    if match := recognise(found, args.sample_rate or recording.sample_rate, _SECONDS):
        is_beyond = abs(match.center_cfo - cfos.center_cfo) > cfos.max_cfo
        where = f", at a CFO of {match.center_cfo:+.3g} cycles/sample" * is_beyond
        return f"The recording holds {match.training}{where}; mmsync inspect gives the command."
    if found.clipped:
        return f"{found.clipped:.0%} of the values are clipped; lower the gain."
    if (
        found.band
        and abs((centre := np.mean(found.band)) - cfos.center_cfo)
        > cfos.max_cfo + np.ptp(found.band) / 4
    ):
        return f"The signal lies at {centre:+.3g} cycles/sample; try --center-cfo {centre:.3g}."
    is_fitted = args.training_rate or any("sps=" in each for each in args.training)
    if found.sps and found.sps > _OVERSAMPLED and not is_fitted:
        return f"The signal is oversampled; if the training is symbols, add ,sps={found.sps:.3g}."
    if len(found.bursts):
        return "There are bursts, but without this training; mmsync inspect --learn finds theirs."
    return ""
