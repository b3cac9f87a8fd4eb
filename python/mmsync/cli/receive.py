# SPDX-License-Identifier: GPL-3.0-or-later
"""Report frames live, from a Soapy or UHD device or from ZeroMQ."""

import argparse
import time
from collections.abc import Callable, Iterator
from typing import Any

from ..dsp.checks import chain_count
from ..io.radios import Chunk, SoapyReceiver, ZmqReceiver
from ..io.reports.records import Record
from ..receiver.recordings import Inputs
from . import units
from .console import Progress, say
from .flowgraph import synchronise
from .outputs import Outputs
from .receiver_options import add_receiver_arguments, matrix_files, receiver_settings

_PATIENCE = 5.0  # seconds without a sample before a hint


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_mutually_exclusive_group(required=True).add_argument
    add("--device", metavar="ARGS", help="Soapy's if they hold driver=, otherwise UHD's")
    add("--zmq", metavar="ADDRESS", help="a ZMQ sink whose vector length is the chain count")
    add = parser.add_argument
    add("--zmq-socket", choices=("sub", "pull"), default="sub", help="pull reads a PUSH sink (sub)")
    add("--gain", type=float, metavar="DB", help="the device's receive gain")
    add("--samples", type=units.count, metavar="N", help="stop after so many samples")
    add("--frames", type=units.count, metavar="N", help="stop after so many frames")
    add("--duration", type=float, metavar="SECONDS", help="stop after so long")
    add_receiver_arguments(parser)


class _Limit:
    """Ends a stream in good order, so that the frames in its last samples are reported."""

    def __init__(self, chunks: Callable[[int], Iterator[Chunk]], samples: int | None) -> None:
        self._chunks, self._left = chunks, 2**63 if samples is None else samples
        self.stopped = False

    def chunks(self, size: int) -> Iterator[Chunk]:
        for samples, marks in self._chunks(size):
            yield samples[:, : self._left], marks
            self._left -= samples.shape[1]
            if self._left <= 0 or self.stopped:
                return


def _uhd_source(args: argparse.Namespace, chains: int) -> tuple[Any, float]:
    from gnuradio import blocks, gr, uhd

    from ..blocks.base import complex_ports

    try:
        usrp = uhd.usrp_source(
            args.device, uhd.stream_args(cpu_format="fc32", channels=list(range(chains)))
        )
        if args.sample_rate:
            usrp.set_samp_rate(args.sample_rate)
        for channel in range(chains):
            if args.carrier:
                usrp.set_center_freq(args.carrier, channel)
            if args.gain is not None:
                usrp.set_gain(args.gain, channel)
        if usrp.get_num_mboards() > 1:
            usrp.set_time_unknown_pps(uhd.time_spec(0))
    except (RuntimeError, LookupError) as error:
        raise ValueError(f"the UHD device {args.device!r} failed: {error}") from None
    ports = complex_ports(chains, chains).gr_io_signature()
    source = gr.hier_block2("usrp", gr.io_signature(0, 0, 0), ports)
    for chain in range(chains):
        limit = [] if args.samples is None else [blocks.head(gr.sizeof_gr_complex, args.samples)]
        source.connect((usrp, chain), *limit, (source, chain))
    source.usrp = usrp
    return source, usrp.get_samp_rate()


def run(args: argparse.Namespace) -> int:
    from ..blocks.sources import ChunkSource
    from ..blocks.synchronizer import synchronizer as make
    from ..blocks.tags import parse_zmq_tags

    inputs = Inputs.among(vars(args))
    training, combiner = inputs.read_training(), inputs.read_combiner(args.chains)
    implied = 1 if combiner is None else combiner.shape[1]
    chains = chain_count(implied if args.chains is None else args.chains)
    limit = None
    if args.zmq is not None:
        rate = args.sample_rate
        limit = _Limit(
            ZmqReceiver(args.zmq, chains, args.zmq_socket == "pull", parse_zmq_tags).chunks,
            args.samples,
        )
    elif "driver=" in args.device.replace(" ", ""):
        soapy = SoapyReceiver(args.device, chains, args.sample_rate, args.carrier, args.gain)
        rate, limit = soapy.rate, _Limit(soapy.chunks, args.samples)
    else:
        source, rate = _uhd_source(args, chains)
    if limit:
        source = ChunkSource("radio_source", chains, limit.chunks)
    # A device's own tags say what it was really tuned to.
    clock = {} if args.zmq is not None else {"sample_rate": None, "carrier": None}
    settings = vars(receiver_settings(args, rate)) | clock
    synchronizer = make(training, chains, combiner=combiner, **settings)

    with (
        Outputs(args, matrix_files(args), chains) as outputs,
        Progress(args.samples, "S") as progress,
    ):
        began, hinted = time.monotonic(), False

        def deliver(record: Record) -> None:
            if outputs.frames != args.frames:
                outputs.write(record)

        def poll() -> bool:
            nonlocal hinted
            elapsed, received = time.monotonic() - began, synchronizer.nitems_read(0)
            progress.show(received)
            if not received and elapsed > _PATIENCE and not hinted:
                hinted = True
                say(
                    "no samples yet"
                    + (
                        ": is the sender up? A PUSH sink needs --zmq-socket pull"
                        if args.zmq
                        else ""
                    )
                )
            expired = args.duration is not None and elapsed >= args.duration
            if limit:
                limit.stopped = expired
            return outputs.frames == args.frames or (expired and not limit)

        synchronise(source, synchronizer, deliver, poll)
    outputs.advise()
    return 0
