"""A discipline that has only been registered is refused by everything that has not been taught about it."""

import pandas as pd
import pytest
from designs import erlang_table

from queuewright import studies
from queuewright.models import InputError, load_model
from queuewright.models.disciplines import DISCIPLINES, Discipline, Preemption, Selection
from queuewright.models.methods import Method
from queuewright.models.metrics import Tail
from queuewright.models.multiserver import MultiserverModel
from queuewright.optimize.algorithms import generic
from queuewright.optimize.families import choose_strategy, multiserver
from queuewright.optimize.families.multiserver.trends import at_least_without_priorities, trend


@pytest.fixture(params=list(Preemption))
def table(request, monkeypatch):
    """The new discipline has the parts of a known one, so that only its being unlisted can tell."""
    monkeypatch.setitem(DISCIPLINES, "untaught", Discipline("untaught", Selection.PRIORITY, request.param))
    return erlang_table(2, 0.5, 0.7, discipline="untaught")


def test_every_method_refuses_it(table):
    model = load_model(table)
    assert model.scheduling().name == "untaught" and model.methods == ()
    for method in [None, *(each.name for each in model.known_methods)]:
        with pytest.raises(InputError, match="does not cover the discipline untaught. No method applies"):
            model.evaluate(method)


def test_a_replay_refuses_it(table):
    frame = pd.DataFrame({"at": [0, 1, 2], "kind": ["c0", "c1", "c0"], "work": [1, 1, 1]})
    log = {"file": frame, "time": "at", "class": "kind", "service": "work"}
    assert studies.evaluate({"model": table | {"discipline": "fifo"}, "log": log}).method == "replay"
    with pytest.raises(InputError, match="replay does not cover the discipline untaught"):
        studies.load_study({"model": table, "log": log}).model.evaluate("replay")


def test_searches_and_sweeps_refuse_it(table):
    search = {"minimize": "servers", "subject_to": "wait <= 1", "vary": {"servers": {"min": 1, "max": 9}}}
    with pytest.raises(InputError, match="does not cover the discipline untaught"):
        studies.optimize({"model": table, "search": search})
    with pytest.raises(InputError, match="does not cover the discipline untaught"):
        studies.sweep({"model": table, "sweep": {"vary": {"servers": [2, 3]}}})


def test_no_trend_stability_rule_or_stand_in_is_claimed_for_it(table):
    model, known = load_model(table), load_model(table | {"discipline": "non-preemptive"})
    for presumed in (False, True):
        assert trend(known.queue(), "wait", "servers", False, presumed)
        for metric in model.metrics:
            for key in ("servers", "waiting_room"):
                assert trend(model.queue(), metric, key, False, presumed) is None
    assert at_least_without_priorities(known.queue(), "wait", "c1")
    assert not at_least_without_priorities(model.queue(), "wait", "c1")
    assert known.rising_metrics() and not model.rising_metrics()
    assert known.scaled(9).surely_unstable() and not model.scaled(9).surely_unstable()
    for call in (model.loads, lambda: model.stand_in(Tail("wait", 95))):
        with pytest.raises(InputError, match="does not cover the discipline untaught"):
            call()


def test_no_strategy_that_relies_on_the_classical_disciplines_takes_it(table, monkeypatch):
    """A method has been taught about it here, so that only the strategies' own lists can refuse it."""
    taught = Method("exact", disciplines=(DISCIPLINES["untaught"],))
    monkeypatch.setattr(MultiserverModel, "known_methods", (taught,))
    search = {"minimize": "servers", "subject_to": "wait <= 1", "vary": {"servers": {"min": 1, "max": 900}}}
    problem = studies.load_study({"model": table, "search": search})._problem()
    for strategy in multiserver.STRATEGIES:
        assert strategy.refusal(problem).endswith("does not cover the discipline untaught")
    assert choose_strategy(problem) is generic.STRATEGY
