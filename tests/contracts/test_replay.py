"""Every family replays a log, and agrees with its other methods on a log that is drawn from their traffic."""

import json

import pandas as pd
import pytest
from designs import DESIGNS, table_of

from queuewright import studies
from queuewright.models import InputError, Simulation, load_model
from queuewright.models.evaluation import cells, lookup
from queuewright.models.traffic.traces import Streams, draw_trace

TAILS = ["delay_p90", "wait_p90", "started_within(1)"]


@pytest.fixture(scope="module", params=DESIGNS)
def pair(request):
    """A model with bursts, and a study of 200,000 of its jobs."""
    table = table_of(request.param, "bursts")
    source = load_model(table)
    trace = draw_trace(source.traffic(), Streams(7, 0), 200_000)
    frame = pd.DataFrame(
        {"at": trace.arrival, "kind": pd.Categorical.from_codes(trace.rank, source.names), "work": trace.size}
    )
    log = {"file": frame, "time": "at", "class": "kind", "service": "work"}
    return source, studies.load_study({"model": table, "log": log})


def test_a_replay_agrees_with_simulation_in_every_metric(pair):
    """The log is as long as the simulation, so they differ by about root 2 of its half-widths at most."""
    source, study = pair
    settings = Simulation(replications=10, length=20_000)
    simulated, replayed = (
        source.evaluate("simulation", metrics=TAILS, simulation=settings),
        studies.evaluate(study, metrics=TAILS),
    )
    assert replayed.method == "replay" and set(replayed.metrics) == set(simulated.metrics)
    assert any("takes the place of the model's" in each for each in replayed.warnings)
    for metric, name, value in cells(simulated.metrics):
        width = lookup(simulated.half_widths, metric, name)
        expected = None if value is None else pytest.approx(value, abs=3.5 * width + 1e-9)
        assert lookup(replayed.metrics, metric, name) == expected, (metric, name)


def test_only_a_replay_applies_and_only_to_a_log(pair):
    source, study = pair
    assert study.model.methods == ("replay",)
    for method in source.methods:
        with pytest.raises(InputError, match="come from a log. Use replay"):
            study.model.evaluate(method)
    with pytest.raises(InputError, match=r"needs a log: add a \[log\] table"):
        source.evaluate("replay")


def test_a_table_holds_the_digest_and_replays_again_only_beside_a_log(pair):
    model = pair[1].model
    text = json.dumps(model.to_table())
    assert len(text) < 1000 and load_model(json.loads(text)) == model
    with pytest.raises(InputError, match="not at hand"):
        load_model(json.loads(text)).evaluate()
    again = studies.evaluate({"model": json.loads(text), "log": pair[1]._tables.log})
    assert again.metrics == model.evaluate().metrics and not again.warnings
