import numpy as np
import pytest

from polynomials import Ball, Basis, Enclosure, memo


def test_equal_contents_are_worked_out_once_and_cannot_be_changed():
    calls = []

    @memo.by_content
    def same(array, label):
        calls.append(label)
        return array, label

    given = np.zeros((2, 3))
    for array in (given, given.copy(), given.T, given.astype(int)):  # all with the same bytes
        found, _ = same(array, "a")
        assert (found.shape, found.dtype) == (array.shape, array.dtype)
    assert same(given, "b")[1] == "b"
    assert calls == ["a", "a", "a", "b"]
    given[0, 0] = 1
    assert not same(np.zeros((2, 3)), "a")[0].any()
    with pytest.raises(ValueError, match="read-only"):
        found[0, 0] = 1


def test_what_is_held_stays_within_the_budget():
    calls = []

    @memo.by_content
    def block(label, share):
        calls.append(label)
        return np.zeros(int(share * memo.BUDGET), np.uint8)

    for label in "aabab":
        block(label, 0.6)
    block("c", 1.1), block("c", 1.1)
    assert calls == list("ababcc")


@pytest.mark.parametrize("chebyshev", [False, True])
def test_one_table_of_terms_serves_any_pattern_of_zeros(chebyshev):
    rng = np.random.default_rng(0)
    outer, own = Basis.full(2, 4, chebyshev), Basis.full(2, 1, chebyshev)
    z = rng.uniform(-1, 1, (9, 2))
    for mask in np.ndindex(*[2] * 6):
        for _ in range(2):
            inner = own.polynomial((rng.normal(size=6) * mask).reshape(2, 3))
            for each in (inner, inner.pruned()):
                np.testing.assert_allclose(outer.composed(each)(z), outer(inner(z)), atol=1e-8)
                np.testing.assert_allclose((each + np.array([1.0, 2.0]))(z), inner(z) + [1, 2])


def test_whole_numbers_cancel_exactly():
    """Strict inequalities on pinned integers rest on this."""
    x = Enclosure.identity(1)
    for n in range(1, 200):
        p = x * x * x * x * x - float(n**5)
        assert not p.at(Ball.of([[n]])).nonzero.any()
        assert not len(p.fixed([0], Ball.of([n])).exponents)
