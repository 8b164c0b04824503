"""The saved format: exact, atomic, and safe to open."""

import errno
import io
import json
import os
import zipfile

import numpy as np
import pytest
import sympy
from sympy.codegen.cfunctions import log1p

import momentddp as md
from momentddp.io import archive, expressions, models

X, U = sympy.Symbol("x", positive=True), sympy.Dummy("u", integer=True)
ARRAYS = {
    "cuts": np.array([[0.1, -0.0, np.nan], [np.inf, 5e-324, 1 / 3]]).T,
    "none": np.zeros((0, 3), dtype=np.int32),
    "names": np.array(["é", "=1+1"]),
}


def example(cost=X * U, price=0.3):
    m = md.Model(3, discount=0.9)
    m.state(X, 0, 1, initial=md.Normal(0.5, 0.1, truncate=2), unit="°C", outside="clamp")
    m.control(U, [0, 0, -1], 1, integer=True)
    p = m.parameter("__import__('os')", [0.1, 0.2, price])
    a, b = m.noise(["a", "b"], md.Discrete([(1, 2), (3, 4)], [0.3, 0.7]), observed=True)
    laws = md.PerStage([md.Uniform(0, 1), md.Discrete([1]), md.Normal(0, 1)])
    m.dynamics(X, p * X + a * b * m.noise("w", laws, observed=False))
    m.constraint(U <= X, name="<b>", stages=[0, 2])
    m.terminal_constraint(sympy.Eq(X, 0.5))
    m.maximize(cost, terminal=X**2)
    return m


@pytest.fixture
def path(tmp_path):
    archive.write(tmp_path / "result", "ddp", example(), {"bound": -np.inf}, ARRAYS)
    return tmp_path / "result"


def rewrite(path, member, change):
    with zipfile.ZipFile(path) as packed:
        members = {name: packed.read(name) for name in packed.namelist()}
    if isinstance(change, dict):
        change = json.dumps(json.loads(members[member]) | change)
    with zipfile.ZipFile(path, "w") as packed:
        for name, content in (members | {member: change}).items():
            packed.writestr(name, content)


def test_everything_comes_back(path):
    saved, original = archive.read(path), example()
    assert os.listdir(path.parent) == ["result"]
    assert (saved.kind, saved.meta) == ("ddp", {"bound": -np.inf})
    assert saved.versions["sympy"] == sympy.__version__
    for name, array in ARRAYS.items():
        assert (saved.arrays[name].shape, saved.arrays[name].dtype) == (array.shape, array.dtype)
        assert saved.arrays[name].tobytes() == array.tobytes()
    assert list(saved.model.expressions()) == list(original.expressions())
    assert (saved.model.sense, saved.model.discount, saved.model.horizon) == (-1, 0.9, 3)
    for group in ("states", "controls", "parameters", "noises", "constraints"):
        for ours, theirs in zip(getattr(saved.model, group), getattr(original, group), strict=True):
            assert all(np.array_equal(v, vars(theirs)[k]) for k, v in vars(ours).items())


@pytest.mark.parametrize(
    "cost",
    [
        sympy.Max(0, X - U, U) + sympy.Min(X, 2) * sympy.Abs(U) + sympy.sign(U) / X,
        sympy.Piecewise((X, (U > 0) & (X <= 1) | sympy.Eq(X, 2)), (1, sympy.Ne(U, 1)), (0.1, True)),
        sympy.Piecewise(
            (1, sympy.Xor(X > 1, U > 0)), (2, sympy.Piecewise((X, U > 1), (U, True)) > 3), (0, True)
        ),
        sympy.Heaviside(U) + sympy.floor(X) + sympy.Mod(U, 2) + sympy.KroneckerDelta(U, 1),
        sympy.sqrt(2) * sympy.sin(sympy.pi * X / 7) + sympy.E * sympy.atan2(X, U) + sympy.erf(1),
        sympy.tanh(X) ** 1.5 + sympy.exp(-X) * sympy.log(3) + log1p(X) + sympy.besselj(0, X),
        X * 1e-300 + U * 5e-324 + X**2 * (0.1 + 0.2) + X**3 * sympy.Float("0.1", 50),
        X * 10**40 / 3 + U * np.float32(0.1),
        sympy.Mul(2, X + 1, evaluate=False) + sympy.UnevaluatedExpr(U),
    ],
    ids=lambda cost: str(cost)[:20],
)
def test_expressions_are_identical(cost):
    text = json.dumps(models.encode(example(cost).checked()))
    loaded = models.decode(json.loads(text)).stage_cost
    assert loaded == cost
    assert sympy.srepr(loaded) == sympy.srepr(cost)
    assert loaded.subs({X: 0.3, U: 1}) == cost.subs({X: 0.3, U: 1})


def test_sums_are_written_out_and_foreign_functions_refused():
    k = sympy.Symbol("k")
    summed = example(sympy.Sum(X**k, (k, 1, 2)))
    assert models.decode(models.encode(summed)).stage_cost == X + X**2
    with pytest.raises(md.DataError, match=r"cannot be saved: table\(x\)"):
        models.encode(example(sympy.Function("table")(X)))


def test_the_difference_of_models(path):
    assert models.difference(example(), archive.read(path).model) is None
    assert models.difference(example(), example(price=0.1 + 0.2)) == "parameters"
    assert models.difference(example(), example(X + U)) == "stage cost"


def test_damage_is_reported_or_harmless(path):
    whole, expected = path.read_bytes(), models.encode(example().checked())
    for length in range(0, len(whole), 97):
        path.write_bytes(whole[:length])
        with pytest.raises(md.DataError, match="damaged|empty"):
            archive.read(path)
    refused = 0
    for place in range(0, len(whole), 7):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x11]) + whole[place + 1 :])
        try:
            saved = archive.read(path)
        except md.DataError:
            refused += 1
            continue
        assert models.encode(saved.model) == expected
        assert saved.arrays["cuts"].tobytes() == ARRAYS["cuts"].tobytes()
    assert refused > len(whole) / 14


@pytest.mark.parametrize(
    ("change", "message"),
    [({"version": 3}, "newer momentddp"), ({"kind": "os"}, "unknown kind"), ({}, "damaged")],
)
def test_files_that_this_version_cannot_restore(path, change, message):
    rewrite(path, "manifest.json", change)
    with pytest.raises(md.DataError, match=message):
        md.load(path)


def test_stored_text_is_never_run(path):
    witness = path.with_name("witness")
    code = f"open({str(witness)!r}, 'w')"
    for nodes in (
        [["Rational", code, 1]],
        [["Float", code]],
        [["sin", code]],
        [["Symbol", code], ["sympify", 0]],
    ):
        rewrite(path, "model.json", {"stage_cost": nodes})
        with pytest.raises(md.DataError, match="damaged"):
            archive.read(path)
    assert not witness.exists()


@pytest.mark.parametrize(
    "nodes",
    [
        [["Symbol", "x"], *(["Add", i, i] for i in range(80))],
        [["Symbol", "x"], *(["sin", i] for i in range(expressions.MAX_DEPTH))],
        [["Rational", 9, 1], *(["Pow", 0, i] for i in range(5))],
        [["Rational", 10**12, 1], ["factorial", 0]],
        [["BigFloat", 1, 10**15, 53]],
    ],
    ids=["wide", "deep", "tower", "factorial", "exponent"],
)
def test_small_files_cannot_ask_for_endless_work(path, nodes):
    rewrite(path, "model.json", {"stage_cost": nodes})
    with pytest.raises(md.DataError, match="limit|too large|malformed"):
        archive.read(path)


def test_arrays_hold_no_objects_and_no_more_than_is_there(path, monkeypatch):
    pickled, boastful = io.BytesIO(), io.BytesIO()
    np.save(pickled, np.array([{}]), allow_pickle=True)
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    np.lib.format.write_array_header_1_0(boastful, header)
    for content, message in ((pickled, "other than numbers"), (boastful, "does not match")):
        rewrite(path, "arrays/cuts.npy", content.getvalue())
        with pytest.raises(md.DataError, match=message):
            archive.read(path)
    monkeypatch.setattr(archive, "MAX_BYTES", 100)
    with pytest.raises(md.DataError, match="limits"):
        archive.read(path)


def test_a_failed_write_leaves_the_earlier_file(path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    before = path.read_bytes()
    for target in (path.parent, path.parent / "nowhere" / "result"):
        with pytest.raises(md.DataError, match="folder"):
            archive.write(target, "ddp", example(), {}, {})
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(md.DataError, match="No space left.*unchanged"):
        archive.write(path, "ddp", example(), {}, {})
    assert path.read_bytes() == before
    assert os.listdir(path.parent) == ["result"]
