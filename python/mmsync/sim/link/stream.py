# SPDX-License-Identifier: GPL-3.0-or-later
"""A simulated hybrid mmWave link, as an endless or finite stream of frames."""

import dataclasses
from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np

from ... import _kernels
from ...dsp.algebra import chain_mean, complex_normal, energy_of
from ...dsp.checks import ComplexArray, FloatArray, whole_number
from ...dsp.correction.whitening import whitening_matrix
from ...dsp.payload.constellations import Constellation
from ...dsp.payload.layout_text import layout_of
from ...dsp.training.names import Form, shape_training, unit_rows
from ...dsp.training.pulse import HALF_SPAN, Shaping, root_raised_cosine
from ...dsp.training.resampling import REACH, resample
from .arrays import AntennaArray
from .channel import Channel, draw_channel
from .delays import impulse_response
from .front_end import draw_element_gains, draw_front_end
from .motion import Motion
from .radio import Radio
from .settings import LinkSettings
from .sweeps import Schedule, TrueSweep
from .transmitter import Content, Drawn, lead_of, shape_burst

_MAX_FRAME = 2**28  # samples, over all chains


@dataclass(frozen=True)
class Truth:
    """What a frame's report should say, under the same names, and the symbols it carried."""

    start: int
    timing: float
    cfo: float
    amplitude: FloatArray
    phase: FloatArray
    noise_var: float
    chain_noise_var: FloatArray
    chain_snr: FloatArray
    snr: float
    snr_db: float
    payload: ComplexArray
    sweep: TrueSweep | None = None  # on a sweep's first frame
    header: ComplexArray = None
    _taps: ComplexArray = None  # (tx, chains, taps), whitened
    _first_delay: float = 0.0  # of those

    def channel(self, subcarriers: int) -> ComplexArray:
        """(chains, tx, subcarriers), as a record has it."""
        delays = self._first_delay + np.arange(self._taps.shape[-1])
        turns = np.exp(-2j * np.pi * np.outer(delays, np.fft.fftfreq(subcarriers)))
        return self._taps.swapaxes(0, 1) @ turns


def truth_columns(truths: list[Truth]) -> dict[str, Any]:
    """Each reported field for all these frames."""
    others = "payload", "sweep", "header", "_taps", "_first_delay"
    names = [field.name for field in dataclasses.fields(Truth) if field.name not in others]
    return {name: np.array([getattr(truth, name) for truth in truths]) for name in names}


@dataclass(frozen=True)
class _Path:
    """From the sent waveform to the chains."""

    response: ComplexArray  # (tx, chains, taps), not whitened
    zero_tap: int
    white: tuple[ComplexArray, int]  # those two, whitened and with the chains in step
    power: FloatArray  # of each whitened chain, for random symbols
    strongest: ComplexArray  # each whitened chain's largest tap, from the first transmit chain
    channel: Channel
    beams: tuple[ComplexArray, ComplexArray]  # the combiner and the precoder


@dataclass(frozen=True)
class _Frame:
    start: int
    timing: float
    first: int  # the sample at which `waveform` begins
    waveform: ComplexArray  # (tx, samples), before the channel
    path: _Path
    sent: Drawn
    opens: bool  # a sweep, or else any frame: it gets a new CFO


class Link:
    """Takes the fields of `LinkSettings` as keywords.

    The stream is made a frame at a time, so it is the same however it is read.
    """

    def __init__(self, **options: Any) -> None:
        self.settings = s = LinkSettings(**options)
        # A generator for each purpose, so that switching one impairment on changes nothing else.
        names = ["channel", "beams", "gaps", "payload", "cfo", "noise", "phase", "jammer", "faults"]
        names += ["sweeps", "floor", "elements", "motion"]
        seeds = np.random.SeedSequence(s.seed).spawn(len(names))
        self._rng = {
            n: np.random.Generator(np.random.SFC64(k)) for n, k in zip(names, seeds, strict=True)
        }
        self._symbols = np.atleast_2d(unit_rows(s.training))
        self.training = shape_training(self._symbols, s.sps, s.rolloff)
        form = Form(self.training, Shaping(s.sps, s.rolloff))
        layout = layout_of(s.layout)
        points = layout._own(Constellation.of(s.constellation))
        self._content = Content(layout, points, s.payload, s.message, form)
        self._tx = len(self._symbols)
        self._burst = (self._symbols.shape[1] + self._content.length) * s.sps
        if self._tx > s.tx_chains:
            raise ValueError(f"a training of {self._tx} rows needs as many tx_chains")
        self.period = self._burst + s.gap
        whole_number(
            "chains times frame length", s.chains * (self.period + s.gap_jitter), 1, _MAX_FRAME
        )

        self.channel = self._draw_channel()
        self._element_gains = [
            draw_element_gains(self._rng["elements"], array.size, s)
            for array in (self.channel.rx, self.channel.tx)
        ]
        self.front_end = draw_front_end(self._rng["beams"], s, self.channel)
        self.combiner = self.front_end.combiner
        self._schedule = Schedule(s, self._rng["sweeps"], self.channel, self.front_end, self._tx)
        self._motion, self._unmoved = Motion(s, self._rng["motion"]), self.channel
        self.combiners, self.precoders = self._schedule.combiners, self._schedule.precoders
        self.sweep_period = (s.sweep + s.dwell) * self.period + s.sweep_gap
        self._path = self._trace(self.channel, self._schedule.own)
        # A sweep's SNR is that between single antennas, before any beam's gain.
        powers = np.abs(self.channel.matrix) ** 2 if s.sweep else self._path.power
        self._reference_power = float(powers.mean())
        self._radio = Radio(
            s, self._rng, self.combiner, self.channel, np.hstack(self._path.response)
        )

        self._nominal = 0  # where the transmitter's clock has got to
        self._made = 0
        self._frames: deque[_Frame] = deque()  # those still audible, and those to come
        self._position = 0
        self._cycles = 0.0  # the carrier's phase there
        self._wander = 0.0
        self._cfo = s.cfo or 0.0
        self._unread = np.empty((s.chains, 0), np.complex64)
        self._truths: deque[Truth] = deque()

    def __repr__(self) -> str:
        return f"Link(seed={self.settings.seed}, ...)"

    def retune(self, **options: Any) -> None:
        """Changes `snr_db` or `cfo` from the next frame on."""
        if fixed := set(options) - {"snr_db", "cfo"}:
            raise ValueError(f"{', '.join(sorted(fixed))} cannot change while the link runs")
        self.settings = dataclasses.replace(self.settings, **options)

    def steer(self, combiner: ComplexArray, precoder: ComplexArray) -> None:
        """Sets the beams of the frames outside sweeps, a few frames on. The precoder has a column
        for each of the training's rows, and the combiner one for each of the first chains."""
        self._schedule.steer(combiner, precoder)

    def read(self, count: int) -> tuple[ComplexArray, list[Truth]]:
        """The next (chains, count) samples, fewer at the end, and the frames that start there."""
        count = whole_number("count", count, 0)
        pieces, have = [self._unread], self._unread.shape[1]
        while have < count and (piece := self._next_segment()) is not None:
            pieces.append(piece)
            have += piece.shape[1]
        samples = np.concatenate(pieces, axis=1) if len(pieces) > 1 else pieces[0]
        self._unread = samples[:, count:]
        stop = self._position - self._unread.shape[1]
        started = sum(truth.start < stop for truth in self._truths)
        return samples[:, :count], [self._truths.popleft() for _ in range(started)]

    def _draw_channel(self) -> Channel:
        s = self.settings
        return draw_channel(
            self._rng["channel"],
            AntennaArray(s.rx_antennas),
            AntennaArray(s.tx_antennas),
            s.clusters,
            s.rays,
            np.radians(s.angle_spread_deg),
            10 ** (s.path_loss_db / 10),
            s.delay_spread,
        )

    def _trace(self, channel: Channel, beams: tuple[ComplexArray, ComplexArray]) -> _Path:
        s = self.settings
        combiner, precoders = beams[0] * self._element_gains[0][:, None], np.atleast_2d(beams[1].T)
        rays = [channel.ray_gains(combiner, each * self._element_gains[1]) for each in precoders]
        response, zero_tap = impulse_response(np.vstack(rays), channel.delays)
        response = response.reshape(self._tx, s.chains, -1)
        shaped = white = whitening_matrix(beams[0]) @ response
        if s.sps > 1:
            pulse = root_raised_cosine(s.sps, s.rolloff) / np.sqrt(s.sps)
            shaped = np.apply_along_axis(np.convolve, -1, white, pulse)
        strongest = white[0, np.arange(s.chains), np.abs(white[0]).argmax(axis=1)]
        power, in_step = energy_of(np.hstack(shaped)), (white, zero_tap)
        if s.chain_delay is not None:  # the truth stays that of the chains in step
            cables, centre = impulse_response(np.eye(s.chains), np.array(s.chain_delay, float))
            response = np.array([list(map(np.convolve, each, cables)) for each in response])
            zero_tap += centre
        return _Path(response, zero_tap, in_step, power, strongest, channel, beams)

    def _receiver_time(self, nominal: int) -> float:
        return nominal * (1 + 1e-6 * self.settings.clock_ppm) + self.settings.delay

    def _make_frame(self) -> _Frame:
        s = self.settings
        self._nominal += s.gap + (
            int(self._rng["gaps"].integers(s.gap_jitter + 1)) if s.gap_jitter else 0
        )
        opens, beams = self._schedule.place(self._made) == 0, self._schedule.beams(self._made)
        self._nominal += s.sweep_gap * (opens and s.sweep > 0)
        exact = self._receiver_time(self._nominal)
        self._nominal += self._burst
        if s.fading and self._made and opens:
            self._unmoved = self._draw_channel()
        channel = self._motion.at(self._unmoved, self._made)
        if beams is not self._path.beams or channel is not self._path.channel:
            self._path = self._trace(channel, beams)
        self._made += 1

        drawn = self._content.draw(self._rng["payload"])
        symbols, shaping = (
            np.concatenate([self._symbols, drawn.symbols], 1),
            Shaping(s.sps, s.rolloff),
        )
        if s.tx_error_db is not None:
            symbols += 10 ** (s.tx_error_db / 20) * complex_normal(
                self._rng["floor"], *symbols.shape
            )
        rows, lead = [shape_burst(row, shaping) for row in symbols], lead_of(shaping)
        start = round(exact)
        if exact != start or s.clock_ppm:
            stretch = 1 + 1e-6 * s.clock_ppm
            n = np.arange(-lead - REACH, round(len(rows[0]) * stretch) - lead + REACH)
            rows = [resample(row, (n + (start - exact)) / stretch + lead) for row in rows]
            lead += REACH
        samples, sent = (
            np.array(rows, np.complex64),
            drawn if self._tx > 1 else Drawn(*(a[0] for a in drawn)),
        )
        return _Frame(start, exact - start, start - lead, samples, self._path, sent, opens)

    def _next_segment(self) -> ComplexArray | None:
        """From the present position to the next frame's start, or to the end of the stream."""
        s, first = self.settings, self._position
        # Pulses and echoes reach back, so frames are made well ahead of their samples.
        ahead = 2 * (self.period + s.gap_jitter) + 3 * REACH + HALF_SPAN * s.sps
        while self._made != s.frames and (
            not self._frames or self._frames[-1].start <= first + ahead
        ):
            self._frames.append(self._make_frame())
        end = round(self._receiver_time(self._nominal + s.gap))
        stop = next((frame.start for frame in self._frames if frame.start > first), end)
        if stop <= first:
            return None

        noise_var = s.noise_var
        if noise_var is None:
            noise_var = self._reference_power * 10 ** (-s.snr_db / 10)
        for frame in self._frames:
            if frame.start == first:
                if s.cfo is not None:
                    self._cfo = s.cfo
                elif frame.opens:
                    self._cfo = self._rng["cfo"].uniform(-s.max_cfo, s.max_cfo)
                self._radio.listen_through(frame.path.beams[0])
                self._truths.append(self._truth(frame, noise_var))
        samples = self._radio.disturbance(first, stop, noise_var)
        self._add_signal(samples, first, stop)
        self._position = stop
        return self._radio.distort(samples)

    def _truth(self, frame: _Frame, noise_var: float) -> Truth:
        power, chain_noise = frame.path.power, noise_var * self._radio.noise_scale
        chain_snr = power / chain_noise if noise_var else np.full(len(power), np.inf)
        snr = float(chain_mean(chain_snr))
        (taps, zero_tap), turn = (
            frame.path.white,
            np.exp(1j * (2 * np.pi * self._cycles + self._wander)),
        )
        return Truth(
            start=frame.start,
            timing=frame.timing,
            cfo=self._cfo,
            amplitude=np.sqrt(power),
            phase=np.angle(frame.path.strongest * turn),
            noise_var=float(chain_mean(chain_noise)),
            chain_noise_var=chain_noise,
            chain_snr=chain_snr,
            snr=snr,
            snr_db=float(10 * np.log10(snr)),
            payload=frame.sent.payload,
            header=frame.sent.header,
            sweep=TrueSweep.of(frame.start, self._cfo, frame.path.channel)
            if frame.opens and self.settings.sweep
            else None,
            _taps=taps * turn,
            _first_delay=frame.timing - zero_tap,
        )

    def _add_signal(self, samples: ComplexArray, first: int, stop: int) -> None:
        wobble = None
        if self.settings.phase_noise:
            steps = self.settings.phase_noise * self._rng["phase"].standard_normal(stop - first)
            walk = self._wander + np.cumsum(steps)
            wobble, self._wander = np.exp(1j * (walk - steps)), walk[-1]

        for frame in list(self._frames):
            taps = frame.path.response.shape[-1]
            begin = frame.first - frame.path.zero_tap
            end = begin + frame.waveform.shape[1] + taps - 1
            low, high = max(begin, first), min(end, stop)
            if low < high:
                # The correction kernel, run backwards: it turns its input and then filters, so the
                # taps are turned back to put the CFO after the channel.
                cycles = self._cycles - self._cfo * (np.arange(taps) - (taps - 1) // 2)
                filters = frame.path.response.swapaxes(0, 1)[..., ::-1] * np.exp(
                    2j * np.pi * cycles
                )
                shift, part = begin + taps // 2, slice(low - first, high - first)
                run = [low - shift, high - shift], [first - shift], [-self._cfo]
                heard = np.empty(high - low, np.complex64)
                for chain, (row, weights) in enumerate(zip(samples, filters, strict=True)):
                    _kernels.correct(frame.waveform, *run, [weights], heard)
                    if (offsets := self.settings.chain_cfo) is not None:
                        heard *= np.exp(2j * np.pi * offsets[chain] * np.arange(low, high))
                    row[part] += heard if wobble is None else heard * wobble[part]
            if end <= stop and frame is self._frames[0]:
                self._frames.popleft()
        self._cycles = (self._cycles + self._cfo * (stop - first)) % 1


@dataclass(frozen=True)
class Simulation:
    samples: ComplexArray  # (chains, samples), not whitened
    training: ComplexArray  # as received: shaped, if the link shapes
    combiner: ComplexArray  # (antennas, chains)
    truth: list[Truth]
    combiners: ComplexArray = None  # of a sweep, (frames, antennas, chains)
    precoders: ComplexArray = None  # (frames, antennas), and rows if the training has several

    @property
    def sweeps(self) -> list[TrueSweep]:
        return [truth.sweep for truth in self.truth if truth.sweep]


def simulate(frames: int = 10, **options: Any) -> Simulation:
    """A whole recording from a `Link` with these options."""
    link = Link(frames=whole_number("frames", frames, 0), **options)
    samples, truth = link.read(2**62)
    return Simulation(samples, link.training, link.combiner, truth, link.combiners, link.precoders)
