"""Files of format 2 load whole. They stand for users' files, so a release never rewrites them.

Running this file writes those that are lacking.
"""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest

import momentddp as md
from momentddp.io import archive, models

FOLDER = Path(__file__).with_name("format_2")
SOLVERS = {"ddp": md.solve, "grid": md.solve_grid}


def store():
    """The worst regime is always the dear one, where only the cheap stage is worth buying in."""
    m = md.Model(None, period=2, discount=0.5)
    stock = m.state("stock", 0, 1, initial=0, integer=True)
    bought = m.control("bought", 0, 2, integer=True)
    m.regime("market", [[0.9, 0.1], [0.4, 0.6]], initial=[0.5, 0.5])
    fee = m.noise("fee", md.ByRegime([md.Discrete([0]), md.Discrete([0, 1])]), observed=True)
    m.dynamics(stock, stock + bought - 1)
    m.minimize(m.parameter("price", md.ByRegime([[1, 7], [2, 9]])) * bought + fee, risk=md.AVaR(0))
    return m


OPTIMUM = 4 / (1 - 0.25) + 1 / (1 - 0.5)


@pytest.mark.parametrize("kind", SOLVERS)
def test_it_loads_decides_and_saves_again(kind, tmp_path):
    result = md.load(FOLDER / f"{kind}.mddp")
    assert models.difference(result.model, store()) is None
    assert result.cost == pytest.approx(OPTIMUM, rel=1e-4)
    assert result.decide(2, {"stock": 0, "market": 1, "fee": 0}) == {"bought": 2}
    result.save(tmp_path / "again")
    old, new = archive.read(FOLDER / f"{kind}.mddp"), archive.read(tmp_path / "again")
    np.testing.assert_equal({key: new.meta[key] for key in old.meta}, old.meta)
    np.testing.assert_equal({key: new.arrays[key] for key in old.arrays}, old.arrays)
    with zipfile.ZipFile(tmp_path / "again") as saved:
        assert json.loads(saved.read("manifest.json"))["version"] == 2


def test_saved_cuts_resume():
    result = md.load(FOLDER / "ddp.mddp")
    resumed = md.solve(store(), resume=result, tol=1e-7, progress=False)
    assert result.bound < resumed.bound <= OPTIMUM


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name, solve in SOLVERS.items():
        if not (FOLDER / f"{name}.mddp").exists():
            solve(store()).save(FOLDER / f"{name}.mddp")
