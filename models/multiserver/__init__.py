"""Identical servers, unlimited room and any number of priority classes."""

from queuewright.models.multiserver.model import MultiserverModel

__all__ = ["MultiserverModel"]
