"""The points behind a sequence of moments.

After Henrion and Lasserre, "Detecting Global Optimality and Extracting Solutions in GloptiPoly".
"""

from __future__ import annotations

import numpy as np

from polynomials.basis import Basis
from polynomials.localising import moment_matrix
from polynomials.terms import Array


def atoms(basis: Basis, moments: Array, tolerance: float = 1e-5) -> Array | None:
    """The atoms as (points, variables) if some moment matrix is flat, and otherwise None.

    Flat means that the matrices of degrees s and s - 1 have the same rank. The maps f → z_i f
    then commute on the range of the smaller, and their joint eigenvalues are the atoms.
    """
    count = basis.variables
    if not count:
        return np.zeros((1, 0))
    sizes = np.searchsorted(basis.degrees, np.arange(basis.degree // 2 + 1), side="right")
    whole = moment_matrix(basis, moments / moments[0], sizes[-1])
    ranks = [int(np.sum(np.linalg.eigvalsh(whole[:n, :n]) > tolerance)) for n in sizes]
    for size, rank, larger in zip(sizes, ranks, ranks[1:], strict=False):
        if rank == larger:
            values, vectors = np.linalg.eigh(whole[:size, :size])
            frame = vectors[:, -rank:] / np.sqrt(values[-rank:])
            shifts = [
                frame.T @ moment_matrix(basis, moments / moments[0], size, 1 + i) @ frame
                for i in range(count)
            ]
            # A generic combination has distinct eigenvalues, and so the common eigenvectors.
            weights = np.random.default_rng(0).normal(size=count)
            common = np.linalg.eigh(np.tensordot(weights, shifts, 1))[1]
            return np.einsum("ja,ijk,ka->ai", common, np.array(shifts), common)
    return None
