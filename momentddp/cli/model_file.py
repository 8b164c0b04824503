"""Solve the model that a Python file defines.

The file is run, and must leave one momentddp.Model in a variable, or have a variable or a function
without arguments named `model`.
"""

from __future__ import annotations

import argparse
import runpy
import sys
import traceback
from pathlib import Path
from typing import TYPE_CHECKING

from momentddp.cli import moment
from momentddp.cli.report import Report
from momentddp.errors import ModelError, MomentDDPError

if TYPE_CHECKING:
    from momentddp.model import Model

add_arguments = moment.add_arguments


def run(args: argparse.Namespace) -> Report:
    return moment.run(model(args), Path(args.target).name, args)


def model(args: argparse.Namespace) -> Model:
    from momentddp.model import Model

    path = Path(args.target)
    if not path.is_file():
        raise ModelError(f"There is no file {path}.")
    sys.path.insert(0, str(path.resolve().parent))  # as `python MODEL.py` does
    try:
        names = runpy.run_path(str(path))
        chosen = names.get("model")
        chosen = chosen() if callable(chosen) else chosen
    except Exception as error:
        raise ModelError(_explain(error, path)) from error
    finally:
        sys.path.pop(0)
    if isinstance(chosen, Model):
        return chosen
    found = {id(value): (name, value) for name, value in names.items() if isinstance(value, Model)}
    if len(found) == 1:
        return found.popitem()[1][1]
    several = ", ".join(name for name, _ in found.values())
    raise ModelError(
        f"{path} defines {f'several models ({several})' if found else 'no Model'}. Assign the one "
        "to solve to a variable named `model`, outside any `if __name__ == ...` block."
    )


def _explain(error: Exception, path: Path) -> str:
    """The error with the line of the user's file that led to it, in place of a traceback."""
    frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)]
    kind = "" if isinstance(error, MomentDDPError) else f"{type(error).__name__}: "
    if not frames:
        return f"{path}: {kind}{error}"
    return f"{path}, line {frames[-1].lineno}: {kind}{error}\n    {frames[-1].line}"
