"""Weighted foreground-background sharing with marked Markovian arrivals."""

from queuewright.models.fbps.classes import FbpsClass
from queuewright.models.fbps.model import FbpsModel

__all__ = ["FbpsClass", "FbpsModel"]
