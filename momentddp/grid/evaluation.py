"""Policy evaluation: the linear system of a stationary policy."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres
from threadpoolctl import threadpool_limits

from momentddp.grid.axes import cartesian, rows_matrix
from momentddp.grid.bellman import BATCH_ROWS, Backup, Bellman, Sites, slices
from momentddp.grid.frontier import ValueTable
from momentddp.solvers.jit import cached_jit
from polynomials import Array, Indices

DAMPING = 0.8  # of a sweep: whole ones never settle on a periodic chain
FORCING = 5e-3  # how far one evaluation reduces the residual
BLOCK, KRYLOV, RESTARTS = 20, 40, 3  # sweeps to a Krylov step; steps to a restart; restarts


@dataclass(frozen=True)
class Transitions:
    """The matrix P from a table to its mean at the next state, as two factors.

    `chain` moves the exogenous states (the rows of a table) and `moves` the steered ones.
    Multiplied out, P would have many times their entries.
    """

    moves: sparse.csr_array
    chain: sparse.csr_array | None

    def __call__(self, values: Array) -> Array:
        for factor in (self.chain, self.moves):
            if factor is not None:
                width = len(values) // factor.shape[1]
                result = np.empty(factor.shape[0] * width)
                starts, columns = (
                    a.view(f"u{a.itemsize}") for a in (factor.indptr, factor.indices)
                )
                _multiply(starts, columns, factor.data, values, width, result)
                values = result
        return values


def following(
    bellman: Bellman, t: int, sites: Sites, backup: Backup, future: ValueTable
) -> tuple[Backup, Transitions]:
    """A backup's controls, held against another future. P has a row for each of its losses.

    Under a risk measure, the losses are priced again, and P has the probabilities that give them.
    """
    stage, graph, size = bellman.stage, bellman.graph, bellman.steered.size
    seen, first = bellman.outcomes(stage.observed, t)
    second = bellman.outcomes(stage.unobserved, t)[1]
    chances, blocks, priced = np.outer(first, second), [], backup.losses.copy()
    table = bellman.averaged(t, sites, future).values if graph.risks else None
    for part in slices(len(sites.points), BATCH_ROWS // chances.size):
        inputs = bellman.inputs(t, cartesian([sites.points[part], seen]))
        controls = backup.controls[part].reshape(len(inputs), -1)
        rows = bellman.completed(t, np.hstack([inputs, controls]))
        index, weight = bellman.steered.corners(_defined(bellman.moves(rows)))
        shape = (-1, len(first), len(second), index.shape[1])
        index = index.reshape(shape) + size * sites.source[part, None, None, None]
        weight = weight.reshape(shape)
        if table is not None:
            losses = _defined(bellman.cost(rows)).reshape(shape[:-1])
            losses += graph.discount * (weight * table[index]).sum(axis=-1)
            chances = graph.risk(t).adjusted(second, losses)
            priced[part] = (chances * losses).sum(axis=-1)
        index, weight = index.reshape(priced[part].size, -1), weight * chances[..., None]
        blocks.append(_merged(rows_matrix(index, weight, size * len(sites.sources))))
    chain = _merged(bellman.chain(t, sites.sources)) if stage.exogenous else None
    moves = _merged(sparse.vstack(blocks, format="csr"))
    return replace(backup, losses=priced), Transitions(moves, chain)


def _defined(values: Array) -> Array:
    """A state that only another regime allows may have no move, and nothing reads its row."""
    return np.where(np.isfinite(values), values, 0)


def _merged(matrix: sparse.csr_array) -> sparse.csr_array:
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    kind = np.int32 if max(matrix.nnz, *matrix.shape) < 2**31 else np.int64
    parts = matrix.data.copy(), matrix.indices.astype(kind), matrix.indptr.astype(kind)
    return sparse.csr_array(parts, shape=matrix.shape)


@cached_jit(fastmath=True, nogil=True, _nrt=False)
def _multiply(
    starts: Indices, columns: Indices, weights: Array, table: Array, width: int, result: Array
) -> None:
    """A CSR matrix times a flat table of `width` columns, at three times scipy's speed."""
    one, w = np.uint64(1), np.uint64(width)
    for r in range(len(starts) - 1):
        k, end = np.uint64(starts[r]), np.uint64(starts[r + 1])
        if width == 1:
            total = 0.0
            while k < end:
                total += weights[k] * table[columns[k]]
                k += one
            result[r] = total
            continue
        row = result[r * width : (r + 1) * width]
        for i in range(width):
            row[i] = 0.0
        while k < end:  # four entries at a time; past the row's end, the last one with no weight
            last = end - one
            k1, k2, k3 = (
                min(k + one, last),
                min(k + one + one, last),
                min(k + one + one + one, last),
            )
            a, b = weights[k], weights[k1] * (k1 > k)
            c, d = weights[k2] * (k2 > k1), weights[k3] * (k3 > k2)
            p, q, s, t = columns[k] * w, columns[k1] * w, columns[k2] * w, columns[k3] * w
            for j in range(w):
                row[j] += a * table[p + j] + b * table[q + j] + c * table[s + j] + d * table[t + j]
            k = k3 + one


def correction(transitions: Callable[[Array], Array], residual: Array, discount: float) -> Array:
    """δ with δ = residual + β P δ up to a constant: it takes V to the policy's own value.

    GMRES runs on blocks of sweeps, which damp the many fast modes of P and leave it the few slow
    ones. Taking out the mean removes P's eigenvalue 1. At β = 1, a policy with several closed
    classes of states may have no such δ, and plain sweeps then take over.
    """

    def swept(delta: Array, source: Array | None, count: int) -> Array:
        for _ in range(count):
            image = transitions(delta)
            image *= discount * DAMPING / (1 - DAMPING)
            image += delta
            image *= 1 - DAMPING
            delta = image if source is None else image + DAMPING * source
        return delta - delta.mean()

    scale = np.ptp(residual)
    target, size = (residual - residual.mean()) / scale, len(residual)
    system = LinearOperator((size, size), lambda x: x - swept(x, None, BLOCK), dtype=float)
    with np.errstate(all="ignore"), threadpool_limits(1):
        right = swept(np.zeros(size), target, BLOCK)
        delta, _ = gmres(system, right, rtol=FORCING, restart=KRYLOV, maxiter=RESTARTS)
        delta = swept(delta, target, BLOCK)
        left = target + discount * transitions(delta) - delta
        if not (np.ptp(left) < 0.5 and np.ptp(delta) < 1e8):
            delta = swept(right, target, BLOCK * KRYLOV)
    return scale * delta
