# SPDX-License-Identifier: GPL-3.0-or-later
"""What a release promises, read off the installed package, and the files that it writes.

`./run python python/qa/release/promises.py COMMIT` stores it for a new release. A release's folder
holds only what earlier ones do not: the tests hold the package to all of them.
"""

import argparse
import dataclasses
import inspect
import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pmt
import yaml
from gnuradio import blocks, gr, mmsync
from gnuradio.mmsync.blocks.stream import StreamBlock
from gnuradio.mmsync.cli.main import build_parser

HERE = Path(__file__).resolve().parent
BLOCKS = sorted(set(dir(mmsync)) - {*mmsync.__all__, "__version__"})
STREAM_HOOKS = ("_reset", "_prepare", "_advance", "_render", "_notes", "_tag")
TRAININGS = ("qpsk", "qpsk:33:7,sps=2", "zc:63:25", "mseq", "golay", "80211a", "lte-pss", "nr-pss")
REPORT_ENDINGS = ("jsonl", "csv", "npz", "mat", "sigmf-meta")
LINKS = {
    "plain": {},
    "beams": {"beams": "quantised", "baseband": "svd", "rx_antennas": (4, 8), "beam_overlap": 0.5},
    "echoes": {"delay_spread": 1, "delay": 0.3, "sps": 2, "clock_ppm": 50, "fading": True},
    "faults": {
        "phase_noise": 0.01,
        "dc_offset_db": 3,
        "interferer_db": 6,
        "chain_noise_db": [0, 1, 2, 3],
        "gap_jitter": 9,
    },
}


def _parameters(function):
    return [
        [p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
        if p.name != "self"
    ]


def signatures():
    found = {"StreamBlock": _parameters(StreamBlock.__init__)}
    found |= {f"StreamBlock.{h}": _parameters(getattr(StreamBlock, h)) for h in STREAM_HOOKS}
    for name in (*mmsync.__all__, *BLOCKS):
        item = getattr(mmsync, name)
        if name == "SyncWarning":
            continue
        found[name] = _parameters(item)
        for method, function in inspect.getmembers(item, inspect.isfunction):
            if function.__module__.startswith(mmsync.__name__) and not method.startswith("_"):
                found[f"{name}.{method}"] = _parameters(function)
    found["Link(**options)"] = _parameters(type(mmsync.Link().settings))
    return {name: value for name, value in found.items() if not name.endswith(_SCHEDULERS_OWN)}


_SCHEDULERS_OWN = (".start", ".stop", ".forecast", ".general_work", ".to_basic_block")


def attributes():
    link = mmsync.simulate(1)
    objects = {
        "Link": mmsync.Link(),
        "Simulation": link,
        "Truth": link.truth[0],
        "mimo_source": mmsync.mimo_source(),
        "synchronizer": mmsync.synchronizer("qpsk", 1),
    }
    return {
        name: sorted(key for key in vars(item) if not key.startswith("_"))
        for name, item in objects.items()
    }


def flags():
    """Each flag's default, choices, and whether it takes a value."""
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    found = {}
    for command, parser in commands.choices.items():
        for action in parser._actions:
            default = action.default
            if isinstance(default, str) and action.type:
                default = action.type(default)
            for flag in action.option_strings or [action.dest]:
                found[f"{command} {flag}"] = {
                    "default": getattr(default, "value", default),
                    "required": action.required,
                    "nargs": action.nargs,
                    "choices": list(action.choices or ()),
                }
    return found


def companion():
    found = {}
    for path in sorted((HERE.parents[2] / "grc").glob("*.yml")):
        block = yaml.safe_load(path.read_text())
        for parameter in block["parameters"]:
            found[f"{block['id']} {parameter['id']}"] = {
                "default": str(parameter.get("default")),
                "options": parameter.get("options", []),
            }
        for side in ("inputs", "outputs"):
            ports = [port.get("id", "stream") for port in block.get(side, [])]
            found[f"{block['id']} {side}"] = {"default": None, "options": ports}
    return found


def tags_and_fields():
    """The public tag keys after each block, and the PMT type of each message field."""
    source = mmsync.mimo_source(frames=2, chains=1, sample_rate=1e6, carrier=1e9)
    t = source.training
    chain = [
        source,
        mmsync.whitener(source.combiner),
        mmsync.training_correlator(t, 1),
        mmsync.cfo_estimator(t, 1),
        mmsync.parameter_tagger(t, 1),
        mmsync.corrector(1, combine=True),
    ]
    top, one = gr.top_block(), mmsync.synchronizer(t, 1)
    top.connect(*chain)
    top.connect(source, one)
    sinks = {type(block).__name__: blocks.vector_sink_c() for block in (*chain, one)}
    for block, sink in zip((*chain, one), sinks.values(), strict=True):
        top.connect(block, sink)
    ports = {"truth": source, "estimates": one}
    stores = {port: blocks.message_debug() for port in ports}
    for port, block in ports.items():
        top.msg_connect(block, port, stores[port], "store")
    top.run()
    found = {
        name: sorted({str(tag.key) for tag in sink.tags() if not str(tag.key).startswith("mmsync")})
        for name, sink in sinks.items()
    }
    for port, store in stores.items():
        message = pmt.to_python(store.get_message(0))
        found[port] = sorted(f"{name}: {type(value).__name__}" for name, value in message.items())
    return found


def interface():
    parts = (signatures, attributes, flags, companion, tags_and_fields)
    return json.loads(json.dumps({part.__name__: part() for part in parts}))


def numbers():
    """Named trainings, the seeded simulator's samples, and the paper's estimates of them."""
    found = {spec: mmsync.make_training(spec) for spec in TRAININGS}
    for name, options in LINKS.items():
        link = mmsync.simulate(2, payload=8, gap=24, seed=5, **options)
        found[f"{name} samples"], found[f"{name} combiner"] = link.samples, link.combiner
        for field in dataclasses.fields(link.truth[1]):
            found[f"{name} true {field.name}"] = np.asarray(getattr(link.truth[1], field.name))
    link = mmsync.simulate(6, snr_db=3, beam_overlap=0.7, seed=6)
    frames = np.stack([link.samples[:, t.start : t.start + 64] for t in link.truth])
    for name, method in (("ml", {}), ("parabolic", {"method": "parabolic", "pad": 1})):
        estimate = mmsync.estimate(frames, link.training, combiner=link.combiner, **method)
        found |= {f"{name} {field}": value for field, value in vars(estimate).items()}
    for function in (mmsync.correct, mmsync.combine):
        found[function.__name__] = function(frames, estimate, combiner=link.combiner)[0]
    found |= {f"bound {k}": v for k, v in vars(mmsync.crlb([0.3, 1], 0.5, "qpsk")).items()}
    found |= {f"detected {k}": v for k, v in vars(mmsync.detect(link.samples, "qpsk")).items()}
    public = {name: np.asarray(value) for name, value in found.items() if " _" not in name}
    return {name: value for name, value in public.items() if value.dtype != object}


def saved_arrays():
    """One with its antennas' errors, and one that is known only by its responses."""
    ideal, azimuth = mmsync.Array("ula:4"), np.radians(np.arange(-60, 61, 10))
    combiners = mmsync.make_codebooks(ideal, frames=32)[0]
    heard = np.array([1, 0.9j, 1.1, -0.8]) * ideal.steering(0.0)
    return {
        "array": mmsync.calibrate_array(
            combiners[..., 0].conj() @ heard[:, None], rx=ideal, combiners=combiners
        ),
        "measured-array": mmsync.Array.measured(azimuth, ideal.steering(azimuth).T),
    }


def _run(*words, cwd):
    subprocess.run([sys.executable, "-m", "gnuradio.mmsync", *words], cwd=cwd, check=True)


def write_files(folder, run=_run):
    """Runs the commands that write each kind of file that users keep, as NAME-1."""
    arrays = "--rx-array ula:4 --tx-array ula:4 --period 512 --start 256"
    beams = "--combiners sweep-combiners.npy --precoders sweep-precoders.npy"
    report, sweep_report = (
        " ".join(f"--output {name}-1.{ending}" for ending in REPORT_ENDINGS)
        for name in ("report", "beams")
    )
    commands = (
        "simulate link --frames 2 --chains 2 --delay 0.3 --snr 20",
        f"estimate link --training qpsk --payload 192 {report} --summary summary-1.json "
        "--symbols symbols-1.npy",
        "simulate sweep --sweep 16 --chains 2 --rx-antennas 4 --tx-antennas 4 --clusters 2 "
        "--rays 1",
        f"beams sweep --training qpsk {arrays} {beams} {sweep_report} --phase-bits 2 "
        "--weights weights-1.csv",
        "simulate splitter --chains 2 --gap 0 --cfo 0 --chain-delay 0,3 --snr 30",
        "calibrate splitter --output calibration-1.json",
    )
    for command in commands:
        run(*command.split(), cwd=folder)


def store_files(folder):
    """Those files, saved arrays, and the flowgraphs."""
    with tempfile.TemporaryDirectory() as scratch:
        write_files(scratch)
        for file in Path(scratch).glob("*-1.*"):
            shutil.copy(file, folder)
    for name, array in saved_arrays().items():
        mmsync.write_array(array, folder / f"{name}-1.npz", carrier=28e9)
    (folder / "examples").mkdir(exist_ok=True)
    for file in (HERE.parents[2] / "examples").glob("*.grc"):
        if all(old.read_bytes() != file.read_bytes() for old in HERE.glob(f"*/*/{file.name}")):
            shutil.copy(file, folder / "examples")


def store_promises(folder):
    now, values = interface(), numbers()
    for other in set(HERE.glob("*/interface.json")) - {folder / "interface.json"}:
        for part, old in json.loads(other.read_text()).items():
            now[part] = {key: value for key, value in now[part].items() if value != old.get(key)}
        for name, old in np.load(other.with_name("numbers.npz")).items():
            if name in values and old.dtype.kind in "fc":
                np.testing.assert_allclose(values.pop(name), old, rtol=1e-4, atol=2e-5)
    sections = (
        f'"{name}": {{\n'
        + ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in part.items())
        + "\n}"
        for name, part in now.items()
    )
    (folder / "interface.json").write_text("{\n" + ",\n".join(sections) + "\n}\n")
    np.savez_compressed(folder / "numbers.npz", **values)


if __name__ == "__main__":
    (folder := HERE / sys.argv[1]).mkdir(exist_ok=True)
    store_promises(folder)
    store_files(folder)
