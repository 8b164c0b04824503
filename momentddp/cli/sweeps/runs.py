"""One run of a sweep, and its record on disk."""

from __future__ import annotations

import json
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from momentddp.errors import DataError, ModelError, MomentDDPError
from momentddp.io.atomic import replacing, write_text


@dataclass(frozen=True, eq=False)
class Run:
    """`key` is a digest of all that decides the outcome, and `model_key` of the model alone.

    `settings` are the values of the options that vary; `error` says why there is no `model`.
    """

    key: str
    settings: dict[str, Any]
    model_key: str
    model: dict[str, Any]
    options: dict[str, Any]
    paths: int
    error: str = ""

    @property
    def label(self) -> str:
        pairs = (f"{name.removeprefix('parameter ')}={v}" for name, v in self.settings.items())
        return ", ".join(pairs) or "defaults"


@dataclass(frozen=True)
class Outcome:
    """The run's cells in the table, its history by column, and its saved result."""

    row: dict[str, Any]
    history: dict[str, list[float]] = field(default_factory=dict)
    saved: bytes = b""

    @property
    def complete(self) -> bool:
        return self.row["status"] != "interrupted" and not self.row.get("error")

    @property
    def refused(self) -> bool:
        """Whether the settings do not go together, as with too low an order: no retry helps."""
        return self.row["status"] == "refused"


def failure(message: str, status: str = "failed") -> Outcome:
    return Outcome({"status": status, "error": " ".join(message.split())})


def _explained(error: BaseException) -> str:
    return str(error) if isinstance(error, MomentDDPError) else f"{type(error).__name__}: {error}"


def perform(run: Run, checkpoint: Path | None = None) -> Outcome:
    """Runs in a worker. A failure is an outcome like any other."""
    try:
        return _solve(run, checkpoint)
    except KeyboardInterrupt:
        return Outcome({"status": "interrupted"})
    except ModelError as error:
        return failure(str(error), "refused")
    except BaseException as error:  # a solver's panic is not an Exception
        return failure(_explained(error))


def _solve(run: Run, checkpoint: Path | None) -> Outcome:
    import momentddp
    from momentddp.io import models

    options = run.options
    if checkpoint is not None:
        options = options | {"checkpoint": checkpoint, "resume": True}
        with suppress(DataError):
            options |= _remaining(options, momentddp.load(checkpoint).history)
    model, began = models.decode(run.model), time.perf_counter()
    result = momentddp.solve(model, **options, progress=False)
    seconds = time.perf_counter() - began
    history = result.history
    row = {
        "status": str(result.status),
        "bound": float(result.bound),
        "relaxed_cost": float(result.relaxed_cost),
        "iterations": int(history["iteration"].max()) if len(history) else 0,
        "seconds": float(history["seconds"].max()) if len(history) else seconds,
    }
    if run.paths and row["status"] != "interrupted":
        try:
            policy = result.simulate(run.paths)
            row |= {"policy_cost": policy.mean, "policy_stderr": policy.stderr}
            row |= {"policy_gap": policy.gap}
        except Exception as error:  # the bound still stands
            row["error"] = f"The simulation failed. {_explained(error)}"
    with tempfile.TemporaryDirectory() as folder:
        result.save(Path(folder, "result"))
        saved = Path(folder, "result").read_bytes()
    return Outcome(row, history[["iteration", "bound", "seconds"]].to_dict("list"), saved)


def _remaining(options: dict[str, Any], history: Any) -> dict[str, Any]:
    """What a resumed run has left of its limits, so that it gains nothing over the others."""
    spent = {"max_iterations": len(history), "time_limit": max(history["seconds"], default=0)}
    return {name: max(options[name] - spent[name], 1) for name in spent if name in options}


def result_path(folder: Path, run: Run) -> Path:
    return folder / f"{run.key}.mddp"


def record(folder: Path, run: Run, outcome: Outcome) -> None:
    """The JSON comes last: it is what marks a run as done."""
    if outcome.saved:
        with replacing(result_path(folder, run)) as stream:
            stream.write(outcome.saved)
    if outcome.complete:
        content = {"options": run.options, "row": outcome.row, "history": outcome.history}
        write_text(folder / f"{run.key}.json", json.dumps(content))


def recall(folder: Path, run: Run) -> Outcome | None:
    """The outcome of an earlier sweep, if it is there and whole."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        content = json.loads((folder / f"{run.key}.json").read_bytes())
        outcome = Outcome(dict(content["row"]), dict(content["history"]))
        if outcome.complete and result_path(folder, run).is_file():
            return outcome
    return None
