"""Weighted foreground-background sharing with marked Markovian arrivals."""

from queuewright.models.fbps.model import FbpsModel
from queuewright.models.traffic.arrivals import FbpsClass

__all__ = ["FbpsClass", "FbpsModel"]
