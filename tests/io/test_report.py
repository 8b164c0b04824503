"""The folder of `--out`: complete, self-contained, and with names that stay text."""

import csv
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
import sympy

import momentddp as md
from momentddp.cli import output, report
from momentddp.io.tables import write_csv
from momentddp.model.latex import model_lines
from momentddp.plots import style
from momentddp.plots.typeset import typeset

NAMES = ["<b>x</b>", "=1+1", "$T_1"]


def awkward():
    m = md.Model(8, discount=0.9)
    x = m.state(NAMES[0], 0, 1e7, initial=md.Uniform(0, 1), unit="<i>m³</i>")
    u = m.control(NAMES[1], -1, np.arange(8), integer=True, unit="%")
    p = m.parameter(NAMES[2], np.arange(8) / 7)
    w = m.noise("theta_1", md.Discrete([0, 1], [0.25, 0.75]), observed=True)
    v = m.noise(r"a\b^{c} & #d", md.Normal(0, 1), observed=False)
    m.dynamics(x, sympy.Max(0, x + u - w) + sympy.Piecewise((v, (u > 0) & (x <= 1)), (0, True)))
    m.constraint(x + u <= 2 * p, name="<script>alert(1)</script>", stages=[1, 2])
    m.terminal_constraint(sympy.Eq(x, 0.5))
    m.minimize(p * sympy.Abs(u) / 3 + sympy.sqrt(x) * sympy.sin(p) ** 2, terminal=-1e-7 * x**2)
    return m


def figure():
    drawn, (panel,) = style.panels(1)
    panel.set_ylabel(style.label(NAMES[2], NAMES[2]))
    return drawn


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.text += text


def test_the_page_stands_alone_and_names_stay_text(tmp_path):
    table = pd.DataFrame(dict.fromkeys(NAMES, NAMES))
    found = report.Report(
        NAMES[0], awkward(), [tuple(NAMES)], NAMES, {"../a": figure}, {NAMES[0]: table}
    )
    output.write(found, tmp_path, "momentddp run '<b>.py'")
    page = Page(tmp_path / "report.html")
    assert not {"b", "i", "script", "link", "code"} & set(page.tags)
    assert page.tags.count("svg") >= len(model_lines(awkward()))
    assert [link[:22] for link in page.links] == ["data:image/png;base64,"]
    assert all(text in page.text for text in [*NAMES, "<script>", "momentddp run '<b>.py'"])
    assert len(list(tmp_path.iterdir())) == 4


def test_csv_holds_no_formula_and_every_digit(tmp_path):
    table = pd.DataFrame({"=1+1": [-0.1 - 0.2, 1], "@a": ["-x", "°C"], "b": ["-1.5", "+A1"]})
    write_csv(table, tmp_path / "a.csv")
    with open(tmp_path / "a.csv", encoding="utf-8-sig") as stream:
        assert list(csv.reader(stream)) == [
            ["'=1+1", "'@a", "b"],
            ["-0.30000000000000004", "'-x", "-1.5"],
            ["1.0", "°C", "'+A1"],
        ]


def test_a_failing_figure_loses_nothing_else(tmp_path):
    class Result:
        def save(self, path):
            assert not list(tmp_path.iterdir())
            path.write_text("saved first")

    figures = {"bad": lambda: 1 / 0, "good": figure}
    found = report.Report("t", None, [], [], figures, {"t": pd.DataFrame({"a": [1]})}, Result())
    with pytest.raises(md.DataError, match="bad.png could not be made. ZeroDivisionError"):
        output.write(found, tmp_path, "")
    written = {path.name for path in tmp_path.iterdir()}
    assert written == {"result.mddp", "t.csv", "good.png", "good.pdf", "report.html"}
    assert "bad.png could not be made" in Page(tmp_path / "report.html").text


def test_formulas_read_as_they_were_written():
    m = md.Model(2)
    x, u = m.state("x_1", 0, 2.5e-7, initial=0), m.control("flow", 0, 1)
    m.constraint(x + 0.1 * u <= 3, name="cap")
    formulas = [(line.formula, line.note) for line in model_lines(m)]
    assert formulas[0] == (r"0.1 \cdot \mathrm{flow} + x_{\mathrm{1}} \leq 3", "cap")
    assert r"[0, 2.5 \cdot 10^{-7}]" in formulas[1][0]
    assert formulas[0][0] in m._repr_latex_()


def test_risk_regimes_and_periods_are_shown():
    m = md.Model(None, discount=0.9, period=2)
    m.regime("wet", [[0.5, 0.5], [0.1, 0.9]], initial=0)
    price = m.parameter("p", md.ByRegime([1, 2]))
    m.minimize(price * m.control("u", 0, 1), risk=md.AVaR(0.1, 0.25))
    goal, risk, _, regime, _, _, parameter = lines = model_lines(m)
    assert goal.formula.startswith(r"\rho") and "after 2 stages" in goal.note
    assert risk.formula == r"\rho = 0.75\,\mathbb{E} + 0.25\,\mathrm{AVaR}_{0.1}"
    assert regime.heading == "regime" and (parameter.formula, parameter.note) == (
        "p = 2",
        "in regime 1",
    )
    assert not any("<code>" in typeset(line.formula) for line in lines)


def test_large_models_are_cut_short_and_long_lines_can_break():
    m = md.Model(1)
    m.minimize(sum(m.control(f"u{i}", 0, 1) for i in range(300)))
    lines = model_lines(m)
    assert (len(lines), lines[-1].note) == (14, "and 288 more")
    assert typeset(lines[0].formula).count("<svg") == 41
    assert typeset(r"\mathrm{温度} \cdot 2 < 1") == "<code>温度 · 2 &lt; 1</code>"
