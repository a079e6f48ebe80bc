from dataclasses import dataclass

import numpy as np
import pytest
from jump_oracle import jump_model

from queuewright.optimize.execution.digests import digest
from queuewright.optimize.execution.executor import Executor
from queuewright.optimize.execution.ledger import Ledger
from queuewright.optimize.execution.workers import Workers


@dataclass(frozen=True)
class Summary:
    total: float
    by_index: dict[int, float]


def summarise(values) -> Summary:
    return Summary(float(values.sum()), {7: float("inf")})


def test_large_arrays_that_print_alike_are_stored_apart():
    first, second = np.zeros((2, 5000))
    second[2500] = 1e-300
    assert repr(first) == repr(second)
    executor = Executor(Workers(), Ledger())
    expected = [Summary(0, {7: np.inf}), Summary(1e-300, {7: np.inf})]
    assert [executor.steps(summarise, [(each,)])[0] for each in (first, second)] == expected


def test_digests_follow_content_and_not_spelling():
    model = jump_model(buffers=[3, 4])
    different = [
        np.zeros(6),
        np.zeros((2, 3)),
        np.zeros(6, int),
        range(3),
        range(4),
        model,
        model.scaled(1 + 1e-15),
    ]
    assert len(set(map(digest, different))) == len(different)
    assert digest({"a": 1, "b": np.int64(2)}, model) == digest(
        {"b": 2, "a": 1}, jump_model(buffers=(3.0, "4"))
    )
    assert digest(np.arange(6.0)[::2]) == digest(np.array([0.0, 2, 4]))
    with pytest.raises(TypeError, match="no digest"):
        digest(object())
