# SPDX-License-Identifier: GPL-3.0-or-later
"""The public signatures, flags and Companion files are held to the options' declarations."""

import ast
import inspect
import re
import runpy

import pytest
import yaml
from gnuradio import mmsync
from gnuradio.mmsync.cli.main import build_parser
from gnuradio.mmsync.dsp.settings import ModelSettings, SearchSettings
from gnuradio.mmsync.receiver.settings import ClockSettings, Settings
from support import ROOT

DECLARED = Settings.declared()
OFFERED = {
    "detect": {*SearchSettings.declared()},
    "training_correlator": {*SearchSettings.declared(), "sample_rate"},
    "estimate": {*ModelSettings.declared()},
    "cfo_estimator": {*ModelSettings.declared(), "sample_rate"} - {"subcarriers"},
    # It takes the CFO from a tag, so how that is found is not its business.
    "parameter_tagger": {*ModelSettings.declared(), *ClockSettings.declared()} - {"method", "pad"},
    "synchronizer": {*DECLARED},
}
PAPERS_MODEL = {"taps": 1, "noise": "common", "phase_noise": 0}


@pytest.mark.parametrize("name", OFFERED)
def test_signatures(name):
    parameters = inspect.signature(getattr(mmsync, name)).parameters
    defaults = {key: p.default for key, p in parameters.items() if key in DECLARED}
    wanted = {key: DECLARED[key].default for key in OFFERED[name]}
    assert defaults == wanted | (PAPERS_MODEL if name == "estimate" else {})


@pytest.mark.parametrize("name", [name for name in OFFERED if name not in mmsync.__all__])
def test_companions_defaults_make_the_declared_ones(name):
    definition = yaml.safe_load((ROOT / f"grc/mmsync_{name}.block.yml").read_text())
    call = definition["templates"]["make"].partition("%>\\\n")[2].replace("${typed}", "'qpsk'")
    for parameter in definition["parameters"]:
        as_code = repr if parameter["dtype"] in ("string", "file_open") else str
        call = call.replace("${" + parameter["id"] + "}", as_code(parameter["default"]))
    made = {k.arg: eval(ast.unparse(k.value)) for k in ast.parse(call).body[0].value.keywords}
    assert {key: made[key] for key in OFFERED[name]} == {
        key: DECLARED[key].default for key in OFFERED[name]
    }


MAKE = runpy.run_path(str(ROOT / "grc/make.py"))


@pytest.mark.parametrize("block", MAKE["BLOCKS"])
def test_companions_files_are_made_from_the_declarations(block):
    text = MAKE["path_of"](block).read_text()
    assert MAKE["made"](block, text, MAKE["BLOCKS"][block].declared()) == text, "run grc/make.py"


def test_an_option_that_a_file_lacks_is_added_whole():
    definition = yaml.safe_load(MAKE["path_of"]("cfo_estimator").read_text())
    definition["parameters"] = [each for each in definition["parameters"] if each["id"] != "pad"]
    definition["asserts"].remove("${ 1 <= pad }")
    text = re.sub(r" +(pad=|FFT padding).*\n", "", yaml.dump(definition, Dumper=MAKE["_Dumper"]))
    made = yaml.safe_load(MAKE["made"]("cfo_estimator", text, {"pad": DECLARED["pad"]}))
    assert made["parameters"][-1]["default"] == "2"
    assert "${ 1 <= pad }" in made["asserts"]
    assert made["templates"]["make"].endswith("pad=${pad},\n)")
    assert made["documentation"].endswith(f"Pad: {DECLARED['pad'].help}.")


@pytest.mark.parametrize("command", [["estimate", "x"], ["receive", "--zmq", "x"]])
def test_flags(command):
    args = build_parser().parse_args([*command, "--training", "t"])
    assert Settings.among(vars(args)) == Settings()


@pytest.mark.parametrize("name", DECLARED)
def test_a_bad_value_is_refused_by_name(name):
    with pytest.raises(ValueError, match=name):
        Settings(**{name: "nonsense"})
