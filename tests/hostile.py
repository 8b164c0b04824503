"""Tiny seeded problems that aim at ties, cancellation, big M, offsets and wide boxes.

A seed picks a family, its exact numbers, their spelling and the options. Each family's candidates
include the points at which its constraints tie, so a bound that loses such a point is false.
"""

import random
from fractions import Fraction
from itertools import accumulate

import sympy
from exact import Problem, Spelling, relation, spelled
from hostile_numbers import coin, fraction, fractions, large, tie, tied, weights
from sympy import Abs, Max, Min, Piecewise


def tied_parameters(rng):
    """A coefficient that is zero, so that its constraint says nothing."""
    problem = Problem(rng.randint(1, 2))
    (left, right), most = tie(rng, problem), 10 * fraction(rng)
    u, sign = problem.control(rng.choice([0, -most]), most), rng.choice([1, -1])
    term = u ** rng.choice([1, 1, 2])
    problem.constraints = [tied(rng, left * term, right * term)]
    problem.cost = sign * fraction(rng) * u
    if coin(rng):
        x = problem.state(-2 * most, 2 * most, 0)
        problem.dynamics[x] = x + u
        problem.terminal_constraints = [x >= problem.horizon * most]
    return problem


def tied_integers(rng):
    """A coefficient that is zero at the best value of an integer."""
    problem, best, rate = Problem(1), rng.randint(1, 4), fraction(rng)
    n, u = problem.control(0, 5, integer=True), problem.control(0, 10 * fraction(rng))
    slope = problem.parameter(rate) if coin(rng) else rate
    problem.constraints = [relation(slope * n * u, rng.choice(["<=", "=="]), best * rate * u)]
    problem.cost = -n * u
    return problem


def tied_noise(rng):
    """A coefficient that is zero in one outcome, be it seen before the decision or not."""
    problem, (low, gap, rate) = Problem(1), fractions(rng, 3)
    u = problem.control(0, 10 * fraction(rng))
    w = problem.noise([low, low + gap], weights(rng, 2), observed=coin(rng))
    limit = rate * (low + gap)
    if coin(rng):
        limit = problem.noise([limit, limit + fraction(rng)], observed=coin(rng))
    problem.constraints = [relation(rate * w * u, "<=", limit * u)]
    problem.cost = -u * rng.choice([1, w])
    return problem


def tied_states(rng):
    """A coefficient that is zero along the one path that the state takes."""
    problem, (start, step) = Problem(rng.randint(1, 3)), fractions(rng, 2)
    path = [start + stage * step for stage in range(problem.horizon + 1)]
    if coin(rng):
        x = problem.state(rng.choice([0, start]), path[-1] + rng.randint(0, 1), start)
        level, problem.dynamics[x] = x, x + step
    else:
        x = problem.state(0, problem.horizon, 0, integer=True)
        level, problem.dynamics[x] = start + step * x, x + 1
    u = problem.control(0, 10 * fraction(rng))
    problem.constraints = [tied(rng, level * u, problem.parameter(*path[:-1]) * u)]
    problem.cost = -u
    return problem


def tied_constants(rng):
    """A knapsack that is exactly full, or a constraint that leaves one point."""
    problem, sizes = Problem(1), fractions(rng, 3)
    left, right = tie(rng, problem)
    if coin(rng):
        taken = [problem.control(0, 1, integer=True) for _ in sizes]
        load = sum(size * b for size, b in zip(sizes, taken, strict=True))
        full = relation(load + left, rng.choice(["<=", "=="]), sizes[0] + sizes[1] + right)
        problem.constraints, problem.cost = [full], -load
    else:
        u, v = (problem.control(size, size + 1) for size in sizes[:2])
        load = u ** rng.randint(1, 2) + sizes[2] * v
        corner = load.xreplace({u: sympy.Rational(sizes[0]), v: sympy.Rational(sizes[1])})
        problem.constraints = [relation(load + left, "<=", corner + right)]
        problem.cost = rng.choice([1, -1]) * u - v
    return problem


def pinned_sums(rng):
    """Inexact sums take the state exactly to its bound, which pins every decision."""
    problem = Problem(rng.randint(2, 4))
    steps, start, sign = fractions(rng, problem.horizon), fraction(rng), rng.choice([1, -1])
    growth = rng.choice([1, 1, Fraction(11, 10)])
    *_, end = accumulate(steps, lambda level, step: growth * level + step, initial=start)
    x = problem.state(*sorted([0, sign * end]), sign * start)
    u = problem.control(0, 1, integer=coin(rng))
    offset = rng.choice([0, large(rng, 3, 11)])
    inflow = problem.parameter(*(offset + step for step in steps)) - problem.parameter(offset)
    problem.dynamics[x] = growth * x + sign * (inflow + u)
    problem.cost = fraction(rng) * x + rng.choice([1, -1]) * u
    return problem


def equalities(rng):
    """An equality to eliminate, and a second one that repeats it in other numbers."""
    problem, (a, b, factor, most) = Problem(1), fractions(rng, 4)
    total = a * most + b * rng.choice([0, Fraction(1, 3), 3])  # the last leaves one point
    u = problem.control(0, most, (total - 3 * b) / a)
    v = problem.control(0, 3, (total - a * u) / b)
    left, right = tie(rng, problem)
    repeats = [
        tied(rng, factor * (a * u + b * v), factor * total),
        tied(rng, left * (a * u + b * v), right * total),
        tied(rng, (a + left) * u + b * v, total + right * u),
        tied(rng, a * u**2 + b * u * v, total * u),
    ]
    problem.constraints = [relation(a * u + b * v, "==", total), rng.choice(repeats)]
    rng.shuffle(problem.constraints)
    problem.cost = rng.choice([1, -1]) * u + rng.choice([1, -1]) * fraction(rng) * v
    return problem


def big_m(rng):
    """A small limit beside a huge constant, which a binary switches off."""
    problem, big, limit = Problem(1), large(rng, 6, 18), fraction(rng)
    u, b = problem.control(0, 5, limit), problem.control(0, 1, integer=True)
    off = (problem.parameter(big) if coin(rng) else big) * (1 - b)
    forms = [
        ([u <= limit + off], -u - 6 * b),
        ([u >= limit - off], u - 6 * b),
        ([u <= limit + off, u >= limit - off], rng.choice([1, -1]) * u - 6 * b),
        ([u <= limit], off - u),
    ]
    problem.constraints, problem.cost = rng.choice(forms)
    problem.tight = big <= 10**9  # beyond, the float for big + limit leaves the limit in doubt
    return problem


def lot_sizing(rng):
    """Big M over several stages."""
    problem = Problem(2)
    first, second = fractions(rng, 2)
    x, demand = problem.state(0, 10, 0), problem.parameter(first, second)
    u, on = problem.control(0, 10, demand - x, first + second), problem.control(0, 1, integer=True)
    problem.dynamics[x] = x + u - demand
    problem.constraints = [u <= large(rng, 6, 18) * on]
    problem.cost = u + fraction(rng) * x + fraction(rng) * on
    return problem


def offset_boxes(rng):
    """A narrow box and a start far from zero, with a cost of order one."""
    problem, offset = Problem(rng.randint(1, 2)), rng.choice([1, -1]) * large(rng, 6, 12)
    lower, start, target = (offset + value for value in sorted(fractions(rng, 3)))
    x = problem.state(lower, target + rng.randint(0, 1), start)
    shift = rng.choice([0, offset])
    u = problem.control(shift - 5, shift + 5, shift + target - x, shift + lower - x)
    problem.dynamics[x] = x + u - shift
    centre = problem.parameter(target) if coin(rng) else target
    problem.terminal_cost = rng.choice([x - centre, (x - centre) ** 2, Abs(x - centre)])
    problem.cost = rng.choice([0, 1]) * problem.terminal_cost
    problem.tight = abs(offset) <= 10**9
    return problem


def offset_noise(rng):
    """The low moments of noise that is far from zero."""
    problem, offset, observed = Problem(1), large(rng, 6, 12), coin(rng)
    low, width = rng.choice([0, fraction(rng)]), rng.choice([1, fraction(rng)])
    if coin(rng):
        w = problem.uniform(offset + low, offset + low + width, observed=observed)
    else:
        values = [offset + low + width * share for share in (0, Fraction(1, 3), 1)]
        w = problem.noise(values, weights(rng, 3), observed=observed)
    deviation = w - (problem.parameter(offset) if coin(rng) else offset)
    u = problem.control(0, 1, integer=coin(rng))
    moment = rng.choice([1, -1]) * deviation ** rng.randint(1, 4)
    problem.cost = u + moment
    if coin(rng):
        x = problem.state(0, low + width + 1, 0)
        problem.dynamics[x] = deviation + u
        problem.cost, problem.terminal_cost = u, x ** rng.randint(1, 2)
    problem.tight = offset <= 10**8
    return problem


def wide_boxes(rng):
    """An optimum of order one in a huge box: a regulator, a stock or a double well."""
    problem, box, (a, b) = Problem(rng.randint(1, 3)), large(rng, 3, 12), fractions(rng, 2)
    kind = rng.choice(["regulator", "stock", "well"])
    problem.tight = box <= 10**5 and kind != "well"  # the solver's accuracy is relative to the box
    if kind == "regulator":
        x = problem.state(-box, box, a)
        riccati = accumulate(
            range(problem.horizon - 1), lambda p, _: 1 + p * b / (p + b), initial=1
        )
        u = problem.control(-box, box, *(-p * x / (p + b) for p in riccati))
        problem.dynamics[x] = x + u
        problem.cost, problem.terminal_cost = x**2 + b * u**2, x**2
    elif kind == "stock":
        x = problem.state(0, box, 0)
        demand = problem.parameter(*fractions(rng, problem.horizon))
        u = problem.control(0, rng.choice([10, box]), demand - x)
        problem.dynamics[x] = x + u - demand
        problem.cost = a * u + b * x
    else:
        u = problem.control(-box, box, a, -b)
        problem.cost = (u - a) ** 2 * (u + b) ** 2 + fraction(rng)
    return problem


def jumps(rng):
    """A Piecewise whose cheap side, as it is strict or not, has the tied point or lacks it."""
    problem, (a, b, rate) = Problem(1), fractions(rng, 3)
    left, right = tie(rng, problem)
    u = problem.control(0, 3, integer=True) if coin(rng) else problem.control(0, a, a / 2)
    top = problem.controls[u].upper
    sides = [
        (left, right),
        (left * u, right * u),
        (rate * u + left, rate * top + right),
        (u + problem.parameter(b), top + b),
    ]
    first, second = rng.choice(sides)
    kind = rng.choice(["<", "<=", ">", ">=", "==", "!="])
    holds_at_tie = kind in ("<=", ">=", "==")
    problem.tight = rng.random() < 0.75  # the tie is cheap; otherwise a closure may gain by it
    values = (0, 10) if holds_at_tie == problem.tight else (10, 0)
    problem.cost = Piecewise((values[0], relation(first, kind, second)), (values[1], True)) - u
    return problem


def kinks(rng):
    """Max, Min and Abs whose pieces agree everywhere, or just at the end of the box."""
    problem, (most, rate) = Problem(1), fractions(rng, 2)
    left, right = tie(rng, problem)
    u = problem.control(0, most)
    first, second = rng.choice(
        [(left * u, right * u), (u + left, u + right), (rate * u + left, rate * most + right)]
    )
    kink = rng.choice([Max, Min, lambda a, b: Abs(a - b)])(first, second)
    problem.cost = rng.choice([1, -1]) * kink + rng.choice([1, -1]) * 10 * u
    if coin(rng):
        problem.constraints = [Abs(left * u - right * u) <= 0]
    return problem


def cancelling_functions(rng):
    """A function of parameters that is exactly zero, as a coefficient or as a constant."""
    problem, (a, b), whole = Problem(1), fractions(rng, 2), rng.randint(1, 40)
    p = problem.parameter
    zeros = [
        lambda: sympy.sin(sympy.pi * p(whole)),
        lambda: sympy.cos(sympy.pi * p(whole + Fraction(1, 2))),
        lambda: p(a * b) / p(b) - p(a),
        lambda: (p(a) * p(b) - p(a * b)) ** 2,
        lambda: (p(a + 1000) - p(a) - 1000) ** 2,
        lambda: sympy.sqrt(p(a**2)) - p(a),
        lambda: sympy.log(p(a) * p(1 / a)),
        lambda: sympy.exp(p(a) + p(b) - p(a + b)) - 1,
        lambda: sympy.floor(p(whole * a) / p(a)) - whole,
    ]
    zero, u = rng.choice(zeros)(), problem.control(0, 10 * fraction(rng))
    problem.cost, use = -u, rng.choice(["coefficient", "constant", "cost"])
    if use == "cost":
        problem.cost += rng.choice([1, -1]) * large(rng, 3, 9) * zero * u
        problem.tight = not zero.has(sympy.floor)  # the floats allow the step below too
    else:
        problem.constraints = [tied(rng, zero * (u if use == "coefficient" else 1), 0)]
    return problem


def integer_states(rng):
    """An inventory of whole units, with limits and steps that are whole only in exact numbers."""
    problem, rate, most = Problem(2), fraction(rng), rng.randint(2, 3)
    x = problem.state(0, most, *rng.sample(range(most + 1), rng.randint(1, 2)), integer=True)
    u = problem.control(0, most, integer=True)
    w = problem.noise([0, 1], weights(rng, 2), observed=coin(rng))
    one = problem.parameter(rate) / rate if coin(rng) else 1
    problem.dynamics[x] = x + one * u - w
    left, right = tie(rng, problem)
    problem.constraints = [relation(rate * (x + u) + left, "<=", rate * most + right)]
    problem.cost = fraction(rng) * u + (x - fraction(rng)) ** 2
    problem.terminal_cost = -3 * x
    return problem


def barely_reachable(rng):
    """Only full effort at every stage, in the worst outcome, meets the terminal constraint."""
    problem, (start, most, rate, inflow) = Problem(rng.randint(1, 3)), fractions(rng, 4)
    end = start + problem.horizon * (rate * most + inflow)
    x, u = problem.state(0, end + 4, start), problem.control(0, most)
    problem.cost, kind = u, rng.choice([">=", "=="])
    left, right = tie(rng, problem)
    if coin(rng):
        inflow = problem.noise([inflow, inflow + 1], observed=False)
        kind, problem.tight = ">=", problem.horizon == 1
    problem.dynamics[x] = x + rate * u + inflow
    power = rng.choice([1, 1, 2])
    problem.terminal_constraints = [relation(x**power + left, kind, end**power + right)]
    return problem


def weighted_sums(rng):
    """Rare outcomes and discounts, where nothing but rounding lies between bound and optimum."""
    discount = rng.choice([1, Fraction(9, 10), Fraction(1, 3), Fraction(1, 100)])
    problem, rare = Problem(rng.randint(2, 6), Fraction(discount)), large(rng, 1, 9)
    values = [-fraction(rng), fraction(rng), rare * fraction(rng)]
    w = problem.noise(values, [rng.randint(1, 9) * rare, 3 * rare, 1], observed=coin(rng))
    u = problem.control(0, 1, integer=coin(rng))
    problem.cost = w + fraction(rng) * u
    if coin(rng):
        x = problem.state(0, 1, Fraction(1, 10), Fraction(7, 10))
        problem.dynamics[x] = Fraction(3, 10) * x + Fraction(7, 10) * u
        problem.cost, problem.terminal_cost = problem.cost + x, fraction(rng) * x
        problem.options["span"] = rng.choice([1, 2, problem.horizon])
    return problem


def high_degrees(rng):
    """A polynomial value function, which cuts of a high degree meet exactly."""
    problem, (width, rate) = Problem(rng.randint(1, 2)), fractions(rng, 2)
    centre, degree = rng.choice([0, fraction(rng), 1000 + fraction(rng)]), rng.choice([4, 6, 8, 10])
    x = problem.state(centre - width, centre + width, centre + width * Fraction(3, 10))
    w = problem.noise([-width / 3, width / 3], weights(rng, 2), observed=coin(rng))
    problem.dynamics[x] = centre + rng.choice([1, -1]) * Fraction(2, 3) * (x - centre) + w
    scaled = (x - centre) / width
    problem.cost, problem.terminal_cost = rate * scaled**2, scaled**degree - scaled**3
    problem.options = {"order": degree // 2, "cut_degree": degree}
    return problem


FAMILIES = [
    tied_parameters,
    tied_integers,
    tied_noise,
    tied_states,
    tied_constants,
    pinned_sums,
    equalities,
    big_m,
    lot_sizing,
    offset_boxes,
    offset_noise,
    wide_boxes,
    jumps,
    kinks,
    cancelling_functions,
    integer_states,
    barely_reachable,
    weighted_sums,
    high_degrees,
]


def family(seed):
    return FAMILIES[seed % len(FAMILIES)]


def generate(seed):
    """The exact problem of a seed, with its options, and one spelling of it as a `Model`."""
    rng = random.Random(seed)
    problem = family(seed)(rng)
    options = {
        "method": rng.choices(["horizon", "moment", "auto"], [6, 1, 1])[0],
        "max_iterations": 2,
        "order": rng.choice([None, None, 2]),
        "cut_degree": rng.choice([None, None, None, 1, 2]),
        "sparse": rng.choice([None, None, True]),
        "solver_tol": rng.choice([None, None, None, None, 1e-2, 1e-11]),
    }
    problem.options = options = options | problem.options
    weakened = options["solver_tol"] == 1e-2 or options["cut_degree"] == 1
    if weakened or (options["method"] == "moment" and problem.states):
        problem.tight = False
    spelling = Spelling(rng, share=rng.choice([0, 0.5, 0.5, 1]))
    return problem, spelled(problem, spelling, sense=rng.choice([1, -1]))
