# SPDX-License-Identifier: GPL-3.0-or-later
"""The manual's examples run, its links lead somewhere, and it names the whole interface."""

import dataclasses
import re
import shlex
import subprocess
import sys

import pytest
from gnuradio import mmsync
from gnuradio.mmsync.dsp.flags import ADVICE
from gnuradio.mmsync.io.reports.records import ANNOTATED_FIELDS, FIELDS
from gnuradio.mmsync.sim.link.settings import LinkSettings
from support import COMMAND, ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW = (
    "studies.md",
    "command.md",
    "beams.md",
    "hybrid-link.md",
    "your-capture.md",
    "first-link.md",
    "channel.md",
    "ofdm.md",
)
# `./run test` is what runs this, and `./run companion` needs a person.
SHELL = (
    f'set -e; mmsync() {{ case $1 in test|companion) ;; *) {shlex.join(COMMAND)} "$@";; esac; }}\n'
)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(p, id=p.name, marks=[pytest.mark.slow] * (p.name in SLOW))
        for p in PAGES
        if re.search("```(sh|python)", p.read_text())
    ],
)
def test_examples_run(page, tmp_path):
    pytest.importorskip("sigmf")
    for language, code in re.findall(r"```(sh|python)\n(.*?)```", page.read_text(), re.S):
        script = SHELL + code.replace("./run ", "mmsync ")
        command = ["bash", "-c", script] if language == "sh" else [sys.executable, "-c", code]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, code + done.stderr
        assert not re.search("(?i)warning|no frame", done.stderr)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for file, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings
            ]


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("python.md", mmsync.__all__),
        ("blocks.md", set(dir(mmsync)) - {*mmsync.__all__, "__version__"}),
        ("reports.md", [*FIELDS, *ADVICE]),
        ("mmsync.sigmf-ext.md", ANNOTATED_FIELDS),
        ("simulator.md", [field.name for field in dataclasses.fields(LinkSettings)]),
    ],
)
def test_the_interface_is_documented(page, names):
    text = (ROOT / "docs" / page).read_text()
    assert [name for name in names if not re.search(rf"`{name}\b", text)] == []
