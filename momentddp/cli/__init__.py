"""The command line. Heavy packages are imported by the command that needs them."""

from __future__ import annotations

import argparse
import shlex
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from pkgutil import iter_modules

from momentddp import __version__, cli
from momentddp.errors import MomentDDPError


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0, 1 after an error that the message explains, or 130 after Ctrl-C."""
    words = list(sys.argv[1:] if argv is None else argv)
    found = (module.name for module in iter_modules([f"{cli.__path__[0]}/commands"]))
    commands = {name: import_module(f"momentddp.cli.commands.{name}") for name in found}
    parser = argparse.ArgumentParser(
        prog="momentddp",
        description="Certified bounds, value functions and policies for multistage problems.",
        epilog="Start with: momentddp run borehole --out results",
    )
    parser.add_argument("--version", action="version", version=f"momentddp {__version__}")
    choices = parser.add_subparsers(dest="command", metavar="COMMAND", title="commands")
    for name, command in commands.items():
        choices.add_parser(name, help=command.__doc__.splitlines()[0].rstrip("."))  # type: ignore[union-attr]
    chosen = parser.parse_args(words[:1]).command
    if chosen is None:
        parser.print_help()
        return 0
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return int(commands[chosen].main(words[1:], shlex.join(["momentddp", *words])))
    except (MomentDDPError, OSError) as error:
        print(f"momentddp: error: {error}", file=sys.stderr)
    except MemoryError:
        print("momentddp: error: out of memory. Try a smaller problem.", file=sys.stderr)
    except KeyboardInterrupt:
        print("momentddp: interrupted.", file=sys.stderr)
        return 130
    return 1


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    """Without the line of our source that Python would add."""
    print(f"momentddp: warning: {message}", file=sys.stderr)
