"""Which design is best. Studies are run through `queuewright.studies.optimize`."""

from queuewright.optimize.result import Design, Result

__all__ = ["Design", "Result"]
