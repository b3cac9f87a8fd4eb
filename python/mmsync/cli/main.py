# SPDX-License-Identifier: GPL-3.0-or-later
"""The entry point: picks the command, and turns failures into messages and exit codes."""

import argparse
import errno
import logging
import os
import re
import signal
import sys
import warnings
from typing import Any, NoReturn

from .. import __version__
from ..dsp.notices import SyncWarning
from . import beams, calibrate, demo, design, estimate, inspect, receive, simulate, sweep, waveform
from .console import say

_COMMANDS = (demo, simulate, waveform, inspect, estimate, receive, beams, calibrate, sweep, design)
_BAD_PATH = (
    FileNotFoundError,
    FileExistsError,
    PermissionError,
    IsADirectoryError,
    NotADirectoryError,
)


class _WholeHelp(argparse.Action):
    def __call__(self, parser: Any, *_: Any, **__: Any) -> None:
        print(argparse.ArgumentParser.format_help(parser), end="")
        parser.exit()


class _Parser(argparse.ArgumentParser):
    _common: tuple[str, ...] = ()

    def __init__(self, **options: Any) -> None:
        # Abbreviations would break whenever a flag is added.
        super().__init__(allow_abbrev=False, **options)
        # So that "--snr -15:10:1" and "--cfo -2kHz" read as values.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def shorten_help(self, common: tuple[str, ...], example: str) -> None:
        """--help then shows only those flags, and --help-all every one."""
        self._common, self._example = common, example
        self.add_argument("--help-all", action=_WholeHelp, nargs=0, help="show every flag")

    def format_help(self) -> str:
        if not self._common:
            return super().format_help()
        short = argparse.ArgumentParser(
            self.prog,
            description=self.description,
            epilog=f"example:\n  {self._example}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            add_help=False,
        )
        for action in self._actions:
            if {*self._common, "--help-all"} & {
                *action.option_strings
            } or not action.option_strings:
                short._add_action(action)
        return short.format_help()

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see {self.prog} --help)\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="mmsync", description="A hybrid mmWave MIMO receiver.")
    parser.add_argument("--version", action="version", version=f"mmsync {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in _COMMANDS:
        name = module.__name__.rpartition(".")[2]
        names = {"sweep": ["study", "sweep"]}.get(name, [name])
        command = commands.add_parser(
            names[0], aliases=names[1:], help=module.__doc__, description=module.__doc__
        )
        module.add_arguments(command)
        if common := getattr(module, "COMMON_FLAGS", None):
            command.shorten_help(common, module.EXAMPLE)
        command.set_defaults(run=module.run)
    return parser


def _keep_standard_output() -> int:
    """GNU Radio and radio drivers log to descriptor 1, so results move to one of their own."""
    sys.stdout.flush()
    results = os.dup(1)
    os.dup2(2, 1)
    return results


def main(argv: list[str] | None = None) -> int:
    args = build_parser().parse_args(argv)
    args.stdout = _keep_standard_output()
    logging.getLogger("gnuradio.mmsync").addHandler(logging.NullHandler())  # errors are said below
    warnings.simplefilter("default", SyncWarning)
    warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        return int(args.run(args))
    except KeyboardInterrupt:
        say("interrupted")
        return 128 + signal.SIGINT
    except BrokenPipeError:
        return 128 + signal.SIGPIPE
    except (ValueError, ImportError) as error:
        say(str(error))
        return 2
    except OSError as error:
        say(f"{error.filename}: {error.strerror}" if error.filename else str(error))
        return 2 if isinstance(error, _BAD_PATH) or error.errno == errno.EROFS else 1
    except Exception as error:
        if os.environ.get("MMSYNC_TRACEBACK"):
            raise
        say(f"{type(error).__name__}: {error} (MMSYNC_TRACEBACK=1 shows where)")
        return 1
