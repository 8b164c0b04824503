"""Time solve_grid on the full wave problem against StoDynProg's algorithm in plain numpy.

The baseline does five rounds of 1000 evaluation sweeps and one exhaustive improvement. Unless
--full is given, it is timed on 40 sweeps and on every 20th state, and scaled by those counts.
Each run of solve_grid is a new process, timed from before the first import.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from itertools import product
from pathlib import Path

import numpy as np

import momentddp as md
from momentddp.studies.wave_energy import PUBLISHED, RATING, STEP, production

ROUNDS, SWEEPS, CONTROL_STEP = 5, 1000, 0.001
OURS = """
import sys
import momentddp as md
states = {"energy": 31, "speed": 61, "acceleration": 61}
md.solve_grid(md.studies.wave(), states=states, controls=2201, tol=1e-4).save(sys.argv[1])
"""


def run_ours(path, **environment):
    """Seconds, and the peak memory in GB."""
    began = time.perf_counter()
    child = subprocess.Popen([sys.executable, "-c", OURS, path], env=os.environ | environment)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit("solve_grid failed")
    unit = 1 if sys.platform == "darwin" else 1024
    return time.perf_counter() - began, usage.ru_maxrss * unit / 1e9


class Baseline:
    def __init__(self, result):
        self.axes = list(result.axes.values())
        self.states = np.array(list(product(*self.axes)))
        self.shocks, self.chances = result.model.noises[0].laws[0].outcomes
        self.produced = production(self.states[:, 1])

    def corners(self, energy, speed, acceleration, charge):
        """The index and the weight of each corner of the next state, with noise last."""
        first, second = PUBLISHED.coefficients
        following = first * speed + second * (speed - STEP * acceleration) + self.shocks
        ends = energy + STEP * charge, following, (following - speed) / STEP
        corners = [(0, 1.0)]
        for axis, x in zip(self.axes, ends, strict=True):
            place = (x - axis[0]) / (axis[1] - axis[0])
            cell = np.clip(np.floor(place), 0, len(axis) - 2).astype(int)
            sides = (cell, cell + 1 - place), (cell + 1, place - cell)
            corners = [(i * len(axis) + j, w * v) for i, w in corners for j, v in sides]
        return corners

    def mean(self, values, corners):
        return sum(weight * values[index] for index, weight in corners) @ self.chances

    def evaluate(self, values, policy, sweeps):
        corners = self.corners(*self.states.T[..., None], policy[:, None])
        cost, began = ((self.produced - policy) / RATING) ** 2, time.perf_counter()
        for _ in range(sweeps):
            values = cost + self.mean(values, corners)
            gain = values[len(values) // 2]
            values -= gain
        return values, gain, time.perf_counter() - began

    def improve(self, values, chosen):
        policy, swept, began = [], [], time.perf_counter()
        for i in chosen:
            energy, capacity = self.states[i, 0], self.axes[0][-1]
            low, high = max(-energy / STEP, -RATING), min((capacity - energy) / STEP, RATING)
            charge = np.linspace(low, high, round((high - low) / CONTROL_STEP) + 1)
            total = ((self.produced[i] - charge) / RATING) ** 2
            total += self.mean(values, self.corners(*self.states[i], charge[:, None]))
            policy.append(charge[total.argmin()])
            swept.append(total.min())
        return np.array(policy), np.array(swept), time.perf_counter() - began


def run_baseline(result, full):
    """Seconds for five rounds, and the average cost that the baseline finds or confirms."""
    baseline = Baseline(result)
    count = len(baseline.states)
    values, policy = np.zeros(count), baseline.produced - RATING / 10 * baseline.states[:, 0]
    if full:
        began = time.perf_counter()
        for _ in range(ROUNDS):
            values, gain, _ = baseline.evaluate(values, policy, SWEEPS)
            policy, _, _ = baseline.improve(values, range(count))
        return time.perf_counter() - began, f"{gain:.5f}"
    evaluation = baseline.evaluate(values, policy, 40)[2] * SWEEPS / 40
    ours = result.value(0, dict(zip(result.axes, baseline.states.T, strict=True)))
    chosen = np.arange(0, count, 20)
    _, swept, seconds = baseline.improve(ours, chosen)
    improvement, gains = seconds * count / len(chosen), swept - ours[chosen]
    print(f"numpy, scaled: {evaluation:.0f} s an evaluation, {improvement:.0f} s an improvement")
    return ROUNDS * (evaluation + improvement), f"{gains.min():.5f} to {gains.max():.5f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="run all of the baseline")
    full = parser.parse_args().full
    with tempfile.TemporaryDirectory() as folder:
        path, cache = str(Path(folder) / "result"), {"NUMBA_CACHE_DIR": folder}
        runs = {
            "first run after installing": run_ours(path, **cache),
            "later runs": run_ours(path, **cache),
            "later runs, on one core": run_ours(path, **cache, NUMBA_NUM_THREADS="1"),
        }
        result = md.load(path)
    seconds, cost = run_baseline(result, full)
    print(f"numpy: {seconds:.0f} s; average cost {cost}, against {result.cost:.5f} by solve_grid")
    for name, (ours, memory) in runs.items():
        print(
            f"solve_grid, {name}: {ours:.1f} s, {memory:.2f} GB, {seconds / ours:.0f} times faster"
        )


if __name__ == "__main__":
    main()
