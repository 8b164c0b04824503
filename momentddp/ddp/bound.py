"""The mean of the largest cut under the initial law, from below.

On any cell, the mean of the maximum is at least the largest of the means, and those need only the
cell's exact moments. Cells are halved where that gains most, which is where cuts cross.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from momentddp.model import Continuous, Discrete, Law
from momentddp.relaxation.cuts import CostToGo
from polynomials import Array, terms
from polynomials.symbolic import EPSILON

SAMPLES = 16384
MAX_WORK = 4e6  # cells × terms of the basis × random states


def certified_mean(value: CostToGo, laws: Sequence[Law], split: bool = True) -> float:
    """A lower bound on the mean of `value`; without `split`, the best single cut's mean."""
    # A cell is an interval of each continuous law, and a run of each finite law's sorted values.
    ends = [
        law.support if isinstance(law, Continuous) else (0, len(_sorted(law)[0])) for law in laws
    ]
    cells = np.reshape(ends, (1, len(laws), 2)).astype(float)
    finite = np.array([isinstance(law, Discrete) for law in laws], bool)
    random = np.flatnonzero(~finite | (cells[0, :, 1] > 1))
    (worth, _), settled = _worth(value, laws, cells), 0.0
    size = np.abs(value.cuts).sum(axis=1).max()
    budget = MAX_WORK / (max(len(value.basis), len(value.cuts)) * max(len(random), 1))
    for depth in range(24 * len(random) if split and len(value.cuts) > 1 else 0):
        axis = random[depth % len(random)]
        halves = np.stack([cells, cells])
        middle = cells[:, axis].mean(axis=1)
        halves[0, :, axis, 1] = halves[1, :, axis, 0] = np.floor(middle) if finite[axis] else middle
        both, hope = (
            x.reshape(2, -1) for x in _worth(value, laws, halves.reshape(-1, len(laws), 2))
        )
        gain = both.sum(axis=0) - worth + hope.sum(axis=0)
        keep = np.argsort(-gain, kind="stable")[: int(min(budget / 16, 2048))]
        done = np.ones(len(cells), bool)
        done[keep] = False
        settled += both[:, done].sum()
        cells, worth = halves[:, keep].reshape(-1, len(laws), 2), both[:, keep].ravel()
        filled = cells[:, axis, 1] > cells[:, axis, 0]
        cells, worth = cells[filled], worth[filled]
        budget -= len(cells) / 2
        if budget < 32 or (len(cells) > 2048 and gain.sum() < 1e-12 * size and len(random) == 1):
            break
    return float(settled + worth.sum() - (64 + 4 * value.basis.degree**2) * EPSILON * size)


def _sorted(law: Law) -> tuple[Array, Array]:
    assert isinstance(law, Discrete)
    order = np.argsort(law.outcomes[0])
    return law.outcomes[0][order], law.outcomes[1][order]


def _worth(value: CostToGo, laws: Sequence[Law], cells: Array) -> tuple[Array, Array]:
    """Each cell's probability times the largest mean of a cut; and a guess at what that misses."""
    basis, table = value.basis, np.ones((len(cells), len(laws), value.basis.degree + 1))
    chance, widths = np.ones(len(cells)), np.zeros((len(laws), len(cells)))
    for i, law in enumerate(laws):
        distinct, which = np.unique(cells[:, i] @ [1, 1j], return_inverse=True)
        lower, upper = distinct.real, distinct.imag
        if isinstance(law, Continuous):
            (nodes, weights), width = law.rule(lower, upper, basis.degree), upper - lower
        else:
            values, chances = _sorted(law)
            places = lower.astype(int)[:, None] + np.arange(max(int((upper - lower).max()), 1))
            inside = places < upper[:, None]
            nodes, weights = values[places * inside], chances[places * inside] * inside
            width = nodes.max(axis=1) - nodes[:, 0]
        powers = terms.powers(
            (nodes - value.center[i]) / value.radius[i], basis.degree, basis.chebyshev
        )
        sums = np.einsum("ck,ckj->cj", weights, powers)
        chance *= sums[which, 0]
        widths[i] = (width / value.radius[i])[which]
        table[:, i, 1:] = (sums[:, 1:] / np.maximum(sums[:, :1], 1e-300))[which]
    moments = terms.combine(basis.exponents, table)
    means = moments @ value.cuts.T
    best = means.argmax(axis=1)[:, None]
    reach = means - np.take_along_axis(means, best, 1)
    for i, width in enumerate(widths if len(value.cuts) > 1 else ()):  # by the cuts' slopes
        slopes = moments @ (value.cuts @ basis.derivative(i)).T
        reach += width[:, None] * np.abs(slopes - np.take_along_axis(slopes, best, 1))
    return chance * means.max(axis=1), chance * reach.max(axis=1)


def estimated_mean(value: CostToGo, laws: Sequence[Law]) -> float:
    """The mean of `value` itself, which is no bound, by sampling its excess over the best cut."""
    if len(value.cuts) == 1 or all(law.support[0] == law.support[1] for law in laws):
        return certified_mean(value, laws, split=False)
    strata = np.tile((np.arange(SAMPLES) + 0.5) / SAMPLES, (len(laws), 1))
    levels = np.random.default_rng(0).permuted(strata, axis=1)
    states = np.column_stack([law.quantile(level) for law, level in zip(laws, levels, strict=True)])
    values = value.terms(states) @ value.cuts.T
    best = int(values.mean(axis=0).argmax())
    single = CostToGo(value.basis, value.center, value.radius, value.cuts[[best]], value.fences)
    return certified_mean(single, laws) + float(np.mean(values.max(axis=1) - values[:, best]))
