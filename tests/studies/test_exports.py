"""`report --for`: settings for Sidekiq and for tc."""

import os
import re
import subprocess
from types import SimpleNamespace

import pytest
import yaml
from command import run, run_json

from queuewright import studies
from queuewright.models import InputError, load_model
from queuewright.studies.reporting import exports
from queuewright.studies.reporting.exports import export, whole_weights

AWKWARD = ['<%= `touch x` %> "q" \\', "no", "a, 5", "$(touch y) 'é' #\u2028:queues: 1\ufffe😀"]


def model_of(discipline, *classes, **keys):
    tables = [
        {"name": name, "arrival_rate": 0.2, "service": 1} | each
        for name, each in zip("abcd", classes, strict=False)
    ]
    return {"kind": "multiserver", "discipline": discipline, "classes": tables} | keys


@pytest.fixture
def stored(tmp_path, monkeypatch):
    """Runs a search that can only find the model as it is. The figures of its report are left out."""
    monkeypatch.setattr("queuewright.studies.reporting.files.report_files", lambda *arguments, **keys: {})

    def search_of(model, *limits, **tables):
        search = {
            "minimize": "max(wait)",
            "subject_to": list(limits),
            "vary": {"servers": [model.get("servers", 1)]},
        }
        studies.optimize({"model": model, "search": search} | tables, tmp_path / "run", jobs=1)
        return tmp_path / "run"

    return search_of


def prose(text):
    return " ".join(line[2:] for line in text.splitlines() if line.startswith("# "))


def tc_calls(script, folder):
    """The arguments of each call of tc, which a shell function stands in for."""
    environment = {"DEV": "d0", "RATE": "2mbit", "PATH": os.defpath}
    command = ["sh", "-ec", f'tc() {{ echo "$*"; }}\n{script}']
    return subprocess.run(
        command, env=environment, cwd=folder, capture_output=True, text=True, check=True
    ).stdout.splitlines()


def test_whole_weights_are_small_and_end_with_the_nearest():
    assert whole_weights([6, 2]) == [(6, 2)]
    assert whole_weights([1, 0.5, 0.25]) == whole_weights([400, 200, 100]) == [(4, 2, 1)]
    assert whole_weights([1e6, 1.5]) == [(100, 1)]
    assert whole_weights([3.14159, 1])[0] == (3, 1) and whole_weights([3.14159, 1])[-1] == (22, 7)


def test_the_values_shown_are_those_of_the_rounded_weights(stored):
    def model(weight):
        return model_of(
            "weighted",
            {"weight": weight, "waiting_room": 6, "arrival_rate": 1},
            {"waiting_room": 6, "arrival_rate": 0.8},
            servers=2,
        )

    def waits(weight):
        return load_model(model(weight)).evaluate().metrics["wait"]

    # 3 : 1 is close enough to be tried first, but breaks this limit.
    text = export(stored(model(3.2), f"wait.a <= {waits(3.1)['a']:.5f}"), "Sidekiq")
    settings = yaml.safe_load(text)
    [[_, first], [_, second]] = settings[":queues"]
    assert settings[":concurrency"] == 2 and 3.1 < first / second < 3.52
    assert f"max(wait) = {waits(first / second)['b']:.4g}" in text
    assert "Every limit holds" in text and "no limit on their length" in prose(text)


def test_a_limit_that_rounding_breaks_is_said_to_be_broken(stored):
    model = model_of("weighted", {"weight": 1e4, "waiting_room": 6}, {"waiting_room": 6})
    wait = load_model(model).evaluate().metrics["wait"]["a"]
    text = export(stored(model, f"wait.a <= {wait * 1.0001}"), "sidekiq")
    assert "[a, 100]" in text and "is broken" in text and "WARNING" in text


def test_a_log_is_replayed_again_or_said_to_be_missing(stored, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "jobs.csv").write_text(
        "at,kind,work\n" + "".join(f"{k * 1.1:.1f},{'ab'[k % 2]},{k % 3 / 2 + 0.4}\n" for k in range(20))
    )
    log = {"file": "jobs.csv", "time": "at", "class": "kind", "service": "work", "resamples": 0}
    model = {
        "kind": "multiserver",
        "discipline": "weighted",
        "classes": [{"name": "a", "weight": 2.5}, {"name": "b"}],
    }
    folder = stored(model, log=log)
    monkeypatch.chdir(folder)
    assert "evaluated again by the method replay" in prose(export(folder, "sidekiq"))
    (tmp_path / "jobs.csv").unlink()
    with pytest.raises(InputError, match="cannot be read again.*whole = true"):
        export(folder, "sidekiq")


@pytest.mark.parametrize("discipline", ["weighted", "non-preemptive"])
def test_names_stay_text_in_yaml_and_for_erb(stored, discipline):
    text = export(
        stored(model_of(discipline, *({"name": name, "waiting_room": 2} for name in AWKWARD))), "sidekiq"
    )
    settings = yaml.safe_load(text)
    assert [each if isinstance(each, str) else each[0] for each in settings[":queues"]] == AWKWARD
    assert set(settings) == {":queues", ":concurrency"} and "<%" not in text
    assert text.replace("\n", "").isprintable()


def test_priority_for_tc_counts_waiting_packets_and_keeps_names_out_of_commands(stored, tmp_path):
    rooms = {"waiting_room": 4}, {"capacity": 7}, {"waiting_room": 0}, {"waiting_room": 2}
    folder = stored(
        model_of(
            "non-preemptive", *({"name": name} | room for name, room in zip(AWKWARD, rooms, strict=True))
        )
    )
    text = export(folder, "tc")
    calls = "\n".join(tc_calls(text, tmp_path))
    assert re.findall(r"parent (\S+) pfifo limit (\d+)", calls) == [
        ("1:10", "4"),
        ("1:11", "6"),
        ("1:12", "1"),
        ("1:13", "2"),
    ]
    assert re.findall(r"classid (\S+) htb rate 8 .* prio (\d)", calls) == [
        (f"1:1{k}", str(k)) for k in range(4)
    ]
    assert "evaluated again" in prose(text) and [each.name for each in tmp_path.iterdir()] == ["run"]


def test_round_robin_for_tc_turns_jobs_into_bytes(stored, tmp_path):
    model = model_of("round-robin", {"weight": 3, "service": 0.5}, {"strict": True, "waiting_room": 3}, {})
    calls = tc_calls(export(stored(model), "tc"), tmp_path)
    assert "qdisc add dev d0 parent 1:1 handle 2: ets bands 3 strict 1 quanta 2271 1514" in calls
    assert "qdisc add dev d0 parent 2:1 pfifo limit 3" in calls


@pytest.mark.parametrize(
    ("model", "system", "message"),
    [
        (
            model_of("accumulating", {}, {}),
            "sidekiq",
            "does not have the discipline accumulating.*compare = true",
        ),
        (
            model_of("weighted", {"strict": True}, {}, {}, waiting_room=3),
            "sidekiq",
            "cannot mix strict queues",
        ),
        (model_of("non-preemptive", {}, {}, servers=2), "tc", "schedules one link"),
        (model_of("non-preemptive", {}, {}, waiting_room=2), "tc", "no room that several queues share"),
        (model_of("fifo", {}, {}), "slurm", "--for: .*Choose from: sidekiq, tc"),
    ],
)
def test_a_system_says_why_it_cannot(stored, model, system, message):
    with pytest.raises(InputError, match=message):
        export(stored(model), system)


def test_the_best_compared_scheduler_that_the_system_has_takes_the_place_of_a_jump_design(
    stored, monkeypatch
):
    classes = [{"name": name, "arrival_rate": 0.2} for name in "ab"]
    folder = stored(
        {"kind": "jump", "service_rate": 1, "buffers": [3, 3], "classes": classes},
        "total_buffer <= 6",
        "loss <= 0.1",
    )

    def rival(name, status, objective, *classes):
        model = load_model(model_of(name, *classes, waiting_room=5))
        return SimpleNamespace(name=name, status=status, objectives=[objective], model=model)

    rivals = [
        rival("deadline", "feasible", 1, {}, {}),
        rival("non-preemptive", "not-found", 1, {}, {}),
        rival("fifo", "optimal", 3, {}, {}),
        rival("weighted", "feasible", 2, {"weight": 0.5}, {}),
    ]
    result = studies.load_result(folder).model_copy(update={"schedulers": rivals})
    monkeypatch.setattr(exports, "load_result", lambda folder: result)
    text = export(folder, "sidekiq")
    assert yaml.safe_load(text)[":queues"] == [["a", 1], ["b", 2]]
    assert "not the recommended design" in prose(text) and "no value for total_buffer <= 6" in prose(text)


def test_the_command_prints_the_settings_or_fails_with_the_reason(stored):
    folder = stored(model_of("non-preemptive", {}, {}, servers=2))
    printed = run("report", folder, "--for", "sidekiq").stdout
    assert yaml.safe_load(printed) == {":concurrency": 2, ":queues": ["a", "b"]}
    assert run_json("report", folder, "--for", "sidekiq", "--design", 1) == {"settings": printed}
    refused = run("report", folder, "--for", "tc")
    assert refused.exit_code == 2 and "one link" in refused.stderr
