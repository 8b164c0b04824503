"""Solve a built-in study, or the model in a Python file."""

from __future__ import annotations

import argparse
from pathlib import Path

from momentddp.cli import output, report
from momentddp.cli.folder import Folder
from momentddp.cli.targets import parse_for_target


def main(words: list[str], command: str) -> int:
    parser = argparse.ArgumentParser(prog="momentddp run", description=__doc__)
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="write the figures, tables, report and result here"
    )
    parser.add_argument("--quiet", action="store_true", help="show no progress")
    study, args = parse_for_target(parser, words)
    if args.out:
        output.prepare(args.out)  # find out now, and not after an hour, that it cannot be written
    findings = study.run(args)
    try:
        report.show(findings)
    finally:  # also when the output goes to a pipe that has closed
        if args.out:
            folder = Folder.read(args.out)
            folder.begin(checkpoint=getattr(args, "checkpoint", None))
            output.write(findings, args.out, command, folder)
    if findings.figures and not args.out:
        print("Add --out DIR for the figures, the tables and a report.")
    return 130 if findings.interrupted else 0
