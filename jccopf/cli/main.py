"""Parse the command line, run one command, and turn its outcome into an exit status."""

from __future__ import annotations

import argparse
import gc
import importlib
import logging
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from jccopf import __version__
from jccopf.cli.output import BAD_INPUT, NOT_SOLVED, spell_what_streams_cannot_encode
from jccopf.errors import JccopfError, JccopfWarning, NotSolvedError

# Each is a module here with `configure(parser)` and `run(arguments) -> exit status`. It imports its stage inside `run`.
COMMANDS = {
    "demo": "run the whole job on a small built-in case",
    "solve": "learn the errors and dispatch a case",
    "check": "read and validate a case, and say what it holds",
    "fit": "learn an error model from a history",
    "predict": "write the mixture that a model gives for some forecasts",
    "backtest": "count how often unseen errors exceeded a model's quantiles",
    "evaluate": "count how often a dispatch breaks each limit",
    "roll": "dispatch a rolling horizon",
    "compare": "set policies side by side, on real cost and lost load",
    "sweep": "run many cases and settings, here or on a Dask cluster",
    "import": "make a case from other tools' files",
    "generate": "make a seeded case of any size",
    "commit": "choose which units run",
    "report": "write one HTML page about a result, a rolling run or a comparison",
}
_MODULES = {"import": "import_case"}
_INTERRUPTED = 130
_OUT_OF_MEMORY = "the memory ran out. Use fewer periods (`jccopf roll` takes a long series in windows), or more memory."


def build_parser(chosen: Sequence[str] = tuple(COMMANDS)) -> argparse.ArgumentParser:
    """The parser, with the options of the chosen commands."""
    parser = argparse.ArgumentParser(
        prog="jccopf",
        description="Schedule a power grid and a gas network together, so that each limit holds with a chosen "
        "probability under uncertain wind.",
        epilog="Exit status: 0 done; 2 bad input or usage; 3 not solved.",
    )
    parser.add_argument("--version", action="version", version=f"jccopf {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, purpose in COMMANDS.items():
        # An abbreviated flag would stop working once a later release adds one that starts alike.
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        if name in chosen:
            module = importlib.import_module(f"jccopf.cli.{_MODULES.get(name, name)}")
            module.configure(command)
            command.add_argument("--json", action="store_true", help="print the summary as JSON")
            command.add_argument("--quiet", action="store_true", help="show no progress")
            command.set_defaults(run=module.run)
    return parser


@contextmanager
def _messages_on_stderr(quiet: bool) -> Iterator[None]:
    logger = logging.getLogger("jccopf")
    handler = logging.StreamHandler(sys.stderr)
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.WARNING if quiet else logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", JccopfWarning)
            warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def main(argv: Sequence[str] | None = None) -> int:
    words = sys.argv[1:] if argv is None else [str(word) for word in argv]
    arguments = build_parser(words[:1]).parse_args(words)
    try:
        with _messages_on_stderr(arguments.quiet):
            return arguments.run(arguments)
    except JccopfError as error:
        print(f"error: {error}", file=sys.stderr)
        return NOT_SOLVED if isinstance(error, NotSolvedError) else BAD_INPUT
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        print(f"error: {place}{error.strerror or error}", file=sys.stderr)
        return BAD_INPUT
    except MemoryError:
        print(f"error: {_OUT_OF_MEMORY}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return _INTERRUPTED


def run() -> None:
    spell_what_streams_cannot_encode()
    status = main()
    # On its way out, Python would search all the objects of JAX and pandas for cycles, several times over.
    gc.freeze()
    raise SystemExit(status)
