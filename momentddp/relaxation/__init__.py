"""Stages as moment SDPs, and their duals as certified cuts.

`moment_sdp.py` writes the moment SDP, and `sos_program.py` reads its dual.
"""

from momentddp.relaxation.degrees import Degrees, choose_degrees
from momentddp.relaxation.moment_sdp import MomentSDP
from momentddp.relaxation.relaxation import Relaxation

__all__ = ["Degrees", "MomentSDP", "Relaxation", "choose_degrees"]
