"""Operate an electrolyser, a hydrogen store and a fuel cell, by split-horizon DDP.

Compares the linear model, an exact head before a linear tail, and grid DP (Flamm et al., "Dual
Dynamic Programming for Nonlinear Control Problems over Long Horizons").
"""

from __future__ import annotations

import argparse
from functools import partial
from types import SimpleNamespace
from typing import TYPE_CHECKING

from momentddp.cli import spot
from momentddp.cli.report import Report

if TYPE_CHECKING:
    from momentddp.model import Model


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--grid",
        type=int,
        default=301,
        metavar="POINTS",
        help="of stored energy, for grid DP; 0 leaves it out (default: 301)",
    )
    parser.add_argument(
        "--no-perspective",
        action="store_true",
        help="use the paper's plain tangents, which let a device run at part load for less",
    )
    spot.add_arguments(parser, hours=960, exact=72, control=24)


def model(args: argparse.Namespace) -> Model:
    from momentddp.studies.gas_plant import power_to_gas

    return power_to_gas(spot.prices(args).prices)


def run(args: argparse.Namespace) -> Report:
    from momentddp.model import checks
    from momentddp.studies.gas_plant import power_to_gas

    market = spot.prices(args, hourly_bytes=20e3)
    plant = power_to_gas(market.prices)
    variants = {}
    if args.grid:
        points = checks.count(args.grid, "--grid", 2)
        on_grid = partial(_on_grid, plant, points, not args.quiet)
        variants["grid DP"] = spot.Variant(f"its policy, on {points} points", on_grid)
    split = spot.splitter(plant, args, perspective=not args.no_perspective)
    variants |= spot.split_variants(split, args)
    return spot.compare(f"Power-to-gas: {plant.horizon} hours", plant, market, variants, args)


def _on_grid(plant: Model, points: int, progress: bool) -> SimpleNamespace:
    from momentddp.grid import solve_grid

    result = solve_grid(plant, states=points, controls=6, refine=4, progress=progress)
    run = result.simulate(1)
    return SimpleNamespace(cost=run.mean, paths=run.paths, status=result.status)
