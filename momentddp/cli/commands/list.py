"""List the built-in studies."""

from __future__ import annotations

import argparse

from momentddp.cli import runs


def main(words: list[str], command: str) -> int:
    argparse.ArgumentParser(prog="momentddp list", description=__doc__).parse_args(words)
    for name, study in runs.studies().items():
        print(f"{name:14}{runs.summary(study)}")
    print("\nRun one with `momentddp run STUDY`, and see its options with --help.")
    return 0
