"""Sweeps over a problem of Henrion and Lasserre: order 1 gives -3, and order 2 the optimum, -2."""

import os
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import momentddp as md
from momentddp.cli import main
from momentddp.cli.sweeps import workers
from momentddp.cli.sweeps.runs import Run, perform
from momentddp.io import models
from momentddp.plots.comparison import Curve, shortfalls

SOURCE = """
import momentddp as md
m = md.Model(1)
a, b, shift = m.control("a", 0, 2), m.control("b", 2, 4), m.parameter("shift", 0)
squares = [(a - 1) ** 2, (a - b) ** 2, (b - 3) ** 2]
for square in squares:
    m.constraint(square <= 1)
m.minimize(shift - sum(squares))
"""


@pytest.fixture
def sweep(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.py").write_text(SOURCE)
    return lambda line: main(["sweep", *line.split(), "--out", "out"])


@pytest.fixture
def made(monkeypatch):
    """The labels of the runs that were made, here in the test's own process."""
    labels = []

    def in_process(runs, jobs, folder):
        for run in runs:
            if run.label == "order=3":
                raise KeyboardInterrupt
            labels.append(run.label)
            yield run, perform(run, folder / f"{run.key}.mddp")

    monkeypatch.setattr(workers, "locally", in_process)
    return labels


def test_one_table_and_one_plot_from_parallel_runs(sweep):
    assert sweep("model.py --order 0,2 --parameter shift=0,10 --solver clarabel --jobs 2") == 0
    table = pd.read_csv("out/sweep.csv")
    assert table["status"].tolist() == ["refused", "converged"] * 2
    assert table["bound"].dropna().tolist() == pytest.approx([-2, 8], abs=1e-4)
    assert "order" in table["error"][0]
    assert md.load(f"out/{table['result'][3]}").bound == pytest.approx(table["bound"][3], abs=1e-12)
    assert {"sweep.png", "report.html"} <= set(os.listdir("out"))


def test_only_what_is_new_or_changed_runs_again(sweep, made, tmp_path):
    line = "model.py --solver clarabel --method horizon --order "
    assert sweep(line + "1 3 2") == 130
    assert pd.read_csv("out/sweep.csv")["status"].tolist()[1:] == ["interrupted"] * 2
    assert sweep(line + "1 2") == 0
    assert made == ["order=1", "order=2"]
    first, second = pd.read_csv("out/sweep.csv")["bound"]
    assert -3.001 < first <= second == pytest.approx(-2, abs=1e-4)
    (tmp_path / "model.py").write_text(SOURCE.replace('"shift", 0', '"shift", 1'))
    assert sweep(line + "2") == 0
    assert pd.read_csv("out/sweep.csv")["bound"].tolist() == pytest.approx([-1], abs=1e-4)


def test_a_study_option_and_a_model_that_cannot_be_built(sweep, made):
    assert sweep("borehole --boreholes 0 1 --order 1 --method horizon --solver clarabel") == 1
    table = pd.read_csv("out/sweep.csv")
    assert table["boreholes"].tolist() == [0, 1]
    assert "number of boreholes" in table["error"][0]
    assert 41329 < table["bound"][1] < 41361.67


def test_a_run_goes_on_from_its_checkpoint_within_its_limit(tmp_path):
    model = md.studies.borehole()
    options = {"method": "moment", "solver": "clarabel", "tol": 1e-9}
    path = tmp_path / "checkpoint"
    begun = md.solve(model, **options, max_iterations=1, checkpoint=path, progress=False)
    run = Run("", {}, "", models.encode(model), options | {"max_iterations": 2}, 0)
    history = perform(run, path).history
    assert history["iteration"] == [1, 2]
    assert history["seconds"][0] == begun.history["seconds"][0]


class Crash:
    def __reduce__(self):
        return os._exit, (7,)


def test_a_crashed_process_loses_no_other_run(tmp_path):
    names = {}
    exec(SOURCE, names)
    good = Run("good", {}, "", models.encode(names["m"]), {"order": 2, "solver": "clarabel"}, 0)
    bad = replace(good, key="bad", options={"order": Crash()})
    rows = {run.key: outcome.row for run, outcome in workers.locally([bad, good], 1, tmp_path)}
    assert "code 7" in rows["bad"]["error"]
    assert rows["good"]["bound"] == pytest.approx(-2, abs=1e-4)


def test_on_a_dask_cluster(sweep):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    size = {"n_workers": 1, "threads_per_worker": 1, "processes": False}
    with distributed.LocalCluster(**local, **size) as cluster:
        line = "model.py --order 2 --solver clarabel --parameter shift=1,2 --scheduler "
        assert sweep(line + cluster.scheduler_address) == 0
    table = pd.read_csv("out/sweep.csv")
    assert table["bound"].tolist() == pytest.approx([-1, 0], abs=1e-4)
    assert all(os.path.isfile(f"out/{name}") for name in table["result"])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("model.py --parameter shfit=1,2", "Did you mean 'shift'"),
        ("borehole --demand none.csv", "Cannot read none.csv"),
        ("borhole", "Did you mean 'borehole'"),
    ],
)
def test_mistakes_stop_it_before_any_run(sweep, line, message, capsys):
    assert sweep(line) == 1
    assert message in capsys.readouterr().err
    assert not os.path.exists("out")


def test_an_option_without_effect_is_refused(sweep, tmp_path, capsys):
    (tmp_path / "load.csv").write_text("heat;cool\n" + "1;2\n" * 12)
    assert sweep("borehole --demand load.csv --first-month 1 5") == 1
    assert "--first-month all give the same model" in capsys.readouterr().err


def test_bounds_are_compared_within_their_own_model():
    histories = [("a", 1, [-np.inf, 90]), ("a", 1, [100]), ("b", -1, [12, 10])]
    found = shortfalls([Curve("", model, sense, [], b, []) for model, sense, b in histories])
    assert np.concatenate(found) == pytest.approx([np.nan, 0.1, 0, 0.2, 0], nan_ok=True)
