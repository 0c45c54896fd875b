"""The command's options."""

import argparse
import io
from collections.abc import Sequence
from contextlib import ExitStack, redirect_stderr, redirect_stdout, suppress
from functools import partial
from pathlib import Path
from typing import Any

from dolfinx_equilibrated import __version__
from dolfinx_equilibrated.cli.examples import EXAMPLES
from dolfinx_equilibrated.problemfiles.settings import SETTINGS, WITH_QUANTITIES, checked
from dolfinx_equilibrated.results.jobs import BENCHMARKS

_NAME = "dolfinx-equilibrated"
_EXIT_CODES = "exit codes: 0 goal met, 1 failed, 2 bad input, 3 results written but goal not met"


def parse(argv: Sequence[str] | None, silent: bool) -> argparse.Namespace:
    """Return the arguments, with the settings that were given as the dict `options`."""
    with ExitStack() as stack:
        if silent:
            stack.enter_context(redirect_stdout(io.StringIO()))
            stack.enter_context(redirect_stderr(io.StringIO()))
        arguments = _parser().parse_args(argv)
    arguments.options = {name: value for name, value in vars(arguments).items() if name in SETTINGS}
    return arguments


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog=_NAME,
        description="Solve -div(A grad u) + c u = f, and refine the mesh until a guaranteed bound "
        "on the error meets the tolerance. It runs the same under mpirun.",
        epilog=_EXIT_CODES,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"{_NAME} {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, summary, source, meaning in (
        ("run", "solve the problem in a file", "PROBLEM.toml", "the problem file"),
        ("benchmark", "solve a problem whose solution is known", "NAME", ", ".join(BENCHMARKS)),
    ):
        command = commands.add_parser(
            name, help=summary, description=summary, epilog=_EXIT_CODES, allow_abbrev=False
        )
        command.add_argument("source", metavar=source, help=meaning)
        _add_options(command)
        if name == "run":
            command.add_argument(
                "--set",
                type=_assignment,
                action="append",
                default=[],
                metavar="NAME=X",
                help="give one of the file's [parameters] another value; may be repeated",
            )
    summary = "copy a worked model to start from, or list them"
    example = commands.add_parser("example", help=summary, description=summary, allow_abbrev=False)
    example.add_argument("source", nargs="?", metavar="NAME", help=", ".join(EXAMPLES))
    example.add_argument("--output", type=Path, metavar="FOLDER", help="where to (default: NAME)")
    example.add_argument("--overwrite", action="store_true", help="replace files that differ")
    return parser


def _add_options(command: argparse.ArgumentParser) -> None:
    for name, setting in SETTINGS.items():
        other = f"; with quantities, {WITH_QUANTITIES[name]}" if name in WITH_QUANTITIES else ""
        default = "" if setting.default is None else f" (default: {setting.default}{other})"
        command.add_argument(
            "--" + name.replace("_", "-"),
            type=partial(_setting, name),
            default=argparse.SUPPRESS,
            metavar={int: "N", float: "X", str: "NAME"}[setting.kind],
            help=setting.meaning + default,
        )
    command.add_argument(
        "--output", type=Path, metavar="FOLDER", help="where results go (default: results/NAME)"
    )
    earlier = command.add_mutually_exclusive_group()
    earlier.add_argument("--resume", action="store_true", help="continue the run in that folder")
    earlier.add_argument("--overwrite", action="store_true", help="replace the results there")
    command.add_argument(
        "--no-pictures", dest="pictures", action="store_false", help="draw no pictures"
    )


def _assignment(text: str) -> tuple[str, str]:
    name, _, value = map(str.strip, text.partition("="))
    if not name or not value:
        raise argparse.ArgumentTypeError(
            f"Write a name and its value, as in k=0.035, not {text!r}."
        )
    return name, value


def _setting(name: str, text: str) -> Any:
    value: Any = text
    with suppress(ValueError):
        value = float(text)
        value = int(text)
    try:
        return checked(name, value)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
