"""Two classes, finite buffers, and low-priority arrivals that may jump to the high queue."""

from queuewright.models.jump.model import JumpModel

__all__ = ["JumpModel"]
