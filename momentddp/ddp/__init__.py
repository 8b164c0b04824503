"""Moment Dual Dynamic Programming.

`published.py` is the paper's algorithm, `horizon.py` the undecomposed relaxation, and `sampled.py`
the passes that go beyond both. `driver.py` runs any of them.
"""

from momentddp.ddp.api import solve
from momentddp.ddp.result import Result, restore

__all__ = ["Result", "restore", "solve"]
