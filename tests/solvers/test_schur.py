"""The parts of our interior-point method, against dense linear algebra."""

from concurrent.futures import ThreadPoolExecutor
from threading import Event
from types import SimpleNamespace

import numpy as np
import pytest
from conic_cases import planted
from scipy import linalg

from momentddp.solvers.conic import Settings, pack, unpack
from momentddp.solvers.schur import dense, fronts, method
from momentddp.solvers.schur.cones import Cones
from momentddp.solvers.schur.direction import Directions, Residuals
from momentddp.solvers.schur.newton import Newton
from momentddp.solvers.schur.workers import Workers

GIANT = (3, 24, 9)  # its middle group has 300 variables, which threads share


@pytest.fixture(scope="module")
def pool():
    with ThreadPoolExecutor(3) as threads:
        yield threads


def scaled_at_random(problem, workers, rng):
    def interior():
        roots = [rng.normal(size=(size, size)) for size in problem.blocks]
        matrices = [pack(root @ root.T + np.eye(len(root))) for root in roots]
        return np.concatenate([rng.uniform(1, 2, problem.linear), *matrices])

    cones, s, z = Cones(problem, workers), interior(), interior()
    assert cones.rescale(s, z)
    np.testing.assert_allclose(cones.scale(s), cones.point, atol=1e-9)
    np.testing.assert_allclose(cones.unscale(cones.point), z, atol=1e-9)
    return cones


@pytest.mark.parametrize("size", [1, 8, 9, 64, 65, 200])
@pytest.mark.parametrize("links", [0, 5])
def test_a_front_is_factored_as_lapack_would(size, links):
    rng = np.random.default_rng(size)
    root, rows = rng.normal(size=(size, size)), rng.normal(size=(size, links))
    matrix = root @ root.T + np.eye(size)
    front, upper = np.hstack([np.triu(matrix), rows]), linalg.cholesky(matrix)
    assert dense.cholesky(front, dense.workspace())
    np.testing.assert_allclose(np.triu(front[:, :size]), upper, atol=1e-11)
    np.testing.assert_allclose(upper.T @ front[:, size:], rows, atol=1e-11)

    matrix[-1, -1] -= 1.001 * upper[-1, -1] ** 2
    assert not dense.cholesky(matrix, dense.workspace())


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("damping", [0, 1e-2])
def test_a_direction_solves_the_newton_equations(pool, threads, damping):
    """Also from a damped factor, which alone would be far off."""
    (problem, _), workers, rng = planted(0, GIANT), Workers(pool, threads), np.random.default_rng(0)
    A, G = problem.A, problem.G
    cones, newton = scaled_at_random(problem, workers, rng), Newton(problem, workers)
    newton.damping[0] = damping
    newton.damping[1] = damping / 1e3
    assert newton.factor(cones, careful=False)
    x, cone, dual, target = (rng.normal(size=n) for n in (*G.T.shape, *G.T.shape))
    directions = Directions(cones, newton, Residuals(A @ x, cone, dual))

    def miss(step):
        return np.abs(A.T @ step.y + G.T @ cones.unscale(step.z) - dual).max()

    step = directions.refined(target, 1e-11, 0.0)
    assert miss(step) < 1e-8
    assert (miss(directions.towards(target)) > 1e-4) == bool(damping)
    np.testing.assert_allclose(A @ step.x, A @ x, atol=1e-8)
    np.testing.assert_allclose(step.s, cones.scale(G @ step.x + cone), atol=1e-8)
    np.testing.assert_allclose(step.s + step.z, target, atol=1e-8)


@pytest.mark.parametrize("size", [1e-3, 1.0, 1e6])
def test_a_step_ends_just_inside_the_cone(pool, size):
    (problem, _), rng = planted(0, GIANT), np.random.default_rng(1)
    cones = scaled_at_random(problem, Workers(pool, 1), rng)
    direction = size * rng.normal(size=len(cones.point))
    slopes = [-(direction / np.where(cones.point, cones.point, 1))[: problem.linear].min()]
    for side, (rows,) in problem.by_size:
        pair = unpack(-direction[rows], side), unpack(cones.point[rows], side)
        slopes.append(linalg.eigvalsh(*pair).max())
    edge = 1 / max(*slopes, 1 / 50)
    assert 0.997 * edge < cones.step(direction, 50.0) <= edge


def test_threads_share_a_giant_without_changing_a_bit(pool):
    problem, optimum = planted(2, GIANT)
    answers = []
    for threads in (1, 2, 3):
        workers = Workers(pool, threads)
        newton = Newton(problem, workers)
        assert newton.giants.any() == (threads > 1)
        with method.own_threads():
            answers.append(method._iterate(problem, Cones(problem, workers), newton, Settings()))
    assert problem.c @ answers[0].x == pytest.approx(optimum, abs=1e-5)
    for other in answers[1:]:
        np.testing.assert_array_equal(other.x, answers[0].x)
        np.testing.assert_array_equal(other.z, answers[0].z)


@pytest.mark.parametrize("threads", [1, 2])
def test_a_group_that_no_damping_mends_ends_the_factorisation(pool, threads):
    (problem, _), workers = planted(0, GIANT), Workers(pool, threads)
    cones = scaled_at_random(problem, workers, np.random.default_rng(0))
    cones.factors[cones.squares[1]] = np.nan
    newton = Newton(problem, workers)
    assert not newton.factor(cones, careful=False)
    assert np.flatnonzero(newton.damping).tolist() == [1]


def test_a_retry_waits_for_every_panel_of_the_failed_attempt(pool, monkeypatch):
    """The third of five panels fails once, while the fourth is slow to form."""
    (problem, _), workers = planted(0, GIANT), Workers(pool, 3)
    cones = scaled_at_random(problem, workers, np.random.default_rng(0))
    newton, events, retried = Newton(problem, workers), [], Event()

    def form(front, top, *rest):
        if top == 0 and "failed" in events:
            events.append("retried")
            retried.set()
        if top == 3 * dense.PANEL and not retried.is_set():
            retried.wait(0.3)
            events.append("formed")
        fronts.form_panel(front, top, *rest)

    def finish(front, top, room):
        if top == 2 * dense.PANEL and "failed" not in events:
            events.append("failed")
            return False
        return dense.finish_panel(front, top, room)

    for name, real, own in (
        ("fronts", fronts, {"form_panel": form}),
        ("dense", dense, {"finish_panel": finish}),
    ):
        monkeypatch.setattr(f"{Newton.__module__}.{name}", SimpleNamespace(**vars(real) | own))
    assert newton.factor(cones, careful=False)
    assert events.index("formed") < events.index("retried")
