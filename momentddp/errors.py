"""Everything that momentddp raises on purpose."""


class MomentDDPError(Exception):
    """The base of all our errors. The message uses the user's names, and says what to try."""


class ModelError(MomentDDPError):
    """The model or an option is malformed, or the chosen method cannot handle it."""


class InfeasibleError(MomentDDPError):
    """No decisions satisfy the constraints. This is never a solver's failure."""


class SolverError(MomentDDPError):
    """A numerical solver is missing, or failed where nothing could replace it."""


class DataError(MomentDDPError):
    """A file cannot be read or written, or its content is ambiguous."""


class OutOfTime(MomentDDPError):
    """Unwinds a run, also from a worker, to where its time is kept. It never reaches the user."""
