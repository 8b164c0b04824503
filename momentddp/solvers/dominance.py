"""The DSOS and SDSOS cones of Ahmadi and Majumdar, in place of the semidefinite one.

A diagonally dominant Gram matrix is a sum of v v' for v = e_i and e_i ± e_j, and a scaled
diagonally dominant one is a sum of semidefinite 2 × 2 blocks. Either is T'w for w in a simpler
cone, so the problem becomes T G x in that cone, and T' takes its dual back.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from momentddp.solvers.conic import ConicProblem, triangle


def simplify(problem: ConicProblem, cone: str) -> tuple[ConicProblem, sparse.csr_array]:
    """The linear ("dsos") or second-order ("sdsos") problem, and the matrix T."""
    height = problem.G.shape[0]
    select = sparse.eye_array(height, format="csr")
    parts = [select[: problem.linear]]
    pairs = 0
    for size, rows in problem.by_size:
        i, j, _ = triangle(size)
        diagonal = rows[:, i == j]
        first, second = diagonal[:, i[i != j]].ravel(), diagonal[:, j[i != j]].ravel()
        between = rows[:, i != j].ravel()
        if cone == "dsos" or size == 1:
            both, cross = select[first] + select[second], np.sqrt(2) * select[between]
            parts += [select[diagonal.ravel()], both + cross, both - cross]
        else:
            parts.append(select[np.column_stack([first, between, second]).ravel()])
            pairs += len(between)
    transform = sparse.csr_array(sparse.vstack(parts, format="csr"))
    linear = transform.shape[0] - 3 * pairs
    simpler = replace(problem, G=transform @ problem.G, linear=linear, blocks=np.full(pairs, 2))
    return simpler, transform
