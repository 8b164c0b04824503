"""Polynomials on arrays: bases, arithmetic with error bounds, moment maps and sparsity.

This package knows no control problem and no solver. It serves `momentddp`, and its names are not
part of that package's public interface.
"""

from polynomials.basis import Basis
from polynomials.enclosure import Enclosure
from polynomials.interval import Ball, Interval
from polynomials.polynomial import Polynomial
from polynomials.terms import Array, Indices

__all__ = ["Array", "Ball", "Basis", "Enclosure", "Indices", "Interval", "Polynomial"]
