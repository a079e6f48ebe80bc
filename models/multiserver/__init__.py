"""Identical servers and any number of priority classes, with or without limited room and impatience."""

from queuewright.models.multiserver.model import MultiserverModel

__all__ = ["MultiserverModel"]
