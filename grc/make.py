# SPDX-License-Identifier: GPL-3.0-or-later
"""./run python grc/make.py: writes each declared option into the blocks' definitions.

It makes an option's parameter, its check, its argument and its line of the documentation. A
parameter that is there already keeps its label, its place and the spelling of its default, which
saved flowgraphs rely on. All else in the files is written by hand, but comments are not kept.
No parameter may be called `buffer`, which Companion's templates reserve.
"""

import inspect
import re
import textwrap
from pathlib import Path
from typing import Any

import yaml
from gnuradio import mmsync
from gnuradio.mmsync.dsp.options import Option, Options
from gnuradio.mmsync.dsp.settings import ModelSettings, SearchSettings
from gnuradio.mmsync.receiver.settings import InputSettings, Settings, SweepSettings
from gnuradio.mmsync.sim.link.settings import LinkSettings

BLOCKS: dict[str, type[Options]] = {
    "synchronizer": Settings,
    "whitener": InputSettings,
    "training_correlator": SearchSettings,
    "cfo_estimator": ModelSettings,
    "parameter_tagger": Settings,
    "beam_trainer": SweepSettings,
    "mimo_source": LinkSettings,
}
_NUMBERS = {int: "int", float: "real"}
_WORTH_SHOWING = 1e9  # a limit beyond it is left to the block

Definition = dict[str, Any]


def _new_parameter(name: str, option: Option) -> Definition:
    dtype = "bool" if option.kind is bool else "enum" if isinstance(option.kind, tuple) else "raw"
    if isinstance(option.default, int | float):
        dtype = _NUMBERS.get(option.kind, dtype)
    label = name.replace("_", " ").capitalize() + f" ({option.unit})" * bool(option.unit)
    default = repr(option.default)
    return {"id": name, "label": label, "dtype": dtype, "default": default, "hide": "part"}


def _check(name: str, option: Option, others: list[str]) -> str:
    low = f"{option.low:.12g} <= " * (option.low > -_WORTH_SHOWING)
    high = f" <= {option.high:.12g}" * (option.high < _WORTH_SHOWING)
    within = low + name + high
    cases = [f"{name} == {each}" for each in others] + [
        f"callable({name})"
    ] * option.may_be_function
    return "${ " + " or ".join([*cases, within]) + " }"


def _add(definition: Definition, name: str, option: Option, is_required: bool) -> None:
    parameters = definition["parameters"]
    if name not in (each["id"] for each in parameters):
        parameters.append(_new_parameter(name, option))
    (parameter,) = (each for each in parameters if each["id"] == name)
    value, text = "${" + name + "}", option.help
    if isinstance(option.kind, tuple):
        labels = dict(
            zip(parameter.get("options", ()), parameter.get("option_labels", ()), strict=False)
        )
        choices = dict.fromkeys([option.default, *option.kind])
        parameter["options"] = list(map(repr, choices))
        parameter["option_labels"] = [labels.get(repr(each), str(each)) for each in choices]
    elif option.kind in _NUMBERS:
        others = [] if is_required or isinstance(option.default, int | float) else [option.default]
        if others and parameter["default"] != repr(option.default):  # a number stands for it
            unset = parameter["default"]
            value = f"{option.default!r} if ({value}) == {unset} else ({value})"
            text += f"; {unset} is auto" if option.default else f"; {unset} leaves it unset"
            allowed = [unset]
        else:
            allowed = list(map(repr, others))
        if parameter["dtype"] == "raw":
            allowed += map(repr, option.words)
            text += "".join(f"; or {word!r}" for word in option.words)
            text += "; or a function of the header" * option.may_be_function
        own = [each for each in definition["asserts"] if _names_in(each, parameters) == {name}]
        definition["asserts"] = [each for each in definition["asserts"] if each not in own]
        definition["asserts"].append(_check(name, option, allowed))

    templates, line = definition["templates"], f"    {name}={value},\n"
    make, found = re.subn(rf"(?m)^    {name}=.*\n", lambda _: line, templates["make"])
    templates["make"] = make if found else re.sub(r"(?m)^(% endif|\))", rf"{line}\1", make, count=1)
    entry = textwrap.fill(f"{parameter['label']}: {text}.", 96, subsequent_indent=" " * 4)
    pattern = rf"(?m)^{re.escape(parameter['label'])}: .*(\n    .*)*"
    page, found = re.subn(pattern, lambda _: entry, definition["documentation"])
    definition["documentation"] = page if found else f"{page}\n{entry}"


def _names_in(check: str, parameters: list[Definition]) -> set[str]:
    return set(re.findall(r"\w+", check)) & {each["id"] for each in parameters}


class _Dumper(yaml.SafeDumper):
    def represent_str(self, text: str) -> yaml.ScalarNode:
        return self.represent_scalar("tag:yaml.org,2002:str", text, "|" if "\n" in text else None)

    def represent_list(self, items: Any) -> yaml.SequenceNode:
        is_short = all(isinstance(each, str) and "$" not in each for each in items)
        return self.represent_sequence("tag:yaml.org,2002:seq", items, is_short)


_Dumper.add_representer(str, _Dumper.represent_str)
_Dumper.add_representer(list, _Dumper.represent_list)


def path_of(block: str) -> Path:
    return Path(__file__).with_name(f"mmsync_{block}.block.yml")


def made(block: str, text: str, options: dict[str, Option]) -> str:
    """The block's file, from its present text."""
    definition, keywords = (
        yaml.safe_load(text),
        inspect.signature(getattr(mmsync, block)).parameters,
    )
    for name, option in options.items():
        is_plain = isinstance(option.kind, tuple | type)  # the others are their owners' to check
        if is_plain and (name in keywords or "options" in keywords):
            is_required = name in keywords and keywords[name].default is inspect.Parameter.empty
            _add(definition, name, option, is_required)
    header = (
        "# SPDX-License-Identifier: GPL-3.0-or-later\n# make.py keeps the options up to date.\n"
    )
    return header + yaml.dump(definition, Dumper=_Dumper, sort_keys=False, width=200)


if __name__ == "__main__":
    for block, settings in BLOCKS.items():
        path_of(block).write_text(made(block, path_of(block).read_text(), settings.declared()))
