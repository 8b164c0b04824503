"""In-place LAPACK and BLAS for compiled kernels, on C-ordered lower triangles.

numba's own `np.linalg.cholesky` copies, and raises on failure. Routines are linked by name,
because a kernel that holds an address cannot be cached.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address

from momentddp.conic.problem import Array
from momentddp.conic.schur.workers import kernel


def _routine(library: str, name: str, arguments: int) -> Any:
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    binding.add_symbol(f"momentddp_{name}", address)
    return types.ExternalFunction(f"momentddp_{name}", types.void(*[types.voidptr] * arguments))


_dpotrf = _routine("lapack", "dpotrf", 5)
_dtrsm = _routine("blas", "dtrsm", 11)

# Fortran reads our lower triangle as an upper one.
UPPER, LEFT, TRANSPOSED, GENERAL = (np.array([ord(letter)], np.uint8) for letter in "ULTN")
ONE = np.ones(1)


@kernel
def cholesky(matrix: Array, sizes: Any) -> bool:
    """Overwrite the lower triangle with its factor. `sizes` is room for two int32."""
    sizes[0] = len(matrix)
    _dpotrf(UPPER.ctypes, sizes.ctypes, matrix.ctypes, sizes.ctypes, sizes[1:].ctypes)
    return bool(sizes[1] == 0)


@kernel
def solve_rows(factor: Array, rows: Array, sizes: Any) -> None:
    """Overwrite each row r with L⁻¹ r."""
    sizes[0], sizes[1] = len(factor), len(rows)
    size, count = sizes.ctypes, sizes[1:].ctypes
    side, part, form, unit = LEFT.ctypes, UPPER.ctypes, TRANSPOSED.ctypes, GENERAL.ctypes
    _dtrsm(side, part, form, unit, size, count, ONE.ctypes, factor.ctypes, size, rows.ctypes, size)
