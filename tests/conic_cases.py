"""Conic problems with a known optimum."""

import numpy as np
from scipy import sparse

from momentddp.solvers import ConicProblem
from momentddp.solvers.conic import pack


def planted(seed, sizes=(4, 9, 3)):
    """A problem built around a complementary pair, with a group a block and rows that link them."""
    rng = np.random.default_rng(seed)
    slack, dual = [], []
    for size in sizes:
        frame = np.linalg.qr(rng.normal(size=(size, size)))[0]
        active = np.arange(size) < size // 2
        slack.append(pack(frame * (active * rng.uniform(1, 2, size)) @ frame.T))
        dual.append(pack(frame * (~active * rng.uniform(1, 2, size)) @ frame.T))
    maps = [np.eye(len(s)) + 0.1 * rng.normal(size=(len(s), len(s))) for s in slack]
    x = np.concatenate([np.linalg.solve(m, s) for m, s in zip(maps, slack, strict=True)])
    rows = rng.normal(size=(2, len(x)))
    rows += np.outer([0, 1] - rows @ x, x) / (x @ x)  # the first is tight
    G = sparse.csr_array(sparse.vstack([sparse.csr_array(rows), sparse.block_diag(maps)]))
    A = rng.normal(size=(12, len(x)))
    A = sparse.csr_array(np.vstack([A, A[0] + A[1]]))  # with a redundant row
    c = A.T @ rng.normal(size=13) + G.T @ np.concatenate([[1, 0], *dual])
    groups = np.cumsum([0, *map(len, slack)])
    return ConicProblem(c, A, A @ x, G, 2, np.array(sizes), groups), c @ x
