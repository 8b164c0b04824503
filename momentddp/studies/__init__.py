"""The case studies. Each function returns a `Model`."""

from momentddp.studies.boreholes import borehole
from momentddp.studies.hydro_plant import hydro

__all__ = ["borehole", "hydro"]
