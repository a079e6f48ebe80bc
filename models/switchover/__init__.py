"""One server with preemptive priorities and a set-up time for each class."""

from queuewright.models.switchover.model import SwitchoverClass, SwitchoverModel
from queuewright.models.switchover.results import Estimate, ServerStates

__all__ = ["Estimate", "ServerStates", "SwitchoverClass", "SwitchoverModel"]
