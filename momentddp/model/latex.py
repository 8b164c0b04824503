"""A model as typeset mathematics."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import sympy

from momentddp.model.laws import Discrete, Law, Normal, Uniform
from momentddp.model.model import Model

_ESCAPES = {"\\": r"\backslash ", "^": r"\wedge ", "~": r"\sim ", " ": r"\ ", "<": "<", ">": ">"}


def text(name: str) -> str:
    """Any name as upright text that means nothing to LaTeX."""
    safe = re.sub(r"[\\^~ {}$&#_%]", lambda m: _ESCAPES.get(m[0], "\\" + m[0]), name)
    return rf"\mathrm{{{safe}}}"


def model_lines(model: Model) -> list[tuple[str, str]]:
    """A heading and a formula for each part of the model, which may be incomplete."""
    names = {
        s: text(s.name) for s in model.symbols if not re.fullmatch(r"[A-Za-z](_?\d+)?", s.name)
    }

    def show(expression: sympy.Expr) -> str:
        short = {x: sympy.Float(x, 6) for x in expression.atoms(sympy.Float)}
        with sympy.evaluate(False):
            expression = expression.xreplace(short)
        return str(sympy.latex(expression, symbol_names=names, mul_symbol="dot"))

    lines = []
    if model.sense:
        end = r"\infty" if model.horizon is None else model.horizon - 1
        weight = "" if model.discount == 1 else rf"{model.discount:g}^t \,"
        total = rf"\sum_{{t=0}}^{{{end}}} {weight} \left[{show(model.stage_cost)}\right]"
        lines.append(("minimise" if model.sense > 0 else "maximise", total))
        if model.terminal_cost != 0:
            lines.append(("plus, at the end", show(model.terminal_cost)))
    lines += [("dynamics", f"{{{show(x)}}}^+ = {show(f)}") for x, f in model.transitions.items()]
    for constraint in (*model.constraints, *model.terminal_constraints):
        heading = "subject to" if constraint in model.constraints else "at the end"
        relation = "=" if constraint.equality else r"\geq"
        stages = "" if constraint.stages is None else rf",\ t \in {_set(sorted(constraint.stages))}"
        lines.append((heading, f"{show(constraint.expression)} {relation} 0{stages}"))
    for part in model.variables:
        box = rf"{show(part.symbol)} \in [{np.min(part.lower):g}, {np.max(part.upper):g}]"
        box += (r" \cap \mathbb{Z}" if part.integer else "") + (
            part.unit and rf"\ {text(part.unit)}" or ""
        )
        if part in model.states:
            lines.append(("state", rf"{box},\ {text('from ')} {_law(part.initial)}"))  # type: ignore[union-attr]
        else:
            varies = np.ptp(part.lower) or np.ptp(part.upper)
            lines.append(("control", box + (text(", by stage") if varies else "")))
    for noise in model.noises:
        law = _law(noise.laws[0]) if len(set(noise.laws)) == 1 else text("one law a stage")
        heading = "observed noise" if noise.observed else "unobserved noise"
        lines.append((heading, rf"{', '.join(map(show, noise.symbols))} \sim {law}"))
    for parameter in model.parameters:
        values = parameter.values if np.ptp(parameter.values) else parameter.values[:1]
        lines.append(("parameter", f"{show(parameter.symbol)} = {_listed(values)}"))
    return lines


def model_latex(model: Model) -> str:
    rows = [rf"\text{{{heading}}} \quad & {formula}" for heading, formula in model_lines(model)]
    return r"\begin{aligned}" + r" \\ ".join(rows) + r"\end{aligned}"


def _listed(values: Any) -> str:
    shown = [f"({_listed(v)})" if np.ndim(v) else f"{v:g}" for v in values[:6]]
    return ", ".join(shown + [r"\ldots"] * (len(values) > 6))


def _set(values: Any) -> str:
    return rf"\{{{_listed(values)}\}}"


def _law(law: Law) -> str:
    if isinstance(law, Uniform):
        return rf"\mathrm{{Uniform}}({law.a:g}, {law.b:g})"
    if isinstance(law, Normal):
        return rf"\mathrm{{Normal}}({law.mean:g}, {law.std:g})"
    assert isinstance(law, Discrete)
    return _listed(law.values) if len(law.values) == 1 else _set(law.values)
