"""Files of format 1 load whole. They stand for users' files, so a release never rewrites them.

Running this file writes those that are lacking, for a new kind of result.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import momentddp as md
from momentddp.cli import main
from momentddp.io import archive, models

FOLDER = Path(__file__).with_name("format_1")
OPTIMUM = -6.5  # buy at 1, then sell at 3, 2 and 4, each sale with its fee

SOLVERS = {
    "ddp": lambda m: md.solve(m, progress=False),
    "grid": lambda m: md.solve_grid(m, states=5, controls=3, progress=False),
    "direct": lambda m: md.solve_direct(m, progress=False),
    "split": lambda m: md.solve_split(m, exact_stages=2, progress=False),
    "hierarchy": lambda m: md.solve_hierarchy(m, block=1),
}


def store():
    m = md.Model(horizon=4)
    stock = m.state("stock", 0, 4, initial=2, unit="t")
    sale, selling = m.control("sale", -1, 1), m.control("selling", 0, 1, integer=True)
    m.dynamics(stock, stock - sale)
    m.constraint(sale <= selling, name="market")
    m.minimize(0.5 * selling - m.parameter("price", [1, 3, 2, 4]) * sale)
    return m


@pytest.mark.parametrize("kind", SOLVERS)
def test_it_loads_draws_and_saves_again(kind, tmp_path):
    result = md.load(FOLDER / f"{kind}.mddp")
    assert models.difference(result.model, store()) is None
    assert (result.bound if kind == "ddp" else result.cost) == pytest.approx(OPTIMUM, abs=1e-3)
    for draw in result.figures().values():
        figure = draw()
        assert any(panel.has_data() for panel in figure.axes)
        plt.close(figure)
    result.save(tmp_path / "again")
    old, new = archive.read(FOLDER / f"{kind}.mddp"), archive.read(tmp_path / "again")
    np.testing.assert_equal({key: new.meta[key] for key in old.meta}, old.meta)
    np.testing.assert_equal({key: new.arrays[key] for key in old.arrays}, old.arrays)


def test_saved_cuts_simulate_and_resume():
    result = md.load(FOLDER / "ddp.mddp")
    assert result.simulate(1).mean == pytest.approx(OPTIMUM, abs=1e-3)
    resumed = md.solve(store(), resume=result, max_iterations=1, progress=False)
    assert result.bound <= resumed.bound <= OPTIMUM


def test_the_plot_command(tmp_path, capsys):
    saved = tmp_path / "run.1.mddp"
    saved.write_bytes((FOLDER / "ddp.mddp").read_bytes())
    assert main(["plot", str(saved), "--figure", "convergence", "--format", "svg"]) == 0
    assert "<svg" in (tmp_path / "run.1_convergence.svg").read_text()
    assert main(["plot", str(saved), "--figure", "other"]) == 1
    assert "It has: values, convergence" in capsys.readouterr().err
    assert main(["plot", __file__]) == 1
    assert "not a saved momentddp result" in capsys.readouterr().err


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name, solve in SOLVERS.items():
        if not (FOLDER / f"{name}.mddp").exists():
            solve(store()).save(FOLDER / f"{name}.mddp")
