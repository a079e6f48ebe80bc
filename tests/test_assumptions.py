"""A result says what its model takes for granted, and an error says what is not modelled at all."""

import json

import pytest
from command import run
from designs import DESIGNS, erlang_table, table_of

from queuewright import studies
from queuewright.models import InputError, load_model

PACKETS = [
    {"name": name, "arrival_rate": 0.3, "service": {"dist": "deterministic", "mean": 1}} for name in "ab"
]


def jump(**keys):
    classes = [{"name": name, "arrival_rate": 0.4} for name in ("urgent", "bulk")]
    room = {} if "common_buffer" in keys else {"buffers": [40, 60]}
    return {"kind": "jump", "service_rate": 1, "classes": classes} | room | keys


def said(table):
    return " ".join(load_model(table).assumptions())


@pytest.mark.parametrize("design", DESIGNS)
def test_every_family_says_whether_it_preempts_and_whether_arrivals_are_poisson(design):
    poisson, bursts = (said(table_of(design, traffic)) for traffic in ("poisson", "bursts"))
    assert "Poisson" in poisson and "Poisson" not in bursts
    assert any(word in poisson for word in ("preempt", "interrupts", "in order of arrival"))


def test_only_what_holds_is_said():
    assert "preempts" in said(jump()) and "Service times are exponential" in said(jump())
    assert "No job is preempted" in said(jump(preemptive=False))
    assert "exponential" not in said(jump(classes=PACKETS))
    assert "Service times of b are" in said(jump(classes=[PACKETS[0], {"name": "b", "arrival_rate": 1}]))
    assert "counts the jobs in service" in said(erlang_table(2, 1, capacity=5))
    assert "does not count the jobs in service" in said(erlang_table(2, 1, waiting_room=5))


@pytest.mark.slow
def test_evaluate_optimize_and_the_report_print_them(tmp_path):
    search = {"minimize": "delay.urgent", "vary": {"service_rate": [1, 2]}}
    (study := tmp_path / "study.json").write_text(
        json.dumps({"model": jump(buffers=[3, 3]), "search": search})
    )
    outputs = [run("evaluate", study).stdout, run("optimize", study, "--out", tmp_path / "run").stdout]
    outputs += [(tmp_path / "run/report.html").read_text("utf-8"), str(studies.evaluate(study).to_dict())]
    for output in outputs:
        assert "set preemptive = false" in output and "count the jobs in service" in output


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (
            {"jump": {"high_at_most": 39, "low_at_least": 3}},
            "if the high queue has room and the low queue holds at least 3. Running jobs count",
        ),
        ({"jump": {"high_at_most": 38}}, "if the high queue holds at most 38 jobs. Running jobs count"),
        ({"jump": {"thresholds": [39] * 61}}, "jumps if the high queue has room."),
        ({"jump": {"thresholds": [5] + [39] * 60}}, "low 0: if high <= 5; low 1 to 60: if high has room"),
        ({"jump": {"high_at_most": 6, "low_at_least": 3}, "common_buffer": 10}, "has room and the low"),
        ({"jump": {"high_at_most": 6, "low_at_least": 61}}, "No job jumps."),
    ],
)
def test_the_words_for_a_rule_count_running_jobs_and_drop_an_empty_condition(keys, words):
    assert words in " ".join(load_model(jump(**keys)).describe())


def refusal(table, **class_keys):
    with pytest.raises(InputError) as caught:
        load_model(table | {"classes": [each | class_keys for each in table["classes"]]})
    return caught.value.problem


@pytest.mark.parametrize(
    ("key", "words"),
    [
        ("population", "a finite population"),
        ("sources", "a finite population"),
        ("think_time", "a finite population"),
        ("switch_matrix", "a matrix of changeovers"),
        ("setup_times", "a matrix of changeovers"),
        ("routing", "networks"),
        ("retrial_rate", "retrials"),
        ("vacation", "vacations"),
        ("balking", "balking"),
        ("bulk_service", "service in batches"),
        ("server_speeds", "servers that differ"),
    ],
)
@pytest.mark.parametrize("design", ["jump", "multiserver-fifo", "switchover-resume", "fbps"])
def test_what_is_not_modelled_is_said_to_be_so(design, key, words):
    table = table_of(design, "poisson")
    for problem in (refusal(table | {key: 1}), refusal(table, **{key: 1})):
        assert f"does not model {words}" in problem and "Did you mean" not in problem


@pytest.mark.parametrize("row", [[0, 2], {"a": 0, "b": 2}])
def test_a_row_of_changeovers_is_refused_as_such(row):
    assert "not model a matrix of changeovers" in refusal(
        table_of("switchover-resume", "poisson"), switch=row
    )


def test_a_hint_that_would_change_the_queue_says_how():
    queue, single = erlang_table(2, 1), table_of("switchover-resume", "poisson")
    for problem, words in [
        (refusal(queue, timeout=30), "a bare time would be exponential"),
        (refusal(queue, period=1), "a bare time would be exponential"),
        (refusal(queue, service={"dist": "lognormal", "mu": 0, "scv": 1}), "not the mu of a lognormal"),
        (refusal(queue | {"lines": 30}), "are the capacity"),
        (refusal(queue | {"discipline": "srpt"}), "does not model that discipline"),
        (refusal(jump(waiting_room=3)), "count the jobs in service too"),
        (refusal(single | {"interrupted": "restart"}), "newly drawn time"),
        (refusal(single | {"servers": 2}), "Only the families jump and multiserver"),
        (refusal(single, patience=2), "Only the families jump and multiserver"),
    ]:
        assert words in problem and "Did you mean" not in problem


def test_a_common_buffer_that_is_too_large_is_refused_with_its_true_count_of_states():
    assert load_model(jump(common_buffer=4999)).common_buffer == 4999
    assert refusal(jump(common_buffer=5000)).startswith("12,507,501 states is past the limit of 12,502,500")
