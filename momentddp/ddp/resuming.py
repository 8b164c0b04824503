"""Go on from an earlier result, whose cuts hold for this model and no other."""

from __future__ import annotations

import os
from typing import Any

from momentddp.ddp.knowledge import Knowledge
from momentddp.ddp.result import Result, restore
from momentddp.errors import ModelError
from momentddp.model import Model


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
    """The earlier knowledge, in the basis and the scaling of the fresh one."""
    try:
        return earlier._known.converted(fresh)
    except KeyError:
        raise ModelError(
            f"Cannot resume: the earlier cuts (degree {earlier._plan.basis.degree}, "
            f"sparse={earlier.sparse}) have terms that these lack. Keep or raise cut_degree, and "
            "do not switch sparse on."
        ) from None
