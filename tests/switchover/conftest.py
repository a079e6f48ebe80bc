import json
from pathlib import Path

import numpy as np
import pytest

from queuewright.models.switchover import SwitchoverModel

CASES = json.loads(Path(__file__).with_name("cases.json").read_text())["cases"]
SPREADS = {
    "exponential": {},
    "deterministic": {},
    "erlang": {"k": 3},
    "gamma": {"shape": 0.6},
    "hyperexponential": {"scv": 4},
    "lognormal": {"scv": 2},
    "pareto": {"alpha": 5.5},
}


def _law(given):
    return (
        given
        if isinstance(given, dict)
        else {"dist": "exponential" if given else "deterministic", "mean": given}
    )


def _build(*rows, interrupted="resume"):
    classes = [
        {"name": f"c{rank}", "arrival_rate": rate, "service": _law(service), "switch": _law(switch)}
        for rank, (rate, service, switch) in enumerate(rows, 1)
    ]
    return SwitchoverModel(interrupted=interrupted, classes=classes)


@pytest.fixture
def build():
    """A model from rows of rate, service and switch. A number is an exponential mean, or no time if 0."""
    return _build


@pytest.fixture
def random_model():
    """A seeded model that draws on every law. `load` leaves out switches and repeats."""

    def draw(seed, count, interrupted, load=0.5):
        generator = np.random.default_rng(seed)
        rates, shares = np.exp(generator.uniform(-1.5, 1.5, count)), generator.dirichlet([3] * count)

        def law(mean):
            name = str(generator.choice(list(SPREADS)))
            return {"dist": name, "mean": mean, **SPREADS[name]}

        rows = [
            (rate, law(load * share / rate), law(generator.uniform(0.02, 0.3) / rates.sum()))
            for rate, share in zip(rates, shares, strict=True)
        ]
        return _build(*rows, interrupted=interrupted)

    return draw


@pytest.fixture(params=CASES, ids=[case["name"] for case in CASES])
def case(request):
    """Reference values, checked against Markov chains and 40-digit arithmetic. Transforms are at s = 0.1."""
    return request.param | {"model": SwitchoverModel(**request.param["model"])}


@pytest.fixture(params=["resume", "repeat"])
def scheme(request):
    return request.param
