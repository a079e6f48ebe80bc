"""Jump queues with phases, without preemption, with other service laws and with patience."""

import json
from pathlib import Path

import link_chain
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jump_oracle import jump_model

from queuewright import studies
from queuewright.models import InputError, Simulation, load_model
from queuewright.models.jump import chains
from queuewright.models.jump.exact.level_chain import as_levels

CASES = {
    each["name"]: each for each in json.loads(Path(__file__).with_name("traffic.json").read_text())["cases"]
}
SIMULATED = {
    "erlang-preemptive-resume": "exponential service where jobs are preempted",
    "patience-by-class": "one exponential patience",
    "rate-by-class": "one service law",
    "deterministic-by-class-mmpp": "one service law",
}
LAWS = [1, {"dist": "erlang", "mean": 0.8, "k": 2}, {"dist": "hyperexponential", "mean": 1.2, "scv": 3}]


def link(law=1, patience=None, scale=1.0, **keys):
    """Two phases, with bursts of twice the calm rates."""
    classes = [
        {
            "name": name,
            "arrival_rates": [scale * rate, 2 * scale * rate],
            "service": law,
            "patience": patience,
        }
        for name, rate in (("voice", 0.5), ("data", 0.2))
    ]
    return load_model(
        {"kind": "jump", "phase_durations": [20, 5], "preemptive": False, "classes": classes} | keys
    )


@pytest.mark.parametrize("name", CASES)
def test_reference_cases(name):
    model = load_model(CASES[name]["model"])
    found, simulated = model.evaluate(), model.evaluate("simulation", simulation=Simulation(replications=10))
    assert found.exact == (name not in SIMULATED)
    assert found.exact or SIMULATED[name] in found.warnings[-1]
    for metric, values in CASES[name]["expect"].items():
        for job, value in values.items():
            assert not found.exact or found.metrics[metric][job] == pytest.approx(value, rel=1e-8)
            assert simulated.metrics[metric][job] == pytest.approx(
                value, abs=2 * simulated.half_widths[metric][job]
            )


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_any_mixture_of_features_agrees_with_a_chain_that_lists_every_job(seed):
    generator = np.random.default_rng(seed)
    preemptive, common, impatient, marked = generator.random(4) < 0.4
    phases, servers = generator.integers(1, 3 + preemptive), int(generator.integers(1, 4))
    law = LAWS[0 if preemptive else generator.integers(3)]
    matrices = generator.random((3, phases, phases)) * [[[1]], [[servers / 2]], [[servers / 2]]]
    matrices[1:] *= np.ones(phases) if marked else np.eye(phases)
    np.fill_diagonal(matrices[0], 0)
    np.fill_diagonal(matrices[0], -matrices.sum((0, 2)))
    sizes = (
        {"common_buffer": int(generator.integers(1, 4))}
        if common
        else {"buffers": generator.integers(1, [4, 3]).tolist()}
    )
    classes = [
        {
            "name": name,
            "arrival_matrix": matrix.tolist(),
            "service": law,
            "patience": 2.5 if impatient else None,
        }
        for name, matrix in zip("ab", matrices[1:], strict=True)
    ]
    keys = {
        "servers": servers,
        "preemptive": bool(preemptive),
        "phase_changes": matrices[0].tolist(),
        "classes": classes,
    }
    model = load_model({"kind": "jump"} | keys | sizes)
    model = model.replace(jump={"matrix": generator.choice([0, 0.3, 1], model.jump_matrix().shape).tolist()})
    found = model.evaluate("exact").metrics
    for metric, values in link_chain.solve(model).items():
        assert found[metric] == pytest.approx(values, rel=1e-10, abs=1e-14), metric


@pytest.mark.parametrize("keys", [{"preemptive": True}, {}, {"law": LAWS[1]}, {"patience": 3}])
def test_tiny_losses_keep_their_digits(keys):
    model = link(scale=1e-3, buffers=[4, 4], jump={"thresholds": [-1, -1, 0, 1, 1]}, **keys)
    expected = link_chain.solve(model, np.longdouble)["blocked"]
    assert max(expected.values()) < 1e-11
    assert model.evaluate().metrics["blocked"] == pytest.approx(expected, rel=1e-12, abs=0)


@pytest.mark.parametrize("scale", [1e-3, 0.1, 1, 30])
@pytest.mark.parametrize("sizes", [{"buffers": [7, 6]}, {"common_buffer": 9}])
def test_the_embedded_chain_agrees_with_the_level_solver_on_an_erlang_law(scale, sizes, monkeypatch):
    model = link({"dist": "gamma", "mean": 0.9, "shape": 3}, scale=scale, jump="ratio", **sizes)
    levels, probabilities = model.evaluate().metrics, model.state_probabilities()
    monkeypatch.setattr(chains, "MAX_STAGES", 0)
    model = model.replace()
    assert type(model.chain()).__name__ == "EmbeddedChain"
    assert model.state_probabilities() == pytest.approx(probabilities, rel=1e-9, abs=1e-30)
    for metric, value in model.evaluate().metrics.items():
        assert value == pytest.approx(levels[metric], rel=1e-11, abs=0), metric


def test_one_class_of_fixed_packets_waits_as_in_m_d_1():
    classes = [{"name": "a", "arrival_rate": 0.5}, {"name": "b", "arrival_rate": 0}]
    model = link(
        buffers=[40, 2],
        phase_durations=None,
        classes=[each | {"service": {"dist": "deterministic", "mean": 1}} for each in classes],
    )
    assert model.evaluate("exact").metrics["wait"] == {"a": pytest.approx(0.5, rel=1e-12), "b": None}


@pytest.mark.parametrize(
    ("high", "low", "servers"),
    [(2, 0.8, 1), (900, 0.1, 1), (0.001, 40, 3), (1e-4, 1e-4, 2), (0, 1, 1), (2, 0, 2)],
)
def test_the_level_solver_agrees_with_the_plain_one_far_into_the_tails(high, low, servers):
    model = jump_model(high, low, servers=servers, buffers=[150, 120], jump="ratio")
    chain, a = model.chain(), model.policy()
    assert as_levels(chain).means(a) == pytest.approx(chain.means(a), rel=1e-10, abs=1e-270)


@pytest.mark.parametrize(
    "keys", [{}, {"law": LAWS[2], "servers": 2}, {"patience": 2, "preemptive": True}, {"scale": 3}]
)
def test_advantages_are_the_slopes_of_the_means(keys):
    model = link(buffers=[4, 3], jump={"probability": 0.4}, **keys)
    chain, a = model.chain(), model.policy()
    solved = chain.solved(a)
    advantages = chain.advantages(solved, np.eye(11))
    slopes = np.array([chain.by_cell(each.extra * solved.factors.p, solved.graph) for each in advantages])
    for cell in ((0, 0), (1, 2), (3, 3)):
        step = np.zeros(a.shape)
        step[cell] = 1e-5
        assert slopes[:, *cell] == pytest.approx(
            (chain.means(a + step) - chain.means(a - step)) / 2e-5, abs=1e-8
        )


def test_merging_refuses_what_the_paper_does_not_cover():
    plain = jump_model(buffers=[3, 3])
    for changes, reason in (
        ({"preemptive": False}, "preemption"),
        ({"classes": [each.replace(patience=2) for each in plain.classes]}, "no job gives up"),
        (
            {"classes": [plain.classes[0].replace(service=2), plain.classes[1]]},
            "one exponential service rate",
        ),
    ):
        with pytest.raises(InputError, match=f"merging assumes .*{reason}"):
            plain.replace(**changes).evaluate("merging")
    spelled = plain.replace(
        service_rate=None, classes=[each.replace(service=1 / 3) for each in plain.classes]
    )
    assert spelled.evaluate("merging").metrics["delay"] == pytest.approx(
        plain.evaluate("merging").metrics["delay"]
    )


def test_size_limits_count_phases_and_stages():
    assert link(buffers=[300, 300]).methods[0] == "exact"
    large = link({"dist": "erlang", "mean": 1, "k": 30}, buffers=[300, 300], jump="ratio")
    assert large.methods == ("simulation", "splitting") and "limit" in large.refusal("exact")
    assert "ways for the servers" in link(LAWS[1], buffers=[60, 60], servers=50).refusal("exact")


def test_the_wait_of_served_jobs_is_simulated_only_when_it_is_asked_for():
    model = link(patience=2, buffers=[3, 3])
    assert model.evaluate().metrics["wait_served"] == {"voice": None, "data": None}
    asked = studies.evaluate(model, metrics=["wait_served"])
    assert (
        asked.method == "simulation"
        and 0 < asked.metrics["wait_served"]["data"] < asked.metrics["wait"]["data"]
    )
    search = {"minimize": "wait_served.data", "vary": {"buffers": {"total": 3}}}
    assert studies.optimize({"model": model, "search": search}).best.method == "simulation"
    with pytest.raises(InputError, match="exact does not give wait_served"):
        studies.optimize({"model": model, "search": search | {"method": "exact"}})


def test_a_service_rate_that_the_classes_override_cannot_be_varied():
    model = link(buffers=[3, 3]).to_table()
    with pytest.raises(InputError, match="sweep.vary.service_rate: has no effect"):
        studies.sweep({"model": model, "sweep": {"vary": {"service_rate": [1, 2]}}})
