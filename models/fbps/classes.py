"""A class of jobs that shares the server."""

from __future__ import annotations

from queuewright.models.inputs.tables import Positive
from queuewright.models.traffic.classes import JobClass
from queuewright.models.traffic.distributions import Service


class FbpsClass(JobClass):
    """A class of jobs. One that has received service x has the index (x / weight)^(1 / exponent).

    Attributes
    ----------
    service : the law of its job sizes.
    weight : a larger one favours the class.
    exponent : a larger one favours its long jobs.
    """

    service: Service
    weight: Positive = 1.0
    exponent: Positive = 1.0
