import pytest

from queuewright.models.fbps import FbpsModel


@pytest.fixture
def bursty():
    """Builds two classes whose first phase is overloaded. Keys of `a` and `b` replace those of a class."""

    def build(a=(), b=(), **keys):
        sizes = {"dist": "exponential", "mean": 1}
        classes = [
            {"name": "a", "arrival_rates": [1.2, 0.1], "service": sizes, "weight": 3, **dict(a)},
            {"name": "b", "arrival_rates": [0.5, 0.2], "service": sizes, **dict(b)},
        ]
        return FbpsModel(**{"phase_durations": [10, 40], "classes": classes, **keys})

    return build
