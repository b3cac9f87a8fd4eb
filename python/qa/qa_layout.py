# SPDX-License-Identifier: GPL-3.0-or-later
"""Imports point one way, and only the blocks know GNU Radio."""

import ast

from support import ROOT

PACKAGE = ROOT / "python/mmsync"
HEIGHT = {
    "cli": 5,
    "blocks": 4,
    "_scheduler": 4,
    "receiver": 3,
    "display": 3,
    "io": 2,
    "sim": 2,
    "dsp": 1,
}


def imported(path):
    """The top-level part of the package, or the outside package, that each import names."""
    folder = path.relative_to(PACKAGE).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (a.name.split(".")[0] for a in node.names if a.name != "io")
        elif isinstance(node, ast.ImportFrom):
            base = folder[: len(folder) - node.level + 1] if node.level else ()
            yield base[0] if base else (node.module or node.names[0].name).split(".")[0]


def test_imports_point_one_way():
    wrong = []
    for path in PACKAGE.glob("*/**/*.py"):
        layer = path.relative_to(PACKAGE).parts[0]
        for name in set(imported(path)) - {layer, "_scheduler" if layer == "blocks" else layer}:
            upwards = HEIGHT.get(name, 0) >= HEIGHT[layer]
            if upwards or (name in ("gnuradio", "pmt") and layer != "blocks"):
                wrong.append(f"{path.relative_to(PACKAGE)} imports {name}")
    assert wrong == []
