"""Continuous linear systems, sampled exactly under a zero-order hold."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy

from momentddp.errors import ModelError
from momentddp.model import Model, checks
from momentddp.reductions.numeric import boxes, parameter_table, vectorised
from polynomials import Array

Matrices = tuple[Array, Array, Array, Array]


def discretize(system: Any, step: float) -> Matrices:
    """(A, B, C, D) of x' = A x + B u, z = C x + D u, for inputs that are constant over `step`.

    `system` is (numerator, denominator) with the highest power of s first, (zeros, poles, gain),
    (A, B, C, D), or a continuous `scipy.signal.lti`. The states do not depend on `step`.
    """
    from scipy.signal import cont2discrete

    step = checks.positive(step, "The sampling time")
    with np.errstate(all="ignore"):
        a, b, c, d, _ = cont2discrete(_realisation(system), step, method="zoh")
    if not (np.isfinite(a).all() and np.isfinite(b).all()):
        raise ModelError(f"The system overflows within one sample of {step:g}. Sample it faster.")
    return a, b, c, d


def add_system(
    model: Model,
    name: str,
    system: Any,
    inputs: Any,
    *,
    step: float,
    initial: Any = None,
    steady: Any = None,
) -> tuple[sympy.Expr, ...]:
    """Add a sampled system's states, `name_1`, `name_2`, ..., and return its outputs.

    `inputs` are linear expressions of what the model has declared. The system starts at the state
    `initial`, or at rest under the constant inputs `steady`, or at 0. The states' bounds lie
    beyond all that the inputs can reach within the horizon, so they never bind.
    """
    if model.horizon is None:
        raise ModelError(f"System '{name}' needs a model with a finite horizon.")
    a, b, c, d = discretize(system, step)
    listed = inputs if isinstance(inputs, list | tuple | np.ndarray) else [inputs]
    drives = [checks.expression(drive, f"An input of system '{name}'") for drive in listed]
    if len(drives) != b.shape[1]:
        raise ModelError(f"System '{name}' has {b.shape[1]} input(s), but got {len(drives)}.")
    start = _start(a, b, initial, steady, name)
    reach = _reach(a, b, start, _sizes(model, drives, name), model.horizon)
    if not reach.max(initial=0) < 1e15:
        raise ModelError(
            f"System '{name}' is unstable, so its states need bounds of your choice. Declare them "
            "with state(), and take their dynamics from discretize()."
        )
    states = [
        model.state(f"{name}_{i + 1}", -2 * size, 2 * size, initial=start[i])
        for i, size in enumerate(reach)
    ]
    for state, row in zip(states, np.hstack([a, b]), strict=True):
        model.dynamics(state, _combine(row, states + drives))
    return tuple(_combine(row, states + drives) for row in np.hstack([c, d]))


def _realisation(system: Any) -> Matrices:
    from scipy import linalg, signal

    if isinstance(system, signal.StateSpace) and isinstance(system, signal.lti):
        system = system.A, system.B, system.C, system.D
    elif isinstance(system, signal.lti):
        system = system.to_tf().num, system.to_tf().den
    if not isinstance(system, list | tuple) or len(system) not in (2, 3, 4):
        raise ModelError(
            "A system is (numerator, denominator), (zeros, poles, gain), (A, B, C, D) or a "
            f"continuous scipy.signal.lti, not {system!r:.80}."
        )
    try:
        parts = signal.zpk2tf(*system) if len(system) == 3 else system
        parts = [checks.numbers(part, "The system's coefficients") for part in parts]
        if len(parts) == 4:
            return signal.abcd_normalize(*parts)
        a, b, c, d = signal.tf2ss(*parts)
    except (TypeError, ValueError) as error:
        raise ModelError(f"The system is malformed: {error}") from None
    if not c.any():  # a pure gain, to which scipy gives a state that does nothing
        return a[:0, :0], b[:0], c[:, :0], d
    # The companion form's states differ by powers of the time constants, which solvers dislike.
    scale = linalg.matrix_balance(a, permute=False, separate=True)[1][0]
    scale /= np.abs(c * scale).max()
    return a * scale / scale[:, None], b / scale[:, None], c * scale, d


def _start(a: Array, b: Array, initial: Any, steady: Any, name: str) -> Array:
    if initial is not None and steady is not None:
        raise ModelError(f"Give system '{name}' either `initial` or `steady`, not both.")
    if initial is None and steady is None:
        return np.zeros(len(a))
    given, word, size = (
        (initial, "initial", len(a)) if steady is None else (steady, "steady", b.shape[1])
    )
    values = np.ravel(checks.numbers(given, f"`{word}` of system '{name}'"))
    if len(values) != size:
        raise ModelError(f"`{word}` of system '{name}' needs {size} number(s), not {len(values)}.")
    if steady is None:
        return values
    rest = np.linalg.lstsq(np.eye(len(a)) - a, b @ values)[0]
    if np.linalg.norm(a @ rest + b @ values - rest) > 1e-6 * np.linalg.norm(b @ values):
        raise ModelError(f"System '{name}' never comes to rest under `steady`. Give `initial`.")
    return np.where(np.abs(rest) > 1e-12 * np.abs(rest).max(initial=0), rest, 0.0)


def _sizes(model: Model, drives: Sequence[sympy.Expr], name: str) -> Array:
    """The greatest magnitude of each input, which is affine in the variables and the noise."""
    lower, upper = boxes(model)
    variables = model.symbols[: lower.shape[1]]
    for drive in drives:
        unknown = drive.free_symbols - set(model.symbols)
        if unknown or any(drive.diff(v).has(*variables) for v in variables):
            raise ModelError(
                f"The input {drive} of system '{name}' must be linear in declared symbols."
            )
    evaluate = vectorised(drives, model.symbols)
    centre = np.hstack([(lower + upper) / 2, parameter_table(model)])
    middle = evaluate(centre)
    size = np.abs(middle)
    for i in range(len(variables)):
        corner = centre.copy()
        corner[:, i] = upper[:, i]
        size += np.abs(evaluate(corner) - middle)
    return size.max(axis=0)


def _reach(a: Array, b: Array, start: Array, sizes: Array, stages: int) -> Array:
    """A bound on |x_t| for t <= stages: the free response, and the impulse response's 1-norm."""
    response = np.column_stack([start, b * sizes])
    free, forced = np.abs(start), np.zeros(len(a))
    with np.errstate(all="ignore"):
        for _ in range(stages):
            forced += np.abs(response[:, 1:]).sum(axis=1)
            response = a @ response
            free = np.maximum(free, np.abs(response[:, 0]))
    return free + forced


def _combine(weights: Array, terms: Sequence[sympy.Expr]) -> sympy.Expr:
    return sympy.Add(*(float(w) * term for w, term in zip(weights, terms, strict=True) if w))
