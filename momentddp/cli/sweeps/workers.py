"""Where runs are made: each in a process of its own, or on a Dask cluster."""

from __future__ import annotations

import multiprocessing
import os
import threading
from collections.abc import Generator, Sequence
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any

from momentddp.cli.sweeps.runs import Outcome, Run, failure, perform, result_path
from momentddp.errors import SolverError

Outcomes = Generator[tuple[Run, Outcome], None, None]

CONNECT_SECONDS = 10


def locally(runs: Sequence[Run], jobs: int, folder: Path) -> Outcomes:
    """Outcomes as they come. A pool would lose all its runs when one crashed, so there is none."""
    context: Any = multiprocessing.get_context("spawn")
    if "forkserver" in multiprocessing.get_all_start_methods():
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(["momentddp.ddp", "momentddp.loading", "pandas"])
    waiting = list(runs)
    busy: dict[Any, tuple[Run, Any]] = {}
    try:
        while waiting or busy:
            while waiting and len(busy) < jobs:
                run = waiting.pop(0)
                ours, theirs = context.Pipe(duplex=False)
                threads = 1 if jobs > 1 else None
                process = context.Process(
                    target=_work, args=(run, result_path(folder, run), threads, theirs)
                )
                process.start()
                theirs.close()
                busy[ours] = run, process
            for pipe in wait(list(busy)):
                run, process = busy[pipe]
                outcome = _received(pipe, process)
                del busy[pipe]
                yield run, outcome
    finally:
        for _, process in busy.values():  # their checkpoints stay
            process.kill()
            process.join()


def _work(run: Run, checkpoint: Path, threads: int | None, pipe: Any) -> None:
    from threadpoolctl import threadpool_limits

    def end_with_parent() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()
    with threadpool_limits(threads):
        pipe.send(perform(run, checkpoint))


def _received(pipe: Any, process: Any) -> Outcome:
    with pipe:
        try:
            outcome = pipe.recv()
        except (EOFError, OSError):
            outcome = None
    process.join()
    return outcome or failure(
        f"Its process ended with code {process.exitcode}. It may have run out of memory: "
        "try fewer --jobs, or a lower order."
    )


def on_dask(runs: Sequence[Run], address: str) -> Outcomes:
    """Outcomes as they come. The workers need momentddp, and share no files with us."""
    try:
        from distributed import Client, as_completed
    except ImportError:
        raise SolverError("--scheduler needs Dask: pip install 'momentddp[dask]'.") from None
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SolverError(f"No Dask scheduler answers at {address}: {error}") from None
    with client:
        if not client.nthreads():
            print(f"The scheduler at {address} has no workers yet; waiting for one.", flush=True)
        futures = {client.submit(perform, run, pure=False): run for run in runs}
        for future in as_completed(futures, loop=client.loop):
            try:
                outcome = future.result()
            except Exception as error:  # a worker died, or lacks momentddp
                outcome = failure(f"{type(error).__name__}: {error}")
            yield futures.pop(future), outcome
