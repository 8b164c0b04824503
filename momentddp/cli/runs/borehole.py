"""Seasonal heat storage in boreholes, by Moment DDP.

A year from May, in dollars, after Hohmann, Warrington and Lygeros. The demand and the heat pump are
our stand-ins for the paper's unpublished data.
"""

from __future__ import annotations

import argparse
import sys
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
    from momentddp.studies.boreholes import MAX_BOREHOLES, borehole

    size.check(f"--boreholes {args.boreholes}", args.boreholes, "boreholes", MAX_BOREHOLES, 1e5)
    if args.boreholes > 100 and not args.quiet:
        print(f"Building the model of {args.boreholes} boreholes ...", file=sys.stderr, flush=True)
    return borehole(args.boreholes, *demand.read(args, notes), uncertainty=args.uncertainty)
