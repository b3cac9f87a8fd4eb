# SPDX-License-Identifier: GPL-3.0-or-later
"""How a record's field is declared: once, as an annotation of `Estimate` or of a report's rest."""

from enum import Enum, auto
from typing import Annotated, Any, TypeAlias, get_type_hints

from numpy.typing import NDArray


class Trait(Enum):
    """What the report formats must know of a field. Without any, it is one real number."""

    WHOLE = auto()
    TRUTH = auto()
    TEXT = auto()
    EACH_CHAIN = auto()
    EACH_PATH = auto()  # of a sweep; a frame may have one direction
    EACH_ANTENNA = auto()  # as [re, im]
    MATRIX = auto()  # of a hybrid link, likewise; a message holds it row after row
    EACH_SUBCARRIER = auto()  # (chains, tx, subcarriers); a record holds it as an array
    OPTIONAL = auto()  # a record lacks it where it is not known, and a message may hold NaN
    OF_THE_CLOCK = auto()
    OF_THE_CHANNEL = auto()  # only a record that has `channel` may have it
    IN_SIGMF = auto()  # an annotation holds it too


Real: TypeAlias = NDArray[Any]
Whole: TypeAlias = Annotated[Real, Trait.WHOLE]
Truth: TypeAlias = Annotated[Real, Trait.TRUTH]
Text: TypeAlias = Annotated[Real, Trait.TEXT]
EachChain: TypeAlias = Annotated[Real, Trait.EACH_CHAIN]
EachPath: TypeAlias = Annotated[Real, Trait.EACH_PATH]
EachSubcarrier: TypeAlias = Annotated[Real, Trait.EACH_SUBCARRIER]
IN_SIGMF = Trait.IN_SIGMF


def declared(*owners: type) -> dict[str, set[Trait]]:
    """The public fields of those classes."""
    return {
        name: set(getattr(hint, "__metadata__", ()))
        for owner in owners
        for name, hint in get_type_hints(owner, include_extras=True).items()
        if not name.startswith("_")
    }
