"""Seasonal heat storage in boreholes, by Moment DDP.

A year from May, in dollars, after Hohmann, Warrington and Lygeros. The demand and the heat pump are
our stand-ins for the paper's unpublished data.
"""

from __future__ import annotations

import argparse
from dataclasses import replace
from typing import TYPE_CHECKING

from momentddp.cli import demand, moment, size
from momentddp.cli.report import Report

if TYPE_CHECKING:
    from momentddp.model import Model


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--boreholes", type=int, default=1, metavar="N", help="default: 1")
    parser.add_argument(
        "--uncertainty",
        type=float,
        default=0.0,
        metavar="SHARE",
        help="a month's demand may be this share lower or higher, such as 0.2 (default: 0)",
    )
    demand.add_arguments(parser)
    moment.add_arguments(parser)


def model(args: argparse.Namespace) -> Model:
    return _model(args, [])


def run(args: argparse.Namespace) -> Report:
    from momentddp.studies.boreholes import MONTHS

    title = f"{args.boreholes} borehole{'s' * (args.boreholes != 1)}: expected cost of a year, in $"
    notes: list[str] = []
    return moment.run(_model(args, notes), title, args, stages=dict(enumerate(MONTHS)), notes=notes)


def _model(args: argparse.Namespace, notes: list[str]) -> Model:
    from momentddp.reductions.footprint import Footprint
    from momentddp.results.progress import Display
    from momentddp.studies.boreholes import MAX_BOREHOLES, borehole

    demands, count = demand.read(args, notes), args.boreholes
    one = Footprint.of(borehole(1, *demands))

    def need(count: float) -> float:
        n = int(count)
        return replace(one, variables=n * one.variables, terms=n * one.terms, rows=n).compiled

    size.check(f"--boreholes {count}", count, "boreholes", MAX_BOREHOLES, need)
    with Display(not args.quiet).working("Building the model"):
        return borehole(count, *demands, uncertainty=args.uncertainty)
