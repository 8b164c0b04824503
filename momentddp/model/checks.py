"""Turn what the user passes into numbers and expressions, or say why that cannot be done."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Set
from difflib import get_close_matches
from numbers import Integral
from typing import Any

import numpy as np
import sympy

from momentddp.errors import ModelError
from polynomials import Array

MAX_EXPRESSION_NODES = 200_000


def numbers(values: Any, what: str, open_end: float | None = None) -> Array:
    """A finite, read-only array of any shape. A bound may be its infinite `open_end`, or None."""
    if open_end is not None and isinstance(values, list | tuple):
        values = [open_end if value is None else value for value in values]
    values = open_end if values is None else values
    try:
        if values is None or isinstance(values, str | bytes | Mapping | Set):
            raise TypeError
        if isinstance(values, Iterable) and not hasattr(values, "__len__"):
            values = list(values)
        if np.iscomplexobj(values):
            raise TypeError
        array = np.array(values, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise ModelError(f"{what} must be given as real numbers, not {values!r:.80}.") from None
    if (wrong := ~np.isfinite(array) & (array != open_end)).any():
        place = int(np.flatnonzero(wrong)[0])
        where = f" at position {place}" if array.ndim else ""
        or_open = "" if open_end is None else f", {open_end} or None"
        raise ModelError(f"{what} must be finite{or_open}, but is {array.flat[place]}{where}.")
    array.flags.writeable = False
    return array


def number(value: Any, what: str, open_end: float | None = None) -> float:
    array = numbers(value, what, open_end)
    if array.ndim:
        raise ModelError(f"{what} must be one number, not {array.size}.")
    return float(array)


def positive(value: Any, what: str) -> float:
    result = number(value, what)
    if result <= 0:
        raise ModelError(f"{what} must be positive, not {value}.")
    return result


def count(value: Any, what: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ModelError(f"{what} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def choice(value: Any, what: str, options: Iterable[str]) -> str:
    known = list(options)
    if not isinstance(value, str) or value not in known:
        close = get_close_matches(str(value), known, n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise ModelError(
            f"{what} must be one of {', '.join(map(repr, known))}, not {value!r}.{hint}"
        )
    return value


def length(horizon: int | None, period: int) -> str:
    if horizon is not None:
        return f"{horizon} stages"
    return "an infinite horizon" if period == 1 else f"a period of {period} stages"


def per_stage(
    values: Any, what: str, horizon: int | None, period: int = 1, open_end: float | None = None
) -> Array:
    """One value a stage; for an infinite horizon, one for each stage of its period."""
    array, stages = numbers(values, what, open_end), horizon or period
    if array.ndim == 0:
        return np.broadcast_to(array, stages)
    if array.shape == (stages,):
        return array
    if horizon is None and period == 1:
        raise ModelError(
            f"{what} must be one number, because the horizon is infinite. For data that repeats, "
            f"write Model(None, period={array.size})."
        )
    size = f"{len(array)} values" if array.ndim == 1 else f"shape {array.shape}"
    raise ModelError(
        f"{what} has {size}, but the model has {length(horizon, period)}. "
        "Give one number, or one for each stage."
    )


def expression(value: Any, what: str) -> sympy.Expr:
    """A real, finite sympy expression. Text is refused, because parsing it would run code."""
    try:
        result = sympy.sympify(value, strict=True)
    except sympy.SympifyError:
        result = None
    if not isinstance(result, sympy.Expr) or result.is_Matrix:
        raise ModelError(
            f"{what} must be a number or a scalar sympy expression, not {value!r:.80}."
        )
    for size, node in enumerate(sympy.preorder_traversal(result)):
        if size > MAX_EXPRESSION_NODES:
            raise ModelError(
                f"{what} is larger than the limit of {MAX_EXPRESSION_NODES} operations. "
                "Give its repeated parts variables of their own."
            )
        if node.is_Atom and node in (sympy.nan, sympy.oo, -sympy.oo, sympy.zoo, sympy.I):
            raise ModelError(f"{what} contains {node}, which is not a finite real number.")
    return result


def stage(value: Any, horizon: int | None) -> int:
    """A stage of a value function, the terminal one included."""
    result = count(value, "The stage", 0)
    if horizon is not None and result > horizon:
        raise ModelError(
            f"The stages are 0..{horizon}, with the terminal one; there is no {value}."
        )
    return result


def nonnegative(value: Any, what: str) -> float:
    result = number(value, what)
    if result < 0:
        raise ModelError(f"{what} cannot be negative, but is {value}.")
    return result


def flag(value: Any, what: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ModelError(f"{what} must be True or False, not {value!r}.")
    return bool(value)
