import pytest
from designs import erlang_table
from jump_oracle import jump_table

from queuewright import studies
from queuewright.models import InputError

DESIGN = jump_table(buffers=[4, 3], jump={"probability": 0.4})
TIMED = erlang_table(2, 1.2, time_unit="min")


def sizing(limit, **parameters):
    search = {"minimize": "servers", "subject_to": limit, "vary": {"servers": {"min": 1, "max": 9}}}
    return {"model": TIMED, "parameters": parameters, "search": search}


@pytest.mark.parametrize(
    ("named", "parameters", "written"),
    [
        ("wait <= Target", {"TARGET": "3 s"}, "wait <= 3 s"),
        ("wait <= d", {"d": "1/600 h"}, "wait <= 1/600 h"),
        ("started_within(t) >= share", {"t": "6 s", "share": "99%"}, "started_within(6 s) >= 99%"),
        ("throughput / servers <= pace", {"pace": "20 per hour"}, "throughput / servers <= 20/h"),
        ("-wait >= lowest", {"lowest": -0.01}, "-wait >= -0.01"),
    ],
)
def test_a_parameter_counts_as_its_value(named, parameters, written):
    ours, plain = studies.optimize(sizing(named, **parameters)), studies.optimize(sizing(written))
    assert ours.best.model == plain.best.model and ours.best.model.servers > 2
    assert ours.best.limits[0].model_dump() == plain.best.limits[0].model_dump() | {"goal": named}


@pytest.mark.parametrize(
    ("limit", "parameters", "message"),
    [
        ("wait <= 1", {"wait": 1}, "parameters.wait: is already the name of a metric. Rename"),
        ("wait <= 1", {"delay_p95": 1}, "name of a metric"),
        ("wait <= 1", {"servers": 1}, "name of a design value"),
        ("wait <= 1", {"max": 1}, "name of a function"),
        ("wait <= 1", {"my eps": 1}, "not a name that a goal can use"),
        ("wait <= 1", {"eps": True}, "parameters.eps: must be a number"),
        ("wait <= 1", {"eps": "3 fortnights"}, "not a known unit"),
        ("wait <= epss", {"eps": 1}, "'eps'"),
        ("wait <= pace", {"pace": "3/h"}, "differ in kind"),
        ("throughput <= 9/d", {"d": 2}, "a unit of time or the parameter"),
        ("CLP1 <= 1%", {}, "loss.NAME"),
    ],
)
def test_bad_parameters_are_refused_with_the_fix(limit, parameters, message):
    with pytest.raises(InputError, match=message):
        studies.optimize(sizing(limit, **parameters))


def test_a_unit_needs_a_model_with_units():
    with pytest.raises(InputError, match="parameters.t: .*time_unit"):
        studies.evaluate({"model": DESIGN, "parameters": {"t": "3 s"}})


def test_a_study_is_read_again_with_other_values():
    study = studies.load_study(sizing("wait <= target", target="3 s"))
    [limit] = study._with_parameters({"target": 0.5})._problem().limits
    assert limit.bound.value == 0.5
    assert study._with_parameters({"target": 0.5}).to_dict()["parameters"] == {"target": "0.5 min"}
    assert study._problem().limits[0].bound.value == pytest.approx(0.05)


def test_sweeps_take_parameters_and_a_folder_tells_their_values_apart(tmp_path):
    sweep = {"vary": {"servers": [2, 3]}, "metrics": "price * servers", "subject_to": "wait <= target"}
    study = {"model": TIMED, "parameters": {"price": 7, "target": "10 s"}, "sweep": sweep}
    points = studies.sweep(study, tmp_path).points
    assert [(each.metrics["price * servers"], each.limits_hold) for each in points] == [
        (14, False),
        (21, True),
    ]
    with pytest.raises(InputError, match="different study"):
        studies.sweep(study | {"parameters": {"price": 8, "target": "10 s"}}, tmp_path)


def test_the_papers_symbols_are_our_metrics_and_design_values():
    found = studies.evaluate({"model": DESIGN}, metrics="CLP1 CLP_2 CTD_1 L1 L2 R1 R2 R mu".split()).metrics
    assert [found["CLP1"], found["CLP_2"]] == list(found["loss"].values())
    ours = ["ctd1", "high_buffer_length", "low_buffer_length"]
    assert [found[name] for name in ("CTD_1", "L1", "L2")] == [found[name] for name in ours]
    assert [found[name] for name in ("R1", "R2", "R", "mu")] == [4, 3, 7, 3]
    with pytest.raises(InputError, match="paper's symbol for loss"):
        studies.evaluate({"model": DESIGN, "parameters": {"CLP1": 1}})


def test_a_symbol_stays_with_its_class_when_the_order_varies():
    best = studies.optimize({"model": DESIGN, "search": {"maximize": "CLP1", "vary": {"order": True}}}).best
    assert best.model.names == ("data", "voice") and best.objectives == [best.metrics["loss"]["voice"]]
