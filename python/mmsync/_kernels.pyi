# SPDX-License-Identifier: GPL-3.0-or-later
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from .dsp.checks import BoolArray, ComplexArray, FloatArray, IntArray

class EvenSample:
    count: int
    stride: int
    items: list[Any]
    def __init__(self, most: int) -> None: ...
    def add(self, item: Any) -> None: ...

class SearchPlan:
    block: int
    def __init__(self, training: ComplexArray, layout: object) -> None: ...

class GatePlan:
    block: int
    def __init__(self, length: int, lags: Sequence[int], filters: ComplexArray) -> None: ...

class TapTest:
    def __init__(
        self,
        window: FloatArray,
        basis: ComplexArray,
        reach: int,
        freedom: float,
        penalty: float,
        critical: FloatArray,
    ) -> None: ...

class GlrtPlan:
    def __init__(
        self,
        training: ComplexArray,
        grid: int,
        band: IntArray,
        tests: Sequence[TapTest],
        stride: int,
        flat: FloatArray,
        centre_cfo: float,
        max_cfo: float,
    ) -> None: ...

class Tables:
    def __init__(self, count: int) -> None: ...
    def __setitem__(self, k: int, matrix: ComplexArray) -> None: ...
    def products(self, rows: ComplexArray, which: IntArray, width: int) -> ComplexArray: ...

class Slicer:
    def __init__(self, source: object) -> None: ...

class MatchedFilter:
    def __init__(self, source: object) -> None: ...

class Motions:
    def __init__(self, source: object) -> None: ...

_Stream: TypeAlias = tuple[ComplexArray, int, int, float]

def search(
    plan: SearchPlan,
    stream: _Stream,
    firsts: Sequence[int],
    count: int,
    repeats: Sequence[int],
    floors: tuple[float, float, float],
    threads: int,
    checkpoint: Callable[[], None],
) -> tuple[IntArray, IntArray, FloatArray, IntArray]: ...
def gate_peaks(
    plan: GatePlan,
    stream: _Stream,
    first: int,
    count: int,
    threshold: float,
    threads: int,
    checkpoint: Callable[[], None],
) -> tuple[IntArray, FloatArray]: ...
def rises(
    plan: tuple[int, int, Sequence[float]],
    samples: ComplexArray,
    first: int,
    count: int,
    threads: int,
) -> tuple[IntArray, IntArray, FloatArray, IntArray]: ...
def test_windows(
    plan: GlrtPlan,
    stream: _Stream,
    starts: IntArray,
    cfos: FloatArray,
    quick: bool,
    threads: int,
    checkpoint: Callable[[], None],
) -> FloatArray: ...
def statistics(
    plan: GlrtPlan,
    stream: _Stream,
    starts: IntArray,
    cfos: FloatArray,
    threads: int,
    checkpoint: Callable[[], None],
) -> FloatArray: ...
def climb(
    plan: GlrtPlan, stream: _Stream, starts: IntArray, cfos: FloatArray, reach: int
) -> IntArray: ...
def peaks(
    plan: GlrtPlan,
    stream: _Stream,
    starts: IntArray,
    cfos: FloatArray,
    scores: FloatArray,
    single: BoolArray,
    edges: Sequence[int],
    spacing: int,
    refined_share: float,
    min_score: float,
    doubt: int,
    threads: int,
    checkpoint: Callable[[], None],
) -> tuple[IntArray, FloatArray, BoolArray]: ...
def delay_profiles(
    frames: ComplexArray, cfos: FloatArray, basis: ComplexArray, to_profile: ComplexArray
) -> tuple[FloatArray, FloatArray]: ...
def windows(stream: _Stream, starts: IntArray, length: int) -> ComplexArray: ...
def energies(a: ComplexArray, piece: int) -> FloatArray: ...
def inner(a: ComplexArray, b: ComplexArray) -> ComplexArray: ...
def moments(a: ComplexArray, b: ComplexArray, shapes: ComplexArray) -> ComplexArray: ...
def column_sums(a: ComplexArray, b: ComplexArray) -> ComplexArray: ...
def lag_sums(a: ComplexArray, lags: int) -> ComplexArray: ...
def filtered(a: ComplexArray, taps: ComplexArray) -> ComplexArray: ...
def phasors(frequency: FloatArray, count: int, first: int) -> ComplexArray: ...
def extremes(a: ComplexArray, share: float) -> FloatArray: ...
def shrink(
    analysis: Tables,
    synthesis: Tables,
    rows: ComplexArray,
    which: IntArray,
    shares: FloatArray,
    signature: ComplexArray,
    combiner: ComplexArray,
) -> tuple[ComplexArray, ComplexArray]: ...
def explained(
    analysis: Tables,
    shares: Tables,
    rows: ComplexArray,
    combiner: ComplexArray,
    candidates: IntArray,
    levels: int,
) -> FloatArray: ...
def combining_filters(
    response: ComplexArray, weighted: ComplexArray, taps: IntArray, correlations: Tables, width: int
) -> tuple[ComplexArray, FloatArray]: ...
def fit(
    frames: ComplexArray,
    training: ComplexArray,
    max_cfo: float,
    pad: int,
    refine: bool,
    near: FloatArray | None,
) -> tuple[FloatArray, ComplexArray, FloatArray]: ...
def follow_payloads(*plan_and_bursts: Any) -> dict[str, list[Any]]: ...
def track_blocks(*plan_and_streams: Any) -> tuple[Any, ...]: ...
def wiener_phase(
    phase: FloatArray, weight: FloatArray, step_vars: FloatArray
) -> tuple[FloatArray, FloatArray]: ...
def correct(
    samples: ComplexArray,
    edges: Sequence[int],
    origins: Sequence[int],
    cfos: Sequence[float],
    weights: Sequence[ComplexArray],
    out: ComplexArray,
) -> None: ...
def correction_reach(taps: int) -> int: ...
def append(chains: Sequence[ComplexArray], out: ComplexArray, at: int) -> bool: ...
def box_muller(level: IntArray, turn: IntArray) -> ComplexArray: ...
def instruction_sets() -> list[str]: ...
def use_instruction_set(name: str) -> None: ...
