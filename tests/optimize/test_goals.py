import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jump_oracle import jump_model

from queuewright.models import Evaluation, InputError
from queuewright.optimize.candidates import judge_limit, reader
from queuewright.optimize.goals.expressions import interval, pieces, terms
from queuewright.optimize.goals.objectives import parse_limits, parse_objective

MODEL = jump_model(buffers=[4, 3]).replace(
    classes=[{"name": "gold tier", "arrival_rate": 1}, {"name": "données", "arrival_rate": 1}]
)
METRICS = {
    "delay": {"gold tier": 2.0, "données": 5.0},
    "loss": {"gold tier": 0.01, "données": 0.04},
    "throughput": {"gold tier": 3.0, "données": 1.0},
    "idle": 0.25,
}
READ = reader(MODEL, METRICS)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('delay["gold tier"]', 2),
        ("DELAY.Données", 5),
        ("delay.donne\u0301es", 5),
        ("10*servers + total_buffer - high_buffer/2", 15),
        ("mean(delay)", 2.75),
        ("spread(loss)", 0.03),
        ("sum(delay * loss)", 0.22),
        ("max(abs(3 - delay), idle)", 2),
        ("-idle^2 + 2^-1", 0.4375),
        ("1 − idle × 50%", 0.875),
        ("min(delay) - 1 - 0.5", 0.5),
        ("service_rate / 2 / idle", 6),
    ],
)
def test_values(text, expected):
    assert parse_objective(text, MODEL).value.evaluate(READ) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "met"),
    [
        ("loss <= 4%", [True]),
        ("loss < 4%", [False]),
        ("0.02 ≥ loss", [False]),
        ("loss >= 0.02", [False]),
        ("1 <= delay <= 4", [True, False]),
        ("100*loss <= delay", [True]),
    ],
)
def test_limits_hold_for_every_class(text, met):
    assert [
        judge_limit(limit, MODEL, Evaluation("exact", True, METRICS)).met
        for limit in parse_limits(text, MODEL)
    ] == met


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("dealy.données <= 1", "Did you mean 'delay'"),
        ("delay.donnees <= 1", "Did you mean 'données'"),
        ("idle.données <= 1", "one number"),
        ("max(loss) <= 0,01", "decimal comma"),
        ("max(loss, 0,5) <= 1", "decimal comma"),
        ("max(loss) == 1", "Use <= and >="),
        ("max(loss)", "compares nothing"),
        ("max(loss <= 1", r"expected '\)'"),
        ("idle <= 1/0", "divides by 0"),
        ("idle <= 1e999", "finite"),
        ("1 <= 2", "two constants"),
        ("__import__('os').getcwd() <= 1", "not a known metric"),
        ("(" * 60 + "idle" + ")" * 60 + " <= 1", "limit of 50 levels"),
        ("spread(1, " * 30 + "idle" + ")" * 30 + " <= 1", "past the limit"),
        ("idle" + " * idle" * 500 + " <= 1", "past the limit"),
    ],
)
def test_faults_are_explained(text, words):
    with pytest.raises(InputError, match=words):
        parse_limits(text, MODEL)


@settings(max_examples=400, deadline=None, derandomize=True)
@given(
    st.lists(
        st.sampled_from(
            [*"()[].,+-*/^<\"' 012%", "<=", "max", "mean", "delay", "idle", "données", "started_within"]
        )
    )
)
def test_any_text_parses_or_is_an_input_error(tokens):
    try:
        limits = parse_limits("".join(tokens), MODEL)
    except InputError as error:
        assert str(error)
    else:
        assert limits


EXPRESSIONS = st.recursive(
    st.sampled_from(["idle", "delay.données", "max(loss)", "2", "-0.5"]),
    lambda inner: st.tuples(
        st.sampled_from(
            [
                "({} + {})",
                "({} - {})",
                "({} * {})",
                "({} / {})",
                "max({}, {})",
                "min({}, {})",
                "abs({} - {})",
                "spread({}, {})",
            ]
        ),
        inner,
        inner,
    ).map(lambda parts: parts[0].format(*parts[1:])),
    max_leaves=8,
)


@settings(max_examples=300, deadline=None, derandomize=True)
@given(EXPRESSIONS)
def test_pieces_terms_and_intervals_agree_with_the_value(text):
    try:
        node = parse_objective(f"idle + {text}", MODEL).value
    except InputError:
        return
    if np.isfinite(value := node.evaluate(READ)):
        assert max(piece.evaluate(READ) for piece in pieces(node)) == pytest.approx(value, abs=1e-9)
        assert sum(factor * term.evaluate(READ) for factor, term in terms(node)) == pytest.approx(
            value, abs=1e-9
        )
        for top in (1.5, np.inf):
            low, high = interval(node, lambda leaf, top=top: (0.3 * READ(leaf), top * READ(leaf)))
            assert low - 1e-9 <= value <= high + 1e-9
