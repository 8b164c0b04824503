"""The file that a run is saved to as it goes. Saving never destroys what another has put there."""

from __future__ import annotations

import os
import warnings
from dataclasses import dataclass

import numpy as np

from momentddp.ddp.result import Result
from momentddp.ddp.resuming import earlier_result
from momentddp.errors import DataError, ModelError
from momentddp.io.atomic import PathLike, as_path, digest, moved_aside, reserved_beside


@dataclass
class Checkpoint:
    """`resumed` is the result that the run goes on from."""

    path: PathLike
    resumed: Result | None
    _written: str | None = None  # the digest of the latest save

    def save(self, result: Result) -> None:
        file = as_path(self.path)
        if os.path.isfile(file) and os.path.getsize(file):
            if self._written is None:
                self._make_way()
            elif digest(file) != self._written:
                self._give_way()
        result.save(self.path)
        self._written = digest(as_path(self.path))

    def _make_way(self) -> None:
        """Before the first save."""
        if self.resumed is not None and _continues(self.resumed, self.path):
            return
        aside = moved_aside(self.path)
        warnings.warn(
            f"{self.path} is not this run's, and has been moved to {aside}. "
            "With resume=True (--resume), a run goes on from its checkpoint.",
            stacklevel=7,
        )

    def _give_way(self) -> None:
        """Two runs at once would otherwise move each other's files aside at every iteration."""
        taken, self.path = self.path, reserved_beside(self.path, "parallel")
        warnings.warn(
            f"Something else has written to {taken}, so this run's checkpoint is now {self.path}.",
            stacklevel=2,
        )


def _continues(result: Result, path: PathLike) -> bool:
    """Whether the file holds `result`, or an earlier moment of the same run."""
    try:
        saved = earlier_result(path, result.model)
    except (DataError, ModelError):
        return False
    assert saved is not None
    old, new = saved._training, result._training
    shared = np.array_equal(old.history, new.history[: len(old.history)], equal_nan=True)
    return shared and old.bound <= new.bound and old.counts["solves"] <= new.counts["solves"]
