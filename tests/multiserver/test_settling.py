"""An overloaded pool loses its excess load, however long its jobs will wait, or the result says it has not
settled."""

import pytest
from scipy import integrate

from queuewright import studies
from queuewright.models import Evaluation, Simulation, load_model
from queuewright.models.multiserver import simulation
from queuewright.models.multiserver.settling import Settling

QUICK = Simulation(replications=8, percentiles=[])


def pool(servers, patience, rates=(37.5,), **keys):
    """With a mean service of 1. A bare patience is fixed."""
    law = patience if isinstance(patience, dict | None) else {"dist": "deterministic", "mean": patience}
    classes = [
        {"name": f"c{k}", "arrival_rate": rate, "service": 1, "patience": law} for k, rate in enumerate(rates)
    ]
    return {"kind": "multiserver", "servers": servers, "classes": classes} | keys


@pytest.mark.parametrize(("servers", "timeout"), [(30, 6000), (36, 6000), (30, 1e9)])
def test_a_long_timeout_loses_what_the_servers_cannot_do(servers, timeout):
    found = load_model(pool(servers, timeout)).evaluate(simulation=QUICK)
    assert not found.unsettled and "outlasted" not in " ".join(found.warnings)
    for metric, value in {"abandoned": 1 - servers / 37.5, "throughput": servers}.items():
        assert abs(found.metrics[metric]["c0"] - value) < 2 * found.half_widths[metric]["c0"] < 0.25 * value
    assert found.metrics["wait"]["c0"] == pytest.approx(timeout, rel=1e-3)


def test_a_spread_patience_gives_the_wait_of_the_fluid_model():
    """A fifth of the jobs have a patience below 3,000, so that is the wait of those that are served."""
    found = load_model(pool(30, {"dist": "uniform", "min": 2000, "max": 7000})).evaluate(simulation=QUICK)
    mean_wait = integrate.quad(lambda t: min(1, (7000 - t) / 5000), 0, 3000)[0]
    assert found.metrics["wait"]["c0"] == pytest.approx(mean_wait, rel=0.005) and not found.unsettled
    assert found.metrics["abandoned"]["c0"] == pytest.approx(0.2, abs=0.005)


def test_under_priorities_the_lowest_class_bears_the_excess():
    found = load_model(pool(35, 150, (12.5, 25), discipline="non-preemptive")).evaluate(simulation=QUICK)
    assert found.metrics["abandoned"] == pytest.approx({"c0": 0, "c1": 0.1}, abs=0.005)
    assert found.metrics["wait"]["c0"] < 0.1 and not found.unsettled


@pytest.mark.parametrize(
    "table",
    [
        pool(37, None, waiting_room=1_000_000),
        pool(36, 600, (12.5, 25), discipline="non-preemptive"),
        pool(36, 1e6, (12.5, 25), discipline="preemptive-fifo"),
        {
            "kind": "jump",
            "service_rate": 1,
            "buffers": [5, 500_000],
            "classes": pool(1, None, (0.5, 0.6))["classes"],
        },
        {"kind": "fbps", "classes": [{"name": "c0", "arrival_rate": 0.9999, "service": 1}]},
    ],
)
def test_a_backlog_that_no_run_can_fill_is_said_to_be_unsettled(table):
    found = load_model(table).evaluate("simulation", simulation=Simulation(length=20_000, warmup=2000))
    assert found.unsettled and "has not settled" in found.warnings[0] and len(found.samples) == 16
    assert Evaluation.from_dict(found.to_dict()).unsettled


def test_the_flows_show_it_even_if_the_plan_is_wrong(monkeypatch):
    monkeypatch.setattr(simulation, "settling", lambda *_: Settling(1.0))
    found = load_model(pool(37, 6000)).evaluate()
    assert found.metrics["abandoned"]["c0"] == 0 and found.unsettled
    assert "jobs of c0 still come faster than they leave" in found.warnings[0]


@pytest.mark.parametrize("replications", [2, 4, 16])
def test_settled_runs_raise_no_false_alarm(replications):
    model = load_model(pool(2, 30, (0.9, 0.9, 0.001), discipline="non-preemptive"))
    for seed in range(30):
        settings = Simulation(seed=seed, replications=replications, length=2000, percentiles=[])
        assert not model.evaluate(simulation=settings).unsettled


@pytest.mark.slow
@pytest.mark.parametrize(("limit", "servers"), [("0.1%", 8), ("10%", 7)])
def test_the_fewest_servers_follow_from_flow_balance(limit, servers):
    search = {
        "minimize": "servers",
        "subject_to": f"abandoned <= {limit}",
        "vary": {"servers": {"min": 1, "max": 1000}},
    }
    study = {
        "model": pool(1, 6000, (7.5,)),
        "search": search,
        "simulation": {"precision": 0.1, "length": 50_000},
    }
    assert studies.optimize(study, jobs=1).best.model.servers == servers


def test_no_limit_is_met_on_a_run_that_has_not_settled():
    search = {
        "minimize": "servers",
        "subject_to": "loss <= 1%",
        "vary": {"servers": [7, 9]},
        "method": "simulation",
    }
    settings = {"length": 20_000, "warmup": 2000, "precision": 0.1}
    study = {"model": pool(1, None, (7.5,), waiting_room=100_000), "search": search, "simulation": settings}
    result = studies.optimize(study, jobs=1)
    assert result.best.model.servers == 9 and "servers = 7 was passed over" in " ".join(result.warnings)
    result = studies.optimize(study | {"search": search | {"vary": {"servers": [6, 7]}}}, jobs=1)
    assert not result.designs and result.nearest.limits[0].verdict == "too close to tell"
