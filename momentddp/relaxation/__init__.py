"""Stages as moment SDPs, and their duals as certified cuts.

`window.py` writes the moment SDP, and `putinar.py` reads its dual, the SOS program.
"""

from momentddp.relaxation.plan import Plan, choose_plan
from momentddp.relaxation.relaxation import Relaxation
from momentddp.relaxation.window import Window

__all__ = ["Plan", "Relaxation", "Window", "choose_plan"]
