"""Seasonal heat storage in boreholes, by Moment DDP.

A year from May, in dollars, after Hohmann, Warrington and Lygeros. The demand and the heat pump are
our stand-ins for the paper's unpublished data.
"""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from momentddp.cli import demand, moment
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
    from momentddp.studies import borehole

    return borehole(args.boreholes, *demand.read(args), uncertainty=args.uncertainty)


def run(args: argparse.Namespace) -> Report:
    from momentddp.studies.boreholes import MONTHS, borehole

    title = f"{args.boreholes} borehole{'s' * (args.boreholes != 1)}: expected cost of a year, in $"
    heating, cooling = demand.read(args)
    notes = [] if heating is None or cooling is None else [demand.describe(args, heating, cooling)]
    boreholes = borehole(args.boreholes, heating, cooling, uncertainty=args.uncertainty)
    return moment.run(boreholes, title, args, stages=dict(enumerate(MONTHS)), notes=notes)
