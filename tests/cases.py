"""Problems with known optima, from the literature."""

import itertools

import numpy as np
import sympy
from scipy.linalg import solve_discrete_are

import momentddp as md


def three_minimisers():
    """Henrion and Lasserre: -2 at (1, 2), (2, 2) and (2, 3)."""
    m = md.Model(1)
    a, b = m.control("a", 0, 2), m.control("b", 2, 4)
    squares = [(a - 1) ** 2, (a - b) ** 2, (b - 3) ** 2]
    for square in squares:
        m.constraint(square <= 1)
    m.minimize(-sum(squares))
    return m


def quartic():
    """Floudas et al.: -5.508013."""
    m = md.Model(1)
    a, b = m.control("a", 0, 3), m.control("b", 0, 4)
    m.constraint(b <= 2 * a**4 - 8 * a**3 + 8 * a**2 + 2, name="first")
    m.constraint(b <= 4 * a**4 - 32 * a**3 + 88 * a**2 - 96 * a + 36, name="second")
    m.minimize(-a - b)
    return m


def hydro_thermal(inflows=(0, 50, 100)):
    """SDDP.jl's first example: 8333.333, and 5000 with an inflow of 50."""
    m = md.Model(3)
    x = m.state("x", 0, 200, initial=200)
    h, s = m.control("h", 0, 150), m.control("s", 0, 100)
    w = m.noise("w", md.Discrete(inflows), observed=True)
    m.dynamics(x, x + w - h - s)
    m.minimize(m.parameter("fuel", [50, 100, 150]) * (150 - h))
    return m


def stock(stages=5):
    """SDDP.jl's stock example: -1.471075."""
    m = md.Model(stages)
    x, u = m.state("x", 0, 1, initial=0.5), m.control("u", 0, 0.5)
    w = m.noise("w", md.Discrete(np.arange(10) / 30), observed=True)
    m.dynamics(x, x - u + w)
    m.minimize((sympy.sin(3 * m.parameter("t", range(1, stages + 1))) - 1) * u)
    return m


def knapsack(integer_states=True):
    """Carøe and Schultz: -57 at (0, 2)."""
    m = md.Model(2)
    a, b = (m.state(name, 0, 5, initial=0, integer=integer_states) for name in "ab")
    buy_a, buy_b = (m.control(f"buy_{name}", 0, [5, 0], integer=True) for name in "ab")
    y = np.array([m.control(f"y{i}", 0, [0, 1], integer=True) for i in range(4)])
    room = md.Discrete(list(itertools.product([5, 15], repeat=2)))
    w1, w2 = m.noise(["w1", "w2"], md.PerStage([md.Discrete([(5, 5)]), room]), observed=True)
    m.dynamics(a, a + buy_a)
    m.dynamics(b, b + buy_b)
    m.constraint(y @ [2, 3, 4, 5] <= w1 - a, stages=[1])
    m.constraint(y @ [6, 1, 3, 2] <= w2 - b, stages=[1])
    m.minimize(-1.5 * buy_a - 4 * buy_b - y @ [16, 19, 23, 28])
    return m


def inventory(start=0):
    """Bertsekas: 3.7, 2.7 and 2.818 from 0, 1 and 2."""
    m = md.Model(3)
    x, u = m.state("x", 0, 2, initial=start, integer=True), m.control("u", 0, 2, integer=True)
    w = m.noise("w", md.Discrete([0, 1, 2], [0.1, 0.7, 0.2]), observed=False)
    m.constraint(x + u <= 2)
    m.dynamics(x, sympy.Max(0, x + u - w))
    m.minimize(u + (x + u - w) ** 2)
    return m


def binary_steps():
    """SDDP.jl, after Ahmed, Cabral and Freitas Paulo da Costa: 3.258630."""
    sizes = [
        0.3089653673606697,
        0.2718277412744214,
        0.09611178608243474,
        0.24645863921577763,
        0.5204224537256875,
    ]
    m = md.Model(8, discount=0.9)
    x, up = m.state("x", -2, 2, initial=2), m.control("up", 0, 1, integer=True)
    w = m.noise("w", md.Discrete(sizes + [-size for size in sizes]), observed=True)
    m.dynamics(x, x + 2 * up - 1 + w)
    m.minimize(sympy.Abs(x + 2 * up - 1 + w))
    return m


A, B = np.array([[1.0, 0.2], [-0.1, 0.9]]), np.array([[0.0], [0.5]])
START, LIMIT = np.array([1.0, -0.5]), 10


def linear_quadratic(noise=None, discount=1.0, limit=LIMIT):
    m = md.Model(6, discount=discount)
    x = np.array([m.state(f"x{i}", -limit, limit, initial=START[i]) for i in range(2)])
    u = m.control("u", -limit, limit)
    w = 0 if noise is None else m.noise("w", noise, observed=False)
    for state, value in zip(x, A @ x + B[:, 0] * u + [0, w], strict=True):
        m.dynamics(state, value)
    m.minimize(x @ x + 0.5 * u**2, terminal=2 * x @ x)
    return m


def riccati(variance=0.0, discount=1.0):
    """For each stage of `linear_quadratic`, the P and c of its value x'Px + c."""
    stages = [(2 * np.eye(2), 0.0)]
    for _ in range(6):
        P, c = discount * stages[0][0], discount * stages[0][1]
        gain = np.linalg.solve(0.5 + B.T @ P @ B, B.T @ P @ A)
        stages.insert(0, (np.eye(2) + A.T @ P @ (A - B @ gain), c + variance * P[1, 1]))
    return stages


def dam(risk=None, climate=False):
    """SDDP.jl's hydro-thermal tutorials, with a wet and a dry `climate` or without."""
    m = md.Model(3)
    v = m.state("v", 0, 200, initial=200)
    q, s = m.control("q", 0, 150), m.control("s", 0, 300)
    if climate:
        m.regime("climate", [[0.75, 0.25], [0.25, 0.75]], initial=0)
        outcomes, wet = [(0, 1.5), (50, 1), (100, 0.75)], [1 / 6, 1 / 3, 1 / 2]
        laws = md.ByRegime([md.Discrete(outcomes, wet), md.Discrete(outcomes, wet[::-1])])
        inflow, factor = m.noise(["inflow", "factor"], laws, observed=True)
    else:
        inflow, factor = m.noise("inflow", md.Discrete([0, 50, 100]), observed=True), 1
    m.dynamics(v, v + inflow - q - s)
    m.minimize(factor * m.parameter("fuel", [50, 100, 150]) * (150 - q), risk=risk)
    return m


def endless_dam(risk=None, discount=0.9):
    """SDDP.jl's infinite-horizon hydro-thermal example."""
    m = md.Model(None, discount=discount)
    x = m.state("x", 5, 15, initial=10)
    q, s = m.control("q", 0, 7.5), m.control("s", 0, 20)
    outcomes = md.Discrete([(0, 7.5), (5, 5), (10, 2.5)])
    inflow, demand = m.noise(["inflow", "demand"], outcomes, observed=True)
    m.dynamics(x, x + inflow - q - s)
    m.constraint(q <= demand, name="demand")
    m.minimize(10 * s + demand - q, risk=risk)
    return m


def endless_regulator(discount, noise=None):
    """`linear_quadratic` for ever; its optimum by the algebraic Riccati equation."""
    m = md.Model(None, discount=discount)
    x = np.array([m.state(f"x{i}", -LIMIT, LIMIT, initial=START[i]) for i in range(2)])
    u = m.control("u", -LIMIT, LIMIT)
    w = 0 if noise is None else m.noise("w", md.Discrete([-noise, noise]), observed=False)
    for state, value in zip(x, A @ x + B[:, 0] * u + [0, w], strict=True):
        m.dynamics(state, value)
    m.minimize(x @ x + 0.5 * u**2)
    root = np.sqrt(discount)
    P = solve_discrete_are(root * A, root * B, np.eye(2), [[0.5]])
    each = (noise or 0) ** 2 * P[1, 1]
    return m, each if discount == 1 else START @ P @ START + discount * each / (1 - discount)
