import subprocess
import sys

import cases
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import momentddp as md
from momentddp.cli import main

MODEL = """
import momentddp as md
m = md.Model(2)
x, u = m.state("x", 0, 4, initial=1), m.control("u", -1, 1)
m.dynamics(x, x + u)
m.maximize(-u**2, terminal=x)
"""


def python(code):
    return subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout


def test_help_and_list_import_nothing_heavy():
    loaded = python(
        "import sys; from momentddp.cli import main; main([]); main(['list'])\n"
        "print({'numpy', 'sympy', 'pandas', 'matplotlib'} & set(sys.modules))"
    )
    assert "borehole" in loaded and loaded.endswith("set()\n")


def test_the_main_job_never_loads_the_compiler(tmp_path):
    printed = python(
        "import sys; from momentddp.cli import main\n"
        f"code = main(['run', 'borehole', '--paths', '5', '--out', {str(tmp_path)!r}])\n"
        "print(code, 'numba' in sys.modules)"
    )
    assert printed.endswith("0 False\n")
    assert all(word in printed for word in ("Certified lower bound", "relaxation", "statistical"))
    assert 41357 < pd.read_csv(tmp_path / "history.csv")["bound"].max() < 41361.67
    assert all(
        plt.imread(tmp_path / f"{name}.png").std() > 0
        for name in ("values", "convergence", "trajectories")
    )


def test_a_model_file_with_a_checkpoint(tmp_path, capsys):
    (tmp_path / "model.py").write_text(MODEL)
    words = ["run", str(tmp_path / "model.py"), "--quiet"]
    assert main([*words, "--checkpoint", str(tmp_path / "run")]) == 0
    assert md.load(tmp_path / "run").bound == pytest.approx(1.5, abs=1e-6)
    assert main([*words, "--resume", str(tmp_path / "run")]) == 0
    assert "Certified upper bound" in capsys.readouterr().out


@pytest.mark.parametrize(
    "text, words, message",
    [
        (None, ["borehol"], "Did you mean 'borehole'"),
        (None, ["missing.py"], "no file missing.py"),
        (None, ["borehole", "--boreholes", "0"], "number of boreholes"),
        (None, ["borehole", "--order", "1", "--cut-degree", "2"], "least order is 2"),
        ("x = 1", [], "defines no Model"),
        ("x = (", [], "SyntaxError"),
        (MODEL + "m.constraint(x == u)", [], "line 7: The constraint is just False"),
        (MODEL + "m.constraint(y <= 1)", [], "line 7: NameError"),
        (MODEL + "m.terminal_constraint(x >= 3.5)", [], "infeasible"),
        (MODEL, ["--out", "model.py"], "Cannot write to the folder"),
    ],
)
def test_a_mistake_gets_a_message(tmp_path, monkeypatch, capsys, text, words, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.py").write_text(text or "")
    assert main(["run", *(["model.py"] if text else []), *words]) == 1
    assert message in capsys.readouterr().err


def test_value_plots_draw_the_values_and_each_cut():
    result = md.solve(cases.linear_quadratic(), progress=False)
    (panel,) = result.plot_values(2, state="x1", at={"x0": 0.5}).axes
    x, y = panel.lines[0].get_data()
    np.testing.assert_allclose(y, result.value(2, {"x0": 0.5, "x1": x}))
    assert len(panel.lines) == 1 + len(result.cuts(2))
    assert "x0 = 0.5" in panel.figure.get_supxlabel()


def test_variables_may_take_our_column_names():
    m = md.Model(2)
    x, u = m.state("stage", 0, 4, initial=1, unit="$"), m.control("cost", 1, 2, unit="$")
    m.dynamics(x, x + u)
    m.minimize(3 * u)
    simulation = md.solve(m, progress=False).simulate(1)
    assert list(simulation.paths) == ["path", "stage_", "stage", "cost", "cost_"]
    np.testing.assert_allclose(simulation.plot().axes[0].lines[0].get_ydata(), [1, 2, 3], atol=1e-7)


def test_a_repeated_command_keeps_the_earlier_checkpoint_apart(tmp_path, capsys):
    (tmp_path / "model.py").write_text(MODEL)
    out = tmp_path / "out"
    words = ["run", str(tmp_path / "model.py"), "--checkpoint", str(out / "result.mddp")]
    words += ["--out", str(out), "--quiet", "--paths", "0"]
    assert main(words) == 0
    first = (out / "result.mddp").read_bytes()
    assert main(words) == 0
    assert "momentddp: warning: " in capsys.readouterr().err
    assert [path.name for path in out.glob("*.mddp")] == ["result.mddp"]
    assert [path.read_bytes() for path in out.glob("earlier-1/*.mddp")] == [first]


@pytest.mark.parametrize(
    ("flag", "row"), [("--periodic", "One year alone"), ("--risk", "Worst 10% of years")]
)
def test_a_borehole_is_set_beside_its_plain_twin(flag, row, tmp_path, capsys):
    quick = ["--max-iterations", "1", "--paths", "2", "--checkpoint", str(tmp_path / "run")]
    assert main(["run", "borehole", flag, "--quiet", *quick]) == 0
    assert row in capsys.readouterr().out
    model = md.load(tmp_path / "run").model
    assert (model.horizon is None, bool(model.risks)) == (flag == "--periodic", flag == "--risk")
