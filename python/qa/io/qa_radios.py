# SPDX-License-Identifier: GPL-3.0-or-later
"""Stand-ins that have the habits of the drivers' sources. Nothing here looks for a real radio."""

import sys
import threading
from types import SimpleNamespace

import pytest
from gnuradio import uhd
from gnuradio.mmsync.blocks.usrp import UsrpRadio
from gnuradio.mmsync.dsp.notices import collecting
from gnuradio.mmsync.io.clock import NO_TIME
from gnuradio.mmsync.io.radios import radio, soapy
from gnuradio.mmsync.io.radios.radio import Reader, Tuning

TIMEOUT, OVERFLOW, NOT_SUPPORTED = -1, -4, -5
END_BURST, HAS_TIME = 2, 4


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(radio, "_LOCK_TIME", 0.1)
    monkeypatch.setattr(soapy, "_QUIET_END", 0.01)


class Device:
    """`reads` are the (count or error, flags, microseconds) that it gives; then it times out."""

    def __init__(self, reads, start="any", locked="true"):
        self.reads, self.start, self.locked = list(reads), start, locked
        self.calls, self.emptied = [], threading.Event()

    def __getattr__(self, name):
        answers = {
            "getSampleRate": 1e6,
            "getHardwareTime": 10**9,
            "listClockSources": ("internal", "external"),
            "listTimeSources": ("external",),
            "listSensors": ("ref_locked",),
            "readSensor": self.locked,
        }
        return lambda *values: self.calls.append((name, *values)) or answers.get(name, 2)

    def activateStream(self, stream, flags=0, time_ns=0):
        if self.start == "timed" and not (flags & HAS_TIME and time_ns > 10**9):
            raise RuntimeError("stream now on multiple channels will fail to time align")
        return NOT_SUPPORTED if self.start == "untimed" and flags else 0

    def readStream(self, stream, buffers, room, timeoutUs):
        if not self.reads:
            self.emptied.set()
        count, flags, microseconds = self.reads.pop(0) if self.reads else (TIMEOUT, 0, 0)
        return SimpleNamespace(ret=count, flags=flags, timeNs=1000 * microseconds)


@pytest.fixture
def open_soapy(monkeypatch):
    def make(device, chains=1, **tuning):
        constants = {"RX": 1, "CF32": "CF32", "TIMEOUT": TIMEOUT, "OVERFLOW": OVERFLOW}
        constants |= {"HAS_TIME": HAS_TIME, "END_BURST": END_BURST}
        module = {f"SOAPY_SDR_{name}": value for name, value in constants.items()}
        module |= {"Device": lambda args: device, "errToStr": str}
        monkeypatch.setitem(sys.modules, "SoapySDR", SimpleNamespace(**module))
        return soapy.SoapyRadio("driver=uhd", chains, Tuning(**tuning))

    return make


def drain(source):
    with collecting() as notices:
        chunks = list(source.chunks(1000))
    marks = [(m.sample, m.time, m.lost) for _, some in chunks for m in some if m.time or m.lost]
    return sum(samples.shape[1] for samples, _ in chunks), marks, " ".join(notices)


@pytest.mark.parametrize("start", ["timed", "untimed"])
def test_several_chains_start_and_end_burst_ends_only_a_stream_that_stays_silent(open_soapy, start):
    last = HAS_TIME | END_BURST
    reads = [(100, last, 0), (OVERFLOW, 0, 0), (TIMEOUT, 0, 0), (100, last, 2_000_000)]
    count, marks, notices = drain(open_soapy(Device(reads, start), 2))
    assert (count, marks) == (200, [(0, (0, 0.0), 0), (100, (2, 0.0), 0)])
    assert "overflowed" in notices
    assert "timestamps" not in notices


def test_a_driver_without_timestamps(open_soapy):
    count, marks, notices = drain(
        open_soapy(Device([(9, 0, 0), (OVERFLOW, 0, 0), (9, END_BURST, 0)]))
    )
    assert (count, marks) == (18, [(9, None, -1)])
    assert "no timestamps" in notices


@pytest.mark.filterwarnings("ignore:the radio overflowed")
def test_the_radio_is_read_on_while_the_receiver_is_busy(open_soapy):
    device = Device([(OVERFLOW, 0, 0), *((100, HAS_TIME, 100 * k) for k in range(500))])
    with Reader(open_soapy(device)) as reader:
        assert device.emptied.wait(30)
        reader.stop()
        assert sum(samples.shape[1] for samples, _ in reader) == 50_000
    assert device.calls[-1][0] == "closeStream"


def test_soapys_references(open_soapy):
    device = Device([])
    open_soapy(device, clock_source="external", time_source="external")
    wanted = [("setClockSource", "external"), ("setTimeSource", "external")]
    assert [c for c in device.calls if c[0][:3] == "set"] == [
        *wanted,
        ("setHardwareTime", 0, "UNKNOWN_PPS"),
    ]
    with pytest.raises(ValueError, match="does not lock"):
        open_soapy(Device([], locked="false"), clock_source="external")
    with pytest.raises(ValueError, match="offers internal, external"):
        open_soapy(Device([]), clock_source="gpsdo")


class Usrp:
    def __init__(self, boards, locked):
        self.clock, self.time, self.locked = ["internal"] * boards, ["internal"] * boards, locked
        self.synchronised_to = None

    def get_num_mboards(self):
        return len(self.clock)

    def set_clock_source(self, source, board):
        self.clock[board] = source

    def set_time_source(self, source, board):
        self.time[board] = source

    def get_clock_source(self, board):
        return self.clock[board]

    def get_mboard_sensor_names(self, board):
        return ["ref_locked", "mimo_locked"]

    def get_mboard_sensor(self, name, board):
        return SimpleNamespace(to_bool=lambda: (name, board) in self.locked)

    def set_time_unknown_pps(self, time):
        self.synchronised_to = list(self.time)

    def get_samp_rate(self):
        return 1e6


def test_usrps_share_their_references(monkeypatch):
    assert {name for name in vars(Usrp) if name[0] != "_"} <= set(dir(uhd.usrp_source))

    def opened(usrp, **tuning):
        monkeypatch.setattr(uhd, "usrp_source", lambda *_: usrp)
        UsrpRadio("addr0=a,addr1=b", 2, Tuning(**tuning))
        return usrp.clock, usrp.synchronised_to

    both = [("ref_locked", 0), ("ref_locked", 1)]
    assert opened(Usrp(1, [])) == (["internal"], None)
    assert opened(Usrp(2, both)) == (["external"] * 2, ["external"] * 2)
    cabled = {"clock_source": "internal,mimo", "time_source": "internal,mimo"}
    assert opened(Usrp(2, [("mimo_locked", 1)]), **cabled) == (["internal", "mimo"],) * 2
    with pytest.raises(ValueError, match=r"board 1 .* does not lock"):
        opened(Usrp(2, both[:1]))


@pytest.mark.parametrize(
    "stamps",
    [[0, 0, 0, 0], [0, 100, 400, 500], [0, 103, 206, 309], [0, 100, 190, 300]],
    ids=["stuck", "counts bytes", "another rate", "the host's clock"],
)
def test_false_timestamps_cost_the_time_and_no_frame(open_soapy, stamps):
    reads = [(100, HAS_TIME | END_BURST, stamp) for stamp in stamps]
    _, marks, notices = drain(open_soapy(Device(reads)))
    assert [(time, lost) for _, time, lost in marks] == [((0, 0.0), 0), (NO_TIME, 0)]
    assert notices.count("`time` is left out") == 1


def test_two_losses_in_a_row_are_no_false_clock(open_soapy):
    reads = [(100, HAS_TIME | END_BURST, stamp) for stamp in (0, 100, 200, 400, 600, 700)]
    _, marks, notices = drain(open_soapy(Device(reads)))
    assert ([sample for sample, *_ in marks], notices) == ([0, 300, 400], "")


def test_a_sound_clock_shows_a_loss_that_the_driver_does_not_report(open_soapy):
    reads = [(100, HAS_TIME | END_BURST, stamp) for stamp in (0, 100, 200, 10**6)]
    assert drain(open_soapy(Device(reads)))[1:] == ([(0, (0, 0.0), 0), (300, (1, 0.0), 0)], "")
