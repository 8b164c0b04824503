"""Linear models: `solve` against a plain SDDP on highspy, in CPU time. See docs/performance.md.

    python experiments/linear.py FOLDER [small] [race] [long]

FOLDER has the files of Brazil's hydro-thermal system (docs/data.md).
"""

import sys
import time
from pathlib import Path
from unittest import mock

import linear_problems as problems
from measuring import in_fresh_process, peak_gigabytes
from plain_sddp import matrices, plain_sddp

import momentddp as md
from momentddp.ddp.run import Run

RACES = {(3, 82): (2, 6), (12, 20): (5, 26)}  # by months and years: the baseline's seconds
LONG = (15, 30, 60, 120)  # seconds at which the run of 120 stages is looked at


def small():
    cases = {
        "capacity expansion": problems.capacity_expansion(),
        "a dam and 50 plants": problems.merit_order(),
        "inventory": problems.inventory(),
        "inventory, AVaR": problems.inventory(risk=md.AVaR(0.3, 0.5)),
        "inventory, infinite horizon": problems.inventory(None),
        "5 batteries, 96 hours": problems.batteries(),
    }
    for name, model in cases.items():
        began = time.process_time()
        result = md.solve(model, progress=False)
        seconds = time.process_time() - began
        print(f"{name}: {result.status}, {result.bound:.9g}, gap {result.gap:.1e}, {seconds:.2f} s")


def traced(model, enough):
    """The seconds, building included, and the bound after each pass, until they are `enough`."""
    trace, update, began = [], Run.update_bound, time.process_time()

    def noted(run):
        update(run)
        if not trace or not enough(*trace[-1]):
            trace.append((time.process_time() - began, run.bound))
            if enough(*trace[-1]):
                raise KeyboardInterrupt

    with mock.patch.object(Run, "update_bound", noted):
        md.solve(model, tol=1e-9, progress=False)
    return trace


def race(folder):
    for size, marks in RACES.items():
        model = problems.brazil(folder, *size)
        baseline = plain_sddp(*matrices(model))
        reached = [next(step for step in baseline if step[0] >= mark) for mark in marks]
        ours = traced(
            model, lambda seconds, bound, last=reached[-1]: bound >= last[1] or seconds > last[0]
        )
        for theirs, target in reached:
            seconds = next((seconds for seconds, bound in ours if bound >= target), float("inf"))
            print(
                f"Brazil {size}: {target:.8g} after {theirs:.2f} s, ours after {seconds:.2f} s, "
                f"{theirs / seconds:.1f} times as fast"
            )


def long(folder):
    trace = traced(problems.brazil(folder, 120, 82), lambda seconds, _: seconds >= LONG[-1])
    for mark in LONG:
        seconds, bound = next((step for step in trace if step[0] >= mark), trace[-1])
        print(f"Brazil (120, 82): {bound:.6g} after {seconds:.0f} s")
    print(f"{peak_gigabytes():.2f} GB", flush=True)


if __name__ == "__main__":
    folder, parts = Path(sys.argv[1]), sys.argv[2:] or ["small", "race", "long"]
    md.solve(problems.inventory(2), progress=False)  # loads the packages
    if "small" in parts:
        small()
    if "race" in parts:
        race(folder)
    if "long" in parts:
        in_fresh_process(long, folder)
