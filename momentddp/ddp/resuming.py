"""Go on from an earlier result, whose cuts hold for this model and no other."""

from __future__ import annotations

import os
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from momentddp.ddp.result import Result, restore
from momentddp.ddp.training import TrainingState
from momentddp.errors import DataError, ModelError, SolverError
from momentddp.io.atomic import PathLike, as_path
from momentddp.model import Model
from momentddp.relaxation import Relaxation
from momentddp.relaxation.certificate import reproved
from polynomials import Array


def earlier_result(resume: Any, model: Model, checkpoint: PathLike | None = None) -> Result | None:
    if isinstance(resume, bool | np.bool_):
        return _checkpointed(checkpoint, model) if resume else None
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


def _checkpointed(checkpoint: PathLike | None, model: Model) -> Result | None:
    """A requeued job has nobody to ask, so it starts afresh if the file cannot be read."""
    if checkpoint is None:
        raise ModelError(
            "resume=True (a bare --resume) goes on from the checkpoint, and none is given. Add "
            "checkpoint=PATH (--checkpoint FILE), or name the file to resume."
        )
    file = as_path(checkpoint)
    if not os.path.isfile(file) or not os.path.getsize(file):
        return None
    try:
        return earlier_result(checkpoint, model)
    except DataError as error:
        warnings.warn(f"The run cannot be resumed, and starts afresh. {error}", stacklevel=4)
        return None


def carried_over(earlier: Result, fresh: TrainingState) -> TrainingState:
    """The earlier training state, in the basis and the scaling of the fresh one."""
    try:
        return earlier._training.converted(fresh)
    except KeyError:
        raise ModelError(
            f"Cannot resume: the earlier cuts (degree {earlier._degrees.basis.degree}, "
            f"sparse={earlier.sparse}) have terms that these lack. Keep or raise cut_degree, and "
            "do not switch sparse on."
        ) from None


def reprove(relaxation: Relaxation, training: TrainingState) -> None:
    """Check the cuts of a file whose writer allowed less for rounding, from the last stage back.

    A cut that the solver proves again, to its own tolerance, stays as it is. Any other is lowered.
    """
    fresh, doubtful = relaxation.first_cuts(), 0
    proven = list(fresh)

    def margin(node: int, cut: Array, costless: bool) -> float:
        try:
            sdp, _, clearance = reproved(relaxation, node, cut, proven, costless)
        except SolverError:
            return -np.inf
        return 0.0 if clearance >= -1e-6 * (sdp.scale + np.abs(cut[1:]).sum()) else clearance

    for node in range(relaxation.last, -1, -1):
        value, count = training.all_cuts(node), len(training.values[node].cuts)
        holds = [margin(node, -limit, True) == 0 for limit in value.feasibility_cuts]
        margins = np.array([margin(node, cut, False) for cut in value.cuts])
        doubtful += holds.count(False) + int(np.count_nonzero(margins))
        cuts = value.cuts.copy()
        cuts[:, 0] += margins
        cuts[~np.isfinite(margins)] = fresh[node].cuts[0]
        proven[node] = replace(value, cuts=cuts, feasibility_cuts=value.feasibility_cuts[holds])
        training.values[node] = replace(proven[node], cuts=cuts[-count:])
        training.retired[node] = cuts[:-count]
    training.values[relaxation.last + 1 :] = fresh[relaxation.last + 1 :]
    training.enclosed = True
    if doubtful:
        training.bound = -np.inf
        warnings.warn(
            f"{doubtful} of the saved cuts could not be proven again, and have been weakened. "
            "The bound that was saved with them may be false.",
            stacklevel=4,
        )
