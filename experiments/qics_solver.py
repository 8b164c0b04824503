"""QICS (He, Saunderson and Fawzi) behind our conic interface, for benchmarks only."""

import numpy as np
import qics
from scipy import sparse

from momentddp.solvers.conic import Solution, pack, triangle


def solve(problem, settings):
    rows, cones = [problem.G[: problem.linear]], [qics.cones.NonNegOrthant(problem.linear)]
    for size, start in zip(problem.blocks.tolist(), problem.starts, strict=False):
        i, j, weights = triangle(size)
        entry = np.empty((size, size), int)
        entry[i, j] = entry[j, i] = np.arange(len(i))
        entry = entry.ravel()
        rows.append(sparse.diags_array(1 / weights[entry]) @ problem.G[start + entry])
        cones.append(qics.cones.PosSemidefinite(size))
    cone_rows = sparse.csr_matrix(-sparse.vstack(rows))
    model = qics.Model(
        c=problem.c[:, None].copy(),
        A=sparse.csr_matrix(problem.A),
        b=problem.b[:, None].copy(),
        G=cone_rows,
        h=np.zeros((cone_rows.shape[0], 1)),
        cones=cones,
    )
    tolerance = settings.tolerance
    found = qics.Solver(model, verbose=0, tol_gap=tolerance, tol_feas=tolerance).solve()
    numbers, *matrices = (found["z_opt"][k][0] for k in range(len(cones)))
    z = np.concatenate([numbers.ravel(), *map(pack, matrices)])
    return Solution(found["x_opt"].ravel(), -found["y_opt"].ravel(), z, found["num_iter"])
