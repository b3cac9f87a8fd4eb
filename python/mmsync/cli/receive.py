# SPDX-License-Identifier: GPL-3.0-or-later
"""Report frames live, from a Soapy or UHD device or from ZeroMQ."""

import argparse
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import replace
from itertools import islice

from ..display.process import MonitorWriter
from ..dsp.checks import chain_count
from ..dsp.notices import warn
from ..io.clock import Chunk
from ..io.radios.radio import Radio, Reader, Tuning
from ..io.radios.soapy import SoapyRadio
from ..io.radios.zeromq import ZmqRadio
from ..receiver.receiver import Receiver
from ..receiver.recordings import Inputs, stream_records
from ..receiver.settings import Settings
from . import units
from .console import Progress, advise, say
from .outputs import Outputs
from .receiver_options import (
    add_chains_argument,
    add_receiver_arguments,
    matrix_files,
    settings_from,
)
from .stopping import Stopping

_TIGHT = 0.5  # of real time, for the search alone
_PATIENCE = 5.0  # seconds without a sample before a hint


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_mutually_exclusive_group(required=True).add_argument
    add("--device", metavar="ARGS", help="Soapy's if they hold driver=, otherwise UHD's")
    add("--zmq", metavar="ADDRESS", help="a ZMQ sink whose vector length is the chain count")
    add = parser.add_argument
    add("--zmq-socket", choices=("sub", "pull"), default="sub", help="pull reads a PUSH sink (sub)")
    add("--gain", type=float, metavar="DB", help="the device's receive gain")
    shared = "internal, external, gpsdo ..., or one for each board (external with several USRPs)"
    add("--clock-source", metavar="NAME", help=f"the frequency reference: {shared}")
    add("--time-source", metavar="NAME", help="the PPS; likewise")
    add("--samples", type=units.count, metavar="COUNT", help="stop after so many samples")
    add("--frames", type=units.count, metavar="COUNT", help="stop after so many frames")
    add("--duration", type=float, metavar="SECONDS", help="stop after so long")
    add("--monitor", action="store_true", help="show a live window; closing it ends the command")
    add_chains_argument(parser)
    add_receiver_arguments(parser)


def _open_radio(args: argparse.Namespace, chains: int) -> Radio:
    if args.zmq is not None:
        if args.clock_source or args.time_source:
            raise ValueError("--clock-source and --time-source are for a --device")
        from ..blocks.tags import parse_zmq_tags

        return ZmqRadio(
            args.zmq, chains, args.zmq_socket == "pull", args.sample_rate, parse_zmq_tags
        )
    tuning = Tuning(args.sample_rate, args.carrier, args.gain, args.clock_source, args.time_source)
    if "driver=" in args.device.replace(" ", ""):
        return SoapyRadio(args.device, chains, tuning)
    from ..blocks.usrp import UsrpRadio

    return UsrpRadio(args.device, chains, tuning)


def _until_stopped(
    reader: Reader,
    receiver: Receiver,
    args: argparse.Namespace,
    stopping: Stopping,
    window: MonitorWriter | None,
) -> Iterator[Chunk]:
    """Stopping the radio ends the stream after the samples that it has already given."""
    began, hinted, advised = time.monotonic(), False, False
    for chunk in reader:
        elapsed = time.monotonic() - began
        closed = window is not None and window.exit_code is not None
        if stopping.asked or closed or (args.duration is not None and elapsed >= args.duration):
            reader.stop()
        if not reader.received and elapsed > _PATIENCE and not hinted:
            hinted = True
            hint = ": is the sender up? A PUSH sink needs --zmq-socket pull" if args.zmq else ""
            say("no samples yet" + hint)
        if reader.received and elapsed > _PATIENCE and not advised:
            advised = True  # a live stream may go on for hours before its closing notices
            near_miss = receiver.near_miss()
            warn(
                *receiver.closing_notices(), *([f"no frame yet. {near_miss}"] if near_miss else [])
            )
        handed, receiver.is_behind = time.monotonic(), reader.is_behind
        yield chunk
        warn(*receiver.worked(time.monotonic() - handed, chunk[0].shape[1]))


def _monitor(args: argparse.Namespace) -> AbstractContextManager[MonitorWriter | None]:
    return closing(MonitorWriter(args.device or args.zmq or "")) if args.monitor else nullcontext()


def run(args: argparse.Namespace) -> int:
    inputs = Inputs.among(vars(args))
    combiner = inputs.read_combiner(args.chains)
    implied = 1 if combiner is None else combiner.shape[1]
    chains = chain_count(implied if args.chains is None else args.chains)
    inputs = replace(inputs, training=inputs.without_files(), combiner=combiner)
    outputs = Outputs(args, matrix_files(args), chains, streams=inputs.most_rows())
    with outputs, _monitor(args) as window:
        radio = _open_radio(args, chains)
        settings = settings_from(args, Settings, radio.rate)
        if args.zmq is None:  # a device's own marks say what it was really tuned to
            settings = replace(settings, sample_rate=None, carrier=None)
        with Progress(args.samples, "S", "planning"):
            receiver = inputs.receiver(chains, settings, radio.rate, args.carrier)
            receiver.prepare()
        if receiver.seconds_at(settings.max_cfo) * (radio.rate or 0) > _TIGHT:
            advise(receiver.pace.crystal_advice(radio.rate, args.carrier))
        with (
            Progress(args.samples, "S") as progress,
            Reader(radio, args.samples) as reader,
            Stopping() as stopping,
        ):
            chunks = progress.following(_until_stopped(reader, receiver, args, stopping, window))
            try:
                for record in islice(stream_records(receiver, chunks, {}), args.frames):
                    outputs.write(record)
                    if window:
                        window.write(record)
            except KeyboardInterrupt:
                warn(f"the last {reader.received - receiver.settled} samples were not searched")
                raise
        reader.raise_error()
        if window and window.exit_code:
            raise OSError("the monitor's window has failed")
    outputs.advise(receiver.near_miss())
    return 0
