"""What a queue does. Each family's model class lives in its own subpackage."""

from queuewright.models.base import Model
from queuewright.models.errors import InputError, QueuewrightError, SolveError
from queuewright.models.evaluation import Evaluation
from queuewright.models.families import load_model
from queuewright.models.numerics.estimates import Estimate
from queuewright.models.simulation.settings import Simulation
from queuewright.models.traffic.distributions import load_distribution

__all__ = [
    "Estimate",
    "Evaluation",
    "InputError",
    "Model",
    "QueuewrightError",
    "Simulation",
    "SolveError",
    "load_distribution",
    "load_model",
]
