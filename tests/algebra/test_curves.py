"""Every enclosure of a curve holds, in 50 digits, on random ranges."""

from fractions import Fraction

import mpmath
import numpy as np
import pytest

from polynomials import Interval
from polynomials.curves import FUNCTIONS, Arc, Curve

EXPONENTS = [-3.0, -1.0, -0.5, 0.1, 1 / 3, 0.5, 1.0, 1.5, 2.7, 3.0]
CURVES = [*map(Curve, FUNCTIONS), *(Curve("power", (r, r)) for r in EXPONENTS)]


def exact(curve, x):
    x = mpmath.mpf(x)
    return (
        x ** mpmath.mpf(curve.exponent[0]) if curve.name == "power" else vars(mpmath)[curve.name](x)
    )


def random_range(rng, curve):
    """Narrow or wide, and often next to a pole or at the foot of a root."""
    domain, width = curve.function.domain, 10 ** rng.uniform(-7, 1.4)
    lower = rng.uniform(-6, 6) if domain == "real" else 10 ** rng.uniform(-6, 2)
    if domain == "non-negative" and rng.random() < 0.5:
        lower = 0.0
    if domain == "non-zero" and rng.random() < 0.5:
        return -lower - width, -lower
    return lower, lower + width


@pytest.mark.parametrize("curve", CURVES, ids=lambda c: f"{c.name} {c.exponent[0]:.2g}")
def test_enclosures_hold(curve):
    rng = np.random.default_rng(CURVES.index(curve))
    for degree in (2, 2, 2, 4, 4, 8):
        lower, upper = random_range(rng, curve)
        arc, whole = Arc(curve, lower, upper, degree), Interval(np.array(lower), np.array(upper))
        near = (upper - lower) * 10 ** rng.uniform(-9, -1, 8)
        points = np.r_[lower, upper, lower + near, upper - near, rng.uniform(lower, upper, 30)]
        image, some = curve.image(whole), rng.choice(len(arc.touching[0]), 6)
        polynomials = np.vstack([arc.band[0], arc.touching[0][some]])
        remainders = Interval.join([arc.band[1], arc.touching[1][some]])
        with mpmath.workdps(50):
            for x in points.tolist():
                y, s = exact(curve, x), (mpmath.mpf(x) - arc.center) / arc.radius
                assert float(image.lower) <= y <= float(image.upper)
                for p, low, high in zip(
                    polynomials, remainders.lower, remainders.upper, strict=True
                ):
                    assert low <= y - mpmath.polyval(p[::-1].tolist(), s) <= high
                around = Interval(*np.nextafter(float(y), [-np.inf, np.inf]))
                back = curve.preimage(around, whole)
                assert back.lower <= x <= back.upper


@pytest.mark.parametrize("curve", CURVES, ids=lambda c: f"{c.name} {c.exponent[0]:.2g}")
def test_curvatures_are_second_derivatives(curve):
    for x in (0.3, 1.1, 2.9):
        with mpmath.workdps(30):
            second = float(mpmath.diff(lambda x: exact(curve, x), x, 2))
        ours = curve.ranges("curvature", Interval.of(x))
        assert [ours.lower, ours.upper] == pytest.approx([second] * 2, rel=1e-12, abs=1e-14)


def test_a_band_is_near_the_best_and_shrinks_with_its_range():
    """On [-h, h], the best parabola misses exp by about h³/24."""
    for h in (0.4, 0.1, 0.025):
        assert Arc(Curve("exp"), -h, h, 2).band[1].width == pytest.approx(h**3 / 12, rel=0.1)


def test_touching_polynomials_close_in_from_both_sides():
    arc, x = Arc(Curve("sin"), -4.0, 4.0, 4), np.linspace(-4, 4, 200)
    polynomials, remainders = arc.touching
    values = np.polynomial.polynomial.polyval(x / 4, polynomials.T)
    below = (values + remainders.lower[:, None]).max(axis=0)
    above = (values + remainders.upper[:, None]).min(axis=0)
    assert (above - below).max() < arc.band[1].width / 10


def test_an_uncertain_exponent_covers_all_its_values():
    values = Curve("power", (0.3, 0.4), Fraction(1, 3)).image(Interval.of(8.0))
    assert values.lower <= 8**0.3 < 8**0.4 <= values.upper * (1 + 1e-15)
