# SPDX-License-Identifier: GPL-3.0-or-later
"""Flags for the simulated link, made from its settings."""

import argparse
from collections.abc import Callable
from dataclasses import fields
from typing import Any

from ..sim.link.arrays import Antennas
from ..sim.link.settings import LinkSettings
from . import units


def antennas(text: str) -> Antennas:
    rows, _, columns = text.lower().rpartition("x")
    return (units.count(rows), units.count(columns)) if rows else units.count(columns)


def numbers(text: str) -> list[float]:
    return [float(part) for part in text.replace("/", ",").split(",")]


def switch(text: str) -> bool:
    return {"on": True, "off": False}[text]


_PARSERS: dict[Any, Callable[[str], Any]] = {
    int: units.count,
    float: float,
    bool: switch,
    "snr": float,
    "antennas": antennas,
    "list": numbers,
}
OPTIONS = {option.name: option for option in fields(LinkSettings)}


def parse_link_value(name: str, text: str) -> Any:
    return _PARSERS.get(OPTIONS[name].metadata["kind"], str)(text)


def add_link_arguments(parser: argparse.ArgumentParser, **defaults: Any) -> None:
    group = parser.add_argument_group("the link")
    for name, option in OPTIONS.items():
        kind, default = option.metadata["kind"], defaults.get(name, option.default)
        flags = ["--snr", "--snr-db"] if name == "snr_db" else ["--" + name.replace("_", "-")]
        text = option.metadata["help"] + (
            "" if default is None or kind is bool else f" ({default})"
        )
        how: dict[str, Any] = {"type": _PARSERS.get(kind, str), "metavar": "X"}
        if kind is bool:
            how = {"action": "store_true"}
        elif isinstance(kind, tuple):
            how = {"choices": kind}
        elif name in ("cfo", "max_cfo"):
            how["type"] = units.offset
            default = None if default is None else units.Relative(default)
        group.add_argument(*flags, dest=name, default=default, help=text, **how)


def link_options(args: argparse.Namespace, rate: float | None) -> dict[str, Any]:
    options = {name: getattr(args, name) for name in OPTIONS}
    for name in ("cfo", "max_cfo"):
        options[name] = options[name] and options[name].resolve(rate, "--" + name.replace("_", "-"))
    return options
