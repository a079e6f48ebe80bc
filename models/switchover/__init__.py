"""One server with preemptive priorities and a set-up time for each class."""

from queuewright.models.switchover.model import SwitchoverClass, SwitchoverModel
from queuewright.models.switchover.transforms.states import ServerStates

__all__ = ["ServerStates", "SwitchoverClass", "SwitchoverModel"]
