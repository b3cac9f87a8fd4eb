# SPDX-License-Identifier: GPL-3.0-or-later
"""What a raw file's content suggests, where neither its name nor the user tells."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...dsp.inspection.storage import likely_chains, likely_format
from ...dsp.notices import collecting
from ..files import user_path
from .formats import is_self_describing, open_files, raw_format
from .recording import Reading
from .signatures import head_of, is_text

_BYTES = 1024, 2**20  # that a guess needs, and that it reads


def guessed_reading(
    names: Sequence[str], how: Reading, even_if_named: bool = False
) -> tuple[Reading, list[str]]:
    """Also the fields that are guesses."""
    path, guessed = user_path(names[0]), list[str]()
    if (
        not path.is_file()
        or how.real
        or is_self_describing(path)
        or is_text(head_of(path, how.skip_bytes), path)
    ):
        return how, guessed
    if even_if_named or not (how.format or raw_format(path)):
        with path.open("rb") as file:
            file.seek(how.skip_bytes)
            data = file.read(_BYTES[1])
        if len(data) >= _BYTES[0] and any(data):
            how, guessed = replace(how, format=likely_format(data)), ["format"]
    if how.chains is None and len(names) == 1:
        with collecting():
            row = open_files(names, how).read(_BYTES[1] // 4)[0]
        chains = likely_chains(np.where(np.isfinite(row), row, 0).astype(complex))
        how, guessed = replace(how, chains=chains if chains > 1 else None), [*guessed, "chains"]
    return how, guessed
