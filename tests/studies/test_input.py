import json
import tomllib

import pytest
from command import run, run_json

from queuewright import studies
from queuewright.models import InputError
from queuewright.models.inputs import limits

CLEAN = """\
[model]
kind = "jump"
service_rate = 3.0
buffers = [6, 4]
jump = { probability = 0.25 }
classes = [
  { name = "voix élevée", arrival_rate = 2.0 },
  { name = "data", arrival_rate = 0.8 },
]

[search]
minimize = ["delay.data"]
subject_to = ['loss["voix élevée"] <= 0.2']

[search.vary]
buffers = { total = 10 }
order = true
"""
SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "json": json.dumps(tomllib.loads(CLEAN), indent=1).encode("utf-16"),
}
TYPED = [
    ('kind = "jump"', 'Kind = " JUMP"'),
    ("[search.vary]", "[search.Vary]"),
    ("total = 10", "total = 10.0"),
    ("total = 10", 'TOTAL = "10"'),
    ("0.25", '"25%"'),
    ("0.25", "25 %"),
    ("0.8", ".8"),
    ("<= 0.2", "≤ 20%"),
    ('["delay.data"]', '"Delay.DATA"'),
    ("order = true", "order\u00a0= True"),
    ('"jump"', "“jump”"),
    ('name = "voix élevée"', 'name = "voix e\u0301leve\u0301e"'),
]


@pytest.mark.parametrize(
    "data",
    [*SAVED.values(), *(CLEAN.replace(*pair).encode() for pair in TYPED)],
    ids=[*SAVED, *(new for _, new in TYPED)],
)
def test_files_as_people_save_them_give_the_clean_result(data, tmp_path):
    (path := tmp_path / "study.txt").write_bytes(data)
    found, clean = studies.optimize(path).best, studies.optimize(CLEAN).best
    assert (found.model, found.metrics, found.limits[0].slack) == (
        clean.model,
        clean.metrics,
        clean.limits[0].slack,
    )


def test_other_code_pages(tmp_path):
    (path := tmp_path / "study.toml").write_bytes(CLEAN.replace("voix élevée", "голос").encode("cp1251"))
    assert "голос" in run_json("evaluate", path)["metrics"]["delay"]
    path.write_bytes(CLEAN.replace("voix élevée", "głos").encode("cp1250"))
    assert "głos" in run_json("evaluate", path, "--encoding", "cp1250")["metrics"]["delay"]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("0.8", "-0.8", "model.classes[1].arrival_rate: must be greater than 0"),
        (
            "service_rate",
            "service_rte",
            "line 3: model.service_rte: is not a known key. Did you mean 'service_rate'?",
        ),
        ("subject_to", "subject-to", "Did you mean 'subject_to'?"),
        ("[search]", "[serach]", "Did you mean 'search'?"),
        ("order = true", "ordre = true", "search.vary.ordre: cannot be varied"),
        ("{ probability = 0.25 }", "{ thresholds = [1, 2] }", "jump.thresholds: has 2 entries but needs 6"),
        (
            '"delay.data"',
            '"latency.data"',
            "line 12: search.minimize[0]: in 'latency.data': 'latency' is not a known",
        ),
        ('"delay.data"', '"delay"', "has a value for each class"),
        ("3.0", "3,5", "line 3: '3,5' is ambiguous: a decimal comma"),
        ("0.8", "0,8", "line 8: '0,8' is ambiguous"),
        ("0.8", '"0,8"', "line 8: model.classes[1].arrival_rate: '0,8' is ambiguous"),
        ("<= 0.2", "<= 0,2", "line 13"),
        ("total = 10 }", "total = 10 }\nservice_rate = [2,5, 3,5]", "line 17: '[2,5, 3,5]' is ambiguous"),
        ('name = "data"', 'name = "voix élevée"', "is a duplicate"),
        ('name = "data"', 'name = "\\u001b[31m"', "control character"),
        ("3.0", "nan", "service_rate: must be a finite number"),
        ("3.0", '"inf"', "service_rate: must be a finite number"),
        ("3.0", "true", "service_rate: must be a number, not the boolean true"),
        ("total = 10", "total = 10.5", "search.vary.buffers.total: must be a whole number"),
        ("total = 10", "total = { min = 9, max = 3 }", "Swap them"),
        ("total = 10", "total = 1e6", "past the limit of 25,000,000 states"),
        ("0.25", "25", "must be a probability"),
        ('"jump"', '"jmup"', "Did you mean 'jump'?"),
        ('"jump"', "jump", "line 2: 'kind = jump' is not valid TOML: Invalid value. Put text in quotes."),
        ("[search]", '[search]\nmethod = "formula"', "search.method: 'formula' is not known"),
        (
            "[search]",
            '[[scenarios]]\nname = "x"\narrival_rates = { dta = 1 }\n[search]',
            "Did you mean 'data'?",
        ),
        ("[search]", "[simulation]\nprecision = 5\n[search]", "simulation.precision"),
        ("3.0", "[" * 2000 + "]" * 2000, "too deeply"),
    ],
    ids=lambda value: value[:25],
)
def test_bad_input_gets_one_message_and_status_2(old, new, words, tmp_path):
    (path := tmp_path / "study.toml").write_text(CLEAN.replace(old, new), "utf-8")
    outcome = run("optimize", path, "--out", tmp_path / "out", "--json")
    assert (outcome.exit_code, outcome.stdout) == (2, "")
    assert words in outcome.stderr and outcome.stderr.count("\n") == 1
    assert not (tmp_path / "out").exists()


def corruptions(value, odd):
    """The value with each of its parts in turn replaced by `odd`."""
    yield odd
    for key, part in (
        value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
    ):
        for changed in corruptions(part, odd):
            copy = value.copy()
            copy[key] = changed
            yield copy


@pytest.mark.parametrize("name", studies.list_examples())
def test_no_value_of_the_wrong_kind_escapes_as_another_error(name):
    from queuewright.studies.api import plan_sweep

    clean = studies.load_study(studies.example(name)).to_dict()
    refused = 0
    for odd in (None, True, "x", -1, 0, 1e300, float("nan"), [], [[]], {}, {"x": 1}):
        for table in corruptions(clean, odd):
            try:
                study = studies.load_study(table)
                study._problem() if "search" in clean else plan_sweep(
                    study
                ) if "sweep" in clean else study.model
            except InputError:
                refused += 1
    assert refused > 100


def test_size_limits_are_named(tmp_path):
    with (path := tmp_path / "large.toml").open("wb") as file:
        file.truncate(limits.MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="limit of 67,108,864 bytes"):
        studies.load_study(path)
    with pytest.raises(InputError, match="limit of 200 classes"):
        studies.evaluate({"model": {"kind": "switchover", "classes": [{}] * 201}})
    for vary in (
        "load = { min = 1, max = 2, step = 1e-12 }",
        "load = { min = 1, max = 2, points = 400 }\nservers = { min = 1, max = 400 }",
    ):
        with pytest.raises(InputError, match="limit of 100,000 sweep points"):
            studies.sweep(f"{CLEAN}[sweep.vary]\n{vary}")


def test_a_missing_file_or_table_is_bad_input(tmp_path):
    assert "cannot be read" in run("evaluate", tmp_path / "absent.toml").stderr
    assert run("report", tmp_path).exit_code == run("example", "absent").exit_code == 2
    with pytest.raises(InputError, match="leaves keys to its search"):
        studies.evaluate(studies.example("fair-delay"))
    with pytest.raises(InputError, match="search: is required"):
        studies.optimize(studies.example("one-design"))
