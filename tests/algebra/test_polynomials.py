import numpy as np
import pytest

from polynomials import Basis, sparsity
from polynomials.atoms import atoms
from polynomials.localising import localising_map

both_bases = pytest.mark.parametrize("chebyshev", [False, True])


def random(rng, variables, degree, rows=(), chebyshev=False):
    basis = Basis.full(variables, degree, chebyshev)
    shape = (*rows, len(basis))
    return basis.polynomial(rng.normal(size=shape) * (rng.random(shape) < 0.7))


@pytest.fixture(params=range(3))
def rng(request):
    return np.random.default_rng(request.param)


@both_bases
def test_arithmetic_agrees_with_values(rng, chebyshev):
    p, q = random(rng, 3, 3, (2,), chebyshev), random(rng, 3, 2, (2,), chebyshev)
    z = rng.uniform(-1, 1, (20, 3))
    np.testing.assert_allclose(
        (p * q - 2.0 * p + q[0])(z), p(z) * (q(z) - 2) + q(z)[:, :1], atol=1e-12
    )
    low, high = p.range()
    assert np.all((low <= p(z)) & (p(z) <= high))


def test_chebyshev_terms_are_cosines():
    angles = np.linspace(0, 3, 7)
    np.testing.assert_allclose(
        Basis.full(1, 16, True)(np.cos(angles)[:, None])[:, 16], np.cos(16 * angles), atol=1e-13
    )


def test_chebyshev_terms_give_the_same_values(rng):
    p, z = random(rng, 3, 4), rng.uniform(-1, 1, (20, 3))
    np.testing.assert_allclose(p.in_basis(True)(z), p(z), atol=1e-12)


@both_bases
def test_a_basis_composes_and_differentiates(rng, chebyshev):
    basis, inner = Basis.full(2, 5, chebyshev), random(rng, 3, 2, (2,), chebyshev) * 0.3
    z = rng.uniform(-1, 1, (20, 3))
    np.testing.assert_allclose(basis.composed(inner)(z), basis(inner(z)), atol=1e-9)
    slopes = (basis(z[:, :2] + [0, 1e-6]) - basis(z[:, :2] - [0, 1e-6])) / 2e-6
    np.testing.assert_allclose(basis(z[:, :2]) @ basis.derivative(1).T, slopes, atol=1e-7)


@both_bases
def test_a_points_localising_matrix_is_an_outer_product(rng, chebyshev):
    basis, g, z = (
        Basis.full(2, 6, chebyshev),
        random(rng, 2, 2, (1,), chebyshev),
        rng.uniform(-1, 1, 2),
    )
    rows, columns, weights = localising_map(basis, np.arange(6), basis.coefficients(g))
    i, j = np.tril_indices(6)
    expected = g(z) * basis(z)[i] * basis(z)[j] * np.where(i == j, 1, np.sqrt(2))
    np.testing.assert_allclose(np.bincount(rows, weights * basis(z)[columns]), expected, atol=1e-12)


@both_bases
def test_atoms_are_recovered_only_when_flat(rng, chebyshev):
    basis, points = Basis.full(2, 6, chebyshev), rng.uniform(-1, 1, (3, 2))
    found = atoms(basis, np.array([0.2, 0.3, 0.5]) @ basis(points), 1e-9)
    np.testing.assert_allclose(sorted(found.tolist()), sorted(points.tolist()), atol=1e-6)
    assert atoms(basis, basis(rng.uniform(-1, 1, (200, 2))).mean(axis=0)) is None


def test_a_ring_is_made_chordal():
    ring = frozenset(tuple(sorted((i, (i + 1) % 6))) for i in range(6))
    found = sparsity.cliques(7, ring)
    assert sorted(map(len, found)) == [1, 3, 3, 3, 3]
    assert all(any(set(edge) <= set(clique) for clique in found) for edge in ring)
