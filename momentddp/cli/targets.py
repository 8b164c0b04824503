"""What a command works on: a built-in study or a model file, each with options of its own."""

from __future__ import annotations

import argparse
from difflib import get_close_matches
from pathlib import Path
from types import ModuleType

from momentddp.cli import model_file, runs
from momentddp.errors import ModelError


def find_target(name: str) -> ModuleType:
    studies = runs.studies()
    if name in studies:
        return studies[name]
    if name.endswith(".py") or Path(name).is_file():
        return model_file
    close = get_close_matches(name, studies, n=1)
    raise ModelError(
        f"'{name}' is neither a study ({', '.join(studies)}) nor a Python file."
        + (f" Did you mean '{close[0]}'?" if close else "")
    )


def parse_for_target(
    parser: argparse.ArgumentParser, words: list[str]
) -> tuple[ModuleType, argparse.Namespace]:
    """Parse `words`, which name a target, with that target's options added to the parser."""
    parser.add_argument(
        "target",
        metavar="STUDY|MODEL.py",
        help=f"one of {', '.join(runs.studies())}, or a file that defines a Model; "
        "put --help after it for its options",
    )
    named = [word for word in words if word in runs.studies() or word.endswith(".py")]
    name = words[0] if words and not words[0].startswith("-") else next(iter(named), None)
    target = find_target(name or parser.parse_known_args(words)[0].target)
    parser.description = target.__doc__
    target.add_arguments(parser)
    return target, parser.parse_args(words)
