# SPDX-License-Identifier: GPL-3.0-or-later
from collections.abc import Callable, Sequence

from .dsp.checks import ComplexArray, FloatArray, IntArray

class SearchPlan:
    block: int
    def __init__(
        self,
        training: ComplexArray,
        grid: int,
        first_bin: int,
        bins: int,
        piece: int,
        fft_size: int,
        band: Sequence[int],
    ) -> None: ...

def search(
    plan: SearchPlan,
    samples: ComplexArray,
    firsts: Sequence[int],
    count: int,
    floor: float,
    checkpoint: Callable[[], None],
) -> tuple[IntArray, IntArray, FloatArray]: ...
def inspect(
    plan: SearchPlan, samples: ComplexArray, starts: IntArray, cfos: FloatArray, max_cfo: float
) -> FloatArray: ...
def fit(
    frames: ComplexArray,
    training: ComplexArray,
    max_cfo: float,
    pad: int,
    refine: bool,
    near: FloatArray | None,
) -> tuple[FloatArray, ComplexArray, FloatArray]: ...
def correct(
    samples: ComplexArray,
    edges: Sequence[int],
    origins: Sequence[int],
    cfos: Sequence[float],
    weights: Sequence[ComplexArray],
    out: ComplexArray,
) -> None: ...
def append(chains: Sequence[ComplexArray], out: ComplexArray, at: int) -> bool: ...
def box_muller(level: IntArray, turn: IntArray) -> ComplexArray: ...
def instruction_sets() -> list[str]: ...
def use_instruction_set(name: str) -> None: ...
