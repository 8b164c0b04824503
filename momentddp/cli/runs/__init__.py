"""One file for each study that `momentddp run` knows; its name is the file's, with dashes.

A study has a docstring that starts with its summary, `add_arguments(parser)` and
`run(args) -> Report`. With `model(args) -> Model` it can be swept too. It imports heavy packages
inside these functions, so that listing and help stay quick.
"""

from __future__ import annotations

from importlib import import_module
from pkgutil import iter_modules
from types import ModuleType


def studies() -> dict[str, ModuleType]:
    names = (module.name for module in iter_modules(__path__))
    return {name.replace("_", "-"): import_module(f"{__name__}.{name}") for name in names}


def summary(study: ModuleType) -> str:
    return (study.__doc__ or "").splitlines()[0]
