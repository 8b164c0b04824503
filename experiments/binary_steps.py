"""How far the bound gets on a nonconvex stochastic problem whose optimum is 3.258630.

From SDDP.jl, after Ahmed, Cabral and Freitas Paulo da Costa, "Stochastic Lipschitz Dynamic
Programming", whose best bound is 3.085.
"""

import argparse

import sympy
from measuring import timed, warm_up

import momentddp as md

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seconds", type=float, default=60, help="for the sampled passes")
parser.add_argument("--degree", type=int, help="of their cuts; by default, solve chooses")
args = parser.parse_args()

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

warm_up("schur")
for degree in (8, 12, 16):
    result, seconds = timed(md.solve, m, cut_degree=degree, method="horizon", progress=False)
    print(f"horizon, degree {degree}: {result.bound:.4f} in {seconds:.1f} s", flush=True)
result = md.solve(m, cut_degree=args.degree, time_limit=args.seconds)
print(f"auto, degree {result.cut_degree}: {result.bound:.4f}, {result.status}")
