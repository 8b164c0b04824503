"""Brazil's system with heads: `solve`, against a plain SDDP on its McCormick relaxation.

python experiments/heads.py FOLDER [solve] [baseline]
"""

import sys
from pathlib import Path

from linear_problems import brazil
from measuring import peak_gigabytes
from plain_sddp import matrices, plain_sddp

import momentddp as md

SIZE, HEAD, SECONDS = (12, 5), 0.1, 300


def main(folder, *parts):
    if "baseline" in parts or not parts:
        passes = plain_sddp(*matrices(brazil(Path(folder), *SIZE, HEAD, envelope=True)))
        print(f"baseline: {next(step for step in passes if step[0] >= SECONDS)[1]:.6g}")
    if "solve" in parts or not parts:
        print(md.solve(brazil(Path(folder), *SIZE, HEAD), time_limit=SECONDS))
        print(f"{peak_gigabytes():.2f} GB")


if __name__ == "__main__":
    main(*sys.argv[1:])
