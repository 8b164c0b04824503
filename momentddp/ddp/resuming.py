"""Go on from an earlier result, whose cuts hold for this model and no other."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

import numpy as np

from momentddp.ddp.knowledge import Knowledge
from momentddp.ddp.result import Result, restore
from momentddp.errors import ModelError
from momentddp.model import Model
from polynomials import Array, Polynomial
from polynomials.symbolic import EPSILON


def earlier_result(resume: Any, model: Model) -> Result | None:
    if resume is None:
        return None
    from momentddp.io import archive, models

    if isinstance(resume, str | os.PathLike):
        saved = archive.read(resume)
        if saved.kind != "ddp":
            raise ModelError(f"{resume} holds a '{saved.kind}' result, which solve cannot resume.")
        with archive.damage_reported(resume):
            resume = restore(saved)
    if not isinstance(resume, Result):
        raise ModelError(f"`resume` must be a result of solve, or its path, not {resume!r:.80}.")
    if part := models.difference(resume.model, model):
        raise ModelError(
            f"Cannot resume: that result is of a different model (it differs in its {part}), so "
            "its cuts need not hold here. Solve without `resume`."
        )
    return resume


def carried_over(earlier: Result, fresh: Knowledge) -> Knowledge:
    """The earlier knowledge, in the basis of the fresh one."""
    known, old, new = earlier._known.copy(), earlier._plan.basis, fresh.values[0].basis
    if old.chebyshev == new.chebyshev and np.array_equal(old.exponents, new.exponents):
        known.values = [replace(value, basis=new) for value in known.values]
        return known
    images = old.composed(Polynomial.identity(old.variables, new.chebyshev))
    if (new.find(images.exponents) < 0).any():
        raise ModelError(
            f"Cannot resume: the earlier cuts (degree {old.degree}, sparse={earlier.sparse}) have "
            "terms that these lack. Keep or raise cut_degree, and do not switch sparse on."
        )
    matrix = new.coefficients(images)

    def converted(rows: Array, outward: int) -> Array:
        result = rows @ matrix
        result[:, 0] += (
            outward * 4 * len(old) * EPSILON * (np.abs(rows) @ np.abs(matrix)).sum(axis=1)
        )
        return result

    known.values = [
        replace(value, basis=new, cuts=converted(value.cuts, -1), fences=converted(value.fences, 1))
        for value in known.values
    ]
    known.retired = {stage: converted(rows, -1) for stage, rows in known.retired.items()}
    known.moments = fresh.moments
    known.add_cut(len(known.values) - 1, fresh.values[-1].cuts[0])
    return known
