"""numba's compiler, with a cache wherever one can be written."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba


def cached_jit(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit`, cached where numba looks, or else among the temporary files, or else not."""

    def decorate(function: Callable[..., Any]) -> Any:
        with suppress(RuntimeError):  # numba's way to say that it can write nowhere
            return numba.njit(cache=True, **options)(function)
        usual = numba.config.CACHE_DIR
        try:
            numba.config.CACHE_DIR = _private_folder()
            return numba.njit(cache=True, **options)(function)
        except (OSError, RuntimeError):
            return numba.njit(**options)(function)
        finally:
            numba.config.CACHE_DIR = usual

    return decorate


def _private_folder() -> str:
    """A cache holds code, so nobody else may be able to write to it."""
    user = os.getuid() if hasattr(os, "getuid") else None  # Windows has a temporary folder a user
    folder = Path(tempfile.gettempdir(), f"momentddp-kernels-{user}")
    folder.mkdir(mode=0o700, exist_ok=True)
    found = folder.lstat()
    if user is not None and (found.st_uid != user or found.st_mode & 0o077):
        raise PermissionError(f"{folder} is open to others")
    return str(folder)
