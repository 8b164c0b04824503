"""An `--out` folder never mixes two runs' files, and the user's own are never touched."""

from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest

from momentddp import loading
from momentddp.cli import main, model_file, page
from momentddp.cli.folder import RECORD, SWEEP, Folder
from momentddp.cli.report import Report


class Drawn:
    """Stands for a figure, which would take a second to draw."""

    def savefig(self, stream, **options):
        stream.write(b"a picture")


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs a model file whose result holds `name`, and which has a table of that name."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("matplotlib.pyplot.close", lambda figure: None)
    monkeypatch.setattr(page, "versions", lambda: {"momentddp": "0.1.0"})

    def saved(path):
        return SimpleNamespace(figures=lambda: {path.read_text(): Drawn})

    def run(name, *words):
        def solve(args):
            if args.checkpoint:
                args.checkpoint.write_text("half way")
            result = SimpleNamespace(save=lambda path: path.write_text(name))
            tables = {name: pd.DataFrame({"x": [1]})}
            return Report(name, None, [], [], {name: Drawn}, tables, result)

        monkeypatch.setattr(model_file, "run", solve)
        assert main(["run", "model.py", "--out", "out", *words]) == 0

    monkeypatch.setattr(loading, "load", saved)
    return run


def listed(folder="out"):
    return {path.name for path in Path(folder).iterdir()} - {RECORD}


def files_of(name):
    return {"result.mddp", "report.html", f"{name}.csv", f"{name}.png", f"{name}.pdf"}


@pytest.mark.parametrize("recorded", [True, False])
def test_an_earlier_run_is_moved_aside(run, capsys, recorded):
    run("a")
    if not recorded:
        Path("out", RECORD).unlink()
    assert main(["plot", "out", "--format", "svg"]) == 0
    Path("out/notes.txt").write_text("mine")
    run("b")
    assert "earlier-1" in capsys.readouterr().out
    assert listed() == files_of("b") | {"notes.txt", "earlier-1"}
    assert listed("out/earlier-1") == files_of("a") | {"a.svg"}
    run("b")
    assert Path("out/earlier-1/result.mddp").read_text() == "a"
    assert Path("out/earlier-2/result.mddp").read_text() == "b"


def test_the_users_files_stay_under_our_names_too(run, capsys):
    Path("out").mkdir()
    for name in ("result.mddp", "report.html", "earlier-1"):
        Path("out", name).write_text("mine")
    run("a")
    assert "result-2.mddp" in capsys.readouterr().out
    Path("out/a.csv").write_text("mine")  # an edit makes it the user's
    run("a")
    for name in ("result.mddp", "report.html", "earlier-1", "a.csv"):
        assert Path("out", name).read_text() == "mine"
    assert {"result-2.mddp", "report-2.html", "a-2.csv", "earlier-2"} <= listed()
    assert main(["plot", "out", "--format", "svg"]) == 0
    assert "a.svg" in listed()


def test_a_checkpoint_in_the_folder(run):
    run("a", "--checkpoint", "out/result.mddp")
    assert listed() == files_of("a")
    assert Path("out/result.mddp").read_text() == "a"
    run("b", "--checkpoint", "out/saved")
    run("c")
    assert Path("out/saved").read_text() == "half way"


def test_figures_of_two_results_do_not_mix(run):
    for name in "ab":
        Path(name).write_text(name)
        for suffix in ("png", "svg"):
            assert main(["plot", name, "--out", "figures", "--format", suffix]) == 0
    assert listed("figures") == {"b.png", "b.svg", "earlier-1"}


def test_a_sweep_takes_its_runs_along(run):
    Path("out/runs").mkdir(parents=True)
    Folder.read(Path("out")).begin(SWEEP)
    for name in ("0123456789ab.mddp", "mine.json"):
        Path("out/runs", name).write_text("")
    run("a")
    assert listed("out/runs") == {"mine.json"}
    assert listed("out/earlier-1/runs") == {"0123456789ab.mddp"}
