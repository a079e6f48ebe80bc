"""Messages that lead to the right fix."""

import pytest
from command import run
from designs import erlang_table, table_of
from jump_oracle import jump_table

from queuewright import studies
from queuewright.models import InputError, load_distribution, load_model
from queuewright.models.inputs.hints import suggest


@pytest.mark.parametrize("word", ["preemptive", "Preemptive-Resume", "preemptive priority"])
def test_preemption_is_not_taken_for_its_opposite(word):
    fixed = {"dist": "deterministic", "mean": 0.04}
    table = {
        "kind": "multiserver",
        "classes": [{"name": n, "arrival_rate": 10, "service": fixed} for n in "ab"],
    }
    with pytest.raises(InputError, match="Did you mean 'preemptive-fifo'"):
        load_model(table | {"discipline": word})
    delays = load_model(table | {"discipline": "preemptive-fifo"}).evaluate().metrics["delay"]
    assert delays == pytest.approx({"a": 0.04 + 0.008 / 0.6, "b": 0.2})


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"dist": "gamma", "mean": 1, "variance": 2}, "scv is the variance over the squared mean"),
        ({"dist": "normal", "mean": 1}, "A gamma law can match"),
        ({"dist": "hypoexponential", "mean": 1}, "An erlang law is"),
        ({"dist": "erlang", "median": 1, "k": 2}, "given by its mean"),
    ],
)
def test_a_related_word_is_explained_and_not_offered_as_the_same(table, words):
    with pytest.raises(InputError, match=words) as caught:
        load_distribution(table)
    assert "Did you mean" not in caught.value.problem


@pytest.mark.parametrize(
    ("word", "known", "hint"),
    [
        ("minimise", ["minimize", "maximize"], "minimize"),
        ("nonpreemptve", ["preemptive-fifo", "non-preemptive"], "non-preemptive"),
        ("latency", ["delay", "wait"], "delay"),
        ("preemptive-ifo", ["preemptive-fifo", "preemptive-lifo"], None),
        ("cv", ["mean", "scv"], None),
        ("unstable", ["stable"], None),
        ("tier2", ["tier1"], None),
        ("service_time", ["service_rate"], None),
        ("max", ["min"], None),
    ],
)
def test_only_slips_and_synonyms_are_suggested(word, known, hint):
    said = suggest(word, known)
    assert said.startswith(f"Did you mean {hint!r}?") if hint else "Did you mean" not in said


def staffing(table, limit, most=50):
    return {
        "model": table,
        "search": {"minimize": "servers", "subject_to": limit, "vary": {"servers": {"min": 1, "max": most}}},
    }


@pytest.mark.parametrize(
    "limit", ["utilization <= 85", "85 >= max(p_wait)", "mean(p_wait) < 85", "p_wait >= 85"]
)
@pytest.mark.slow
def test_a_share_outside_0_to_1_is_doubted_at_the_top(limit, tmp_path):
    study = staffing(erlang_table(1, 10), limit)
    result = studies.optimize(study, tmp_path)
    assert limit in result.warnings[0] and "write 85%" in result.warnings[0]
    page = (tmp_path / "report.html").read_text("utf-8")
    assert page.index("write 85%") < page.index("<h1>") and page.count("write 85%") == 1
    assert "write 85%" in run("report", tmp_path).stdout.splitlines()[0]
    assert studies.sweep(study | {"sweep": {"vary": {"servers": [11]}}}).warnings[0] == result.warnings[0]


@pytest.mark.parametrize(
    ("limit", "servers"),
    [
        ("utilization <= 85%", 12),
        ("100 * utilization <= 85", 12),
        ("throughput * p_wait <= 5", 12),
        ("wait <= 85", 11),
    ],
)
def test_sound_limits_are_not_doubted(limit, servers):
    result = studies.optimize(staffing(erlang_table(1, 10), limit))
    assert (result.best.model.servers, result.warnings) == (servers, [])


@pytest.mark.parametrize(
    ("table", "limit", "most", "needed"),
    [
        (erlang_table(1, 100), "wait <= 0.1", 50, "101"),
        (erlang_table(1, 36_000), "started_within(0.1) >= 80%", 100, "36,001"),
        (table_of("multiserver-mixed", "bursts") | {"phase_durations": [1, 1e3]}, "wait <= 1", 1, "2"),
    ],
)
def test_with_every_design_unstable_the_nearest_has_the_most_servers(table, limit, most, needed):
    result = studies.optimize(staffing(table, limit, most))
    assert (result.status, result.nearest.model.servers) == ("infeasible", most)
    assert any(f"needs at least {needed} servers" in warning for warning in result.warnings)
    assert ("same unit" in result.warnings[0]) == (needed == "36,001")


def test_the_nearest_unstable_order_is_the_least_overloaded():
    def law(mean):
        return {"dist": "exponential", "mean": mean}

    classes = [
        {"name": name, "arrival_rate": 0.4, "service": law(1), "switch": law(c)}
        for name, c in (("a", 2), ("b", 5))
    ]
    search = {"minimize": "max(delay)", "vary": {"order": True}}
    for listed in (classes, classes[::-1]):
        result = studies.optimize({"model": {"kind": "switchover", "classes": listed}, "search": search})
        # Traffic is 0.4 (1 + c) / (1 + 0.4 c) + 0.4 (1 + 0.4 c'): 1.87 with a first, else 1.52.
        assert (result.status, result.nearest.model.names) == ("infeasible", ("b", "a"))


def test_a_finite_queue_with_an_absurd_load_is_asked_about_units():
    search = {"minimize": "total_buffer", "subject_to": "loss <= 1%", "vary": {"common_buffer": [5, 50]}}
    assert "same unit" in studies.optimize({"model": jump_table(120, 48), "search": search}).warnings[0]


def test_a_sweep_gives_each_reason_once():
    sweep = {"vary": {"servers": [1, 2, 3, 4]}}
    warnings = studies.sweep({"model": erlang_table(1, 2.5, 2), "sweep": sweep}).warnings
    assert [each.split(".")[0] for each in warnings] == [
        "At some points: Unstable: c0, c1",
        "At some points: Unstable: c1",
    ]
    table = erlang_table(1, 2.5, 2)
    for each, name in zip(
        table["classes"], ("the customers who pay more", "the customers who pay less"), strict=True
    ):
        each["name"] = name
    assert len(studies.sweep({"model": table, "sweep": sweep}).warnings) == 2


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("音声、優先", "shift_jis"), ("表示", "shift_jis"), ("音声", "iso2022_jp"), ("a", "cp037")],
)
def test_a_file_in_an_unknown_code_page_is_told_about_encoding(name, encoding, tmp_path):
    (path := tmp_path / "study.toml").write_bytes(
        studies.example("one-design").replace("voice", name).encode(encoding)
    )
    outcome = run("evaluate", path)
    assert outcome.exit_code == 2 and "--encoding" in outcome.stderr.splitlines()[-1]
    assert name in run("evaluate", path, "--encoding", encoding).stdout
