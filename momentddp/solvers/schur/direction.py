"""Search directions from a factored Newton system, accurate also where its factor is not."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from momentddp.solvers.conic import Array
from momentddp.solvers.schur.cones import Cones
from momentddp.solvers.schur.newton import Newton

ROUNDS = 16


@dataclass(frozen=True)
class Residuals:
    """Of A x = b, of G x = s, and of A'y + G'z = c."""

    equal: Array
    cone: Array
    dual: Array


@dataclass(frozen=True)
class Direction:
    """`s` and `z` are scaled: there the current point is the same diagonal for both."""

    x: Array
    y: Array
    s: Array
    z: Array

    def plus(self, other: Direction, times: float = 1.0) -> Direction:
        pairs = ((self.x, other.x), (self.y, other.y), (self.s, other.s), (self.z, other.z))
        return Direction(*(a + (b if times == 1 else times * b) for a, b in pairs))


class Directions:
    """Each removes the residuals to first order, and its steps in s and z sum to a `target`."""

    def __init__(self, cones: Cones, newton: Newton, residuals: Residuals) -> None:
        self.cones, self.newton, self.residuals = cones, newton, residuals
        self.shift, self.split = cones.scale(residuals.cone), len(residuals.dual)

    def towards(self, target: Array) -> Direction:
        x, y = np.zeros(self.split), np.zeros(len(self.residuals.equal))
        start = Direction(x, y, self.shift, target - self.shift)
        return start.plus(self._correction(start, target, self._left(start)))

    def refined(self, target: Array, accuracy: float, harmless: float) -> Direction:
        """Generalised conjugate residuals, with the factor as the preconditioner.

        What is left is measured on the equations themselves, so this also undoes the factor's
        damping. It often crosses a plateau, which is waited out unless what is left is `harmless`.
        """
        step = self.towards(target)
        left = self._left(step)
        earlier: list[tuple[Direction, Array]] = []
        while len(earlier) < ROUNDS and self._size(left) > accuracy:
            correction = self._correction(step, target, left)
            removed = left - self._left(step.plus(correction))
            for other, image in earlier:
                overlap = (image @ removed) / (image @ image)
                correction, removed = correction.plus(other, -overlap), removed - overlap * image
            earlier.append((correction, removed))
            length = (removed @ left) / (removed @ removed)
            better = step.plus(correction, length)
            # Once corrections are combined, their rounding can outgrow what they remove.
            rest = self._left(better) if len(earlier) > 1 else left - length * removed
            ratio = np.linalg.norm(rest) / np.linalg.norm(left)
            if not ratio < 1:
                break
            step, left = better, rest
            if ratio > 0.5 and self._size(left) <= harmless:
                break
        return step

    def _left(self, step: Direction) -> Array:
        """The dual residual, relatively, and then that of the equalities, after a full step."""
        newton, residuals = self.newton, self.residuals
        dual = residuals.dual - newton.At @ step.y - newton.Gt @ self.cones.unscale(step.z)
        return np.concatenate([dual / newton.size, residuals.equal - newton.A @ step.x])

    def _size(self, left: Array) -> float:
        sizes = np.abs(left)
        return max(sizes[: self.split].sum(), sizes[self.split :].max(initial=0))

    def _correction(self, step: Direction, target: Array, left: Array) -> Direction:
        newton, coupling = self.newton, self.newton.coupling
        ratios = self.cones.ratios[coupling]
        apart = target[coupling] - step.s[coupling] - step.z[coupling]
        dual, equal = left[: self.split], left[self.split :]
        dx, dy, coupled = newton.solve(-newton.size * dual, equal, apart / ratios)
        ds = self.cones.scale(newton.G @ dx)
        dz = -ds
        dz[coupling] = coupled / ratios  # from dx, a tight row's would be mostly rounding
        return Direction(dx, dy, ds, dz)
