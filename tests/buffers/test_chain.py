"""The chain for one server and two classes with any laws."""

import numpy as np
import pytest
from packet_links import as_jump, as_multiserver, fixed, packets, two_classes

from queuewright.models import InputError, Simulation
from queuewright.models.evaluation import cells, lookup
from queuewright.models.jump.exact.without_jumps import ChainWithoutJumps
from queuewright.models.multiserver.exact import cases
from queuewright.models.one_server.queue import TwoClassQueue
from queuewright.models.traffic.arrivals import Arrivals
from queuewright.models.traffic.offered import Traffic

LAWS = [
    fixed(0.7),
    1.1,
    {"dist": "gamma", "mean": 0.9, "shape": 0.3},
    {"dist": "gamma", "mean": 0.9, "shape": 5000},
    {"dist": "hyperexponential", "mean": 1, "scv": 4},
    {"dist": "lognormal", "mean": 1, "scv": 2},
    {"dist": "pareto", "mean": 0.8, "alpha": 2.5},
    {"dist": "pareto", "mean": 0.8, "alpha": 1.1},
    {"dist": "uniform", "min": 0.2, "max": 1.4},
    {"dist": "discrete", "values": [0.1, 0.6, 2.4], "probs": [0.5, 0.2, 0.3]},
]
LOGNORMALS = [{"dist": "lognormal", "mean": 1, "scv": 0.25}, {"dist": "lognormal", "mean": 3, "scv": 0.5}]
# An arrival of data starts a burst, and one of voice may end it.
MARKED = {
    "phase_changes": [[-0.35, 0.05], [0.1, -1.2]],
    "classes": [
        {"name": "voice", "arrival_matrix": [[0.2, 0], [0.3, 0.5]]},
        {"name": "data", "arrival_matrix": [[0, 0.1], [0, 0.3]]},
    ],
}


def assert_same(found, expected, rel):
    for metric, name, value in cells(expected):
        close = None if value is None else pytest.approx(value, rel=rel, abs=0)
        assert lookup(found, metric, name) == close, (metric, name)


@pytest.mark.parametrize(
    ("classes", "buffers", "losses"),
    [
        # Each pair of losses is from a Markov chain that was written apart from this project.
        (packets(5), [11, 24], [1.4974905e-7, 8.7668832e-7]),
        (packets(6.4), [11, 136], [1.9167850e-7, 9.5717486e-7]),
        (two_classes([0.1, 0.1], [fixed(1), fixed(1)]), [7, 8], [2.1123028e-10, 1.0094918e-10]),
        (two_classes([0.25, 0.1], LOGNORMALS), [32, 24], [1.7604041e-9, 3.8829828e-10]),
        (two_classes([0.3, 1e-6], [fixed(1), fixed(40)]), [28, 2], [2.1439276e-10, 8.1260843e-10]),
    ],
)
def test_reference_losses_in_both_families(classes, buffers, losses):
    for model in (as_jump(classes, buffers), as_multiserver(classes, [{"capacity": n} for n in buffers])):
        found = model.evaluate()
        assert found.exact and list(found.metrics["loss"].values()) == pytest.approx(losses, rel=1e-7, abs=0)


def test_reference_losses_with_rare_bursts():
    classes = two_classes([[0.2, 2.0], [0.3, 0.3]], [1, 1])
    model = as_multiserver(classes, [{"capacity": 60}, {"capacity": 40}], phase_durations=[200_000, 4])
    losses = list(model.evaluate("exact").metrics["loss"].values())
    assert losses == pytest.approx([1.45205e-9, 1.1148804e-9], rel=1e-7, abs=0)


@pytest.mark.parametrize("scale", [1e-3, 1, 30])
@pytest.mark.parametrize("buffers", [[1, 1], [1, 5], [6, 1], [9, 7]])
@pytest.mark.parametrize("law", [{"dist": "erlang", "mean": 0.9, "k": 3}, fixed(0.9), LAWS[4]])
def test_it_agrees_with_the_jump_solvers_on_one_law(law, buffers, scale):
    classes = [each | {"service": law} for each in MARKED["classes"]]
    model = as_jump(classes, buffers, phase_changes=MARKED["phase_changes"]).scaled(scale)
    ours, theirs = ChainWithoutJumps.of(model.buffer_space(), model.two_class_queue()), model.queue().chain()
    (means, shares), (expected, expected_shares) = (
        each.distribution(model.policy()) for each in (ours, theirs)
    )
    assert shares == pytest.approx(expected_shares, rel=1e-9, abs=1e-30)
    assert_same(model._metrics(ours, means)[0], model._metrics(theirs, expected)[0], 1e-9)


@pytest.mark.parametrize("seed", range(25))
def test_it_agrees_with_the_chain_of_lengths_on_two_exponential_laws(seed):
    generator = np.random.default_rng(seed)
    rooms = []
    for places in generator.integers(0, 6, 2).tolist():
        both = {"waiting_room": places, "capacity": max(1, places + int(generator.integers(0, 3)))}
        rooms.append([{"waiting_room": places}, {"capacity": places + 1}, both][generator.integers(3)])
    rates, means = np.exp(generator.uniform(-3, 1, (2, 2))).tolist()
    model = as_multiserver(two_classes(rates, means), rooms)
    assert model.two_class_queue()
    assert_same(model.evaluate("exact").metrics, cases.solve(model.queue(), ()).metrics, 1e-9)


@pytest.mark.parametrize("law", LAWS)
def test_phases_that_change_nothing_give_the_poisson_values(law):
    poisson = as_multiserver(two_classes([0.2, 0.15], [law, fixed(2)]), [12, 9]).two_class_queue()
    phases = Arrivals(np.array([[0, 0.3], [0.5, 0]]), np.multiply.outer([0.2, 0.15], np.eye(2)))
    phased = TwoClassQueue(Traffic(("voice", "data"), phases, poisson.traffic.services), (12, 9))
    for ours, theirs in zip(phased.solve(), poisson.solve(), strict=True):
        assert ours == pytest.approx(theirs, rel=1e-9, abs=0)


@pytest.mark.parametrize("law", [*LAWS[:5], *LAWS[-2:]])
def test_ample_room_gives_cobhams_waits(law):
    classes = two_classes([0.1, 0.2], [law, fixed(1.5)])
    ample, unlimited = (as_multiserver(classes, rooms).evaluate() for rooms in ([60, 90], [{}, {}]))
    for metric in ("wait", "delay", "p_wait", "first_start", "idle"):
        assert ample.metrics[metric] == pytest.approx(unlimited.metrics[metric], rel=1e-9)


@pytest.mark.parametrize("laws", [(LAWS[5], LAWS[8]), (LAWS[0], LAWS[6])])
def test_every_metric_agrees_with_simulation(laws):
    classes = [each | {"service": law} for each, law in zip(MARKED["classes"], laws, strict=True)]
    keys = {"phase_changes": MARKED["phase_changes"]}
    for model in (as_jump(classes, [3, 4], **keys), as_multiserver(classes, [2, {"capacity": 3}], **keys)):
        simulated = model.evaluate("simulation", simulation=Simulation(replications=10, percentiles=()))
        for metric, name, value in cells(model.evaluate("exact").metrics):
            width = lookup(simulated.half_widths, metric, name) or 0.0
            assert lookup(simulated.metrics, metric, name) == pytest.approx(value, abs=2.5 * width), metric


def test_room_in_bytes_is_exact_only_for_packets_of_one_size():
    classes = [
        {"name": "voice", "arrival_rate": "20 Mbit/s", "size": "200 B"},
        {"name": "data", "arrival_rate": "60 Mbit/s", "size": "1500 B"},
    ]
    in_bytes = as_multiserver(classes, ["2.1 kB", "30 kB"], link_rate="100 Mbit/s")
    in_places = as_multiserver(packets(), [10, 20])
    assert in_bytes.evaluate().metrics["loss"] == pytest.approx(
        in_places.evaluate().metrics["loss"], rel=1e-9
    )
    classes[1]["size"] = {"dist": "discrete", "values": ["64 B", "1500 B"]}
    assert as_multiserver(classes, ["2.1 kB", "30 kB"], link_rate="100 Mbit/s").refusal("exact")


def test_an_overloaded_high_class_keeps_the_server():
    found = as_jump(two_classes([4, 0.1], [fixed(1), fixed(2)]), [400, 3]).evaluate()
    assert found.exact and found.metrics["loss"] == pytest.approx({"voice": 0.75, "data": 1})


def test_a_class_with_no_arrivals_leaves_the_other_an_m_g_1_k_queue():
    classes = two_classes([0, 0.5], LOGNORMALS[::-1])
    alone = as_multiserver(classes[1:], [{}], capacity=6).evaluate("exact").metrics
    found = as_jump(classes, [2, 6]).evaluate("exact").metrics
    for metric in ("loss", "delay"):
        assert found[metric] == {"voice": None, "data": pytest.approx(alone[metric]["data"], rel=1e-8)}


@pytest.mark.parametrize(
    "model",
    [
        as_jump(packets(), [3, 3], jump={"probability": 0.1}),
        as_jump(packets(), [3, 3], servers=2),
        as_jump(packets(), [3, 3], preemptive=True),
        as_jump(packets(), None, common_buffer=6),
        as_multiserver(packets(), [3, {}]),
        as_multiserver(packets(), [3, 3], waiting_room=4),
        as_multiserver(packets(), [3, {"waiting_room": 3, "admit_below": 4}]),
        as_multiserver(packets(), [3, {"waiting_room": 3, "patience": 1}]),
        as_multiserver(packets(), [3, 3], discipline="weighted"),
    ],
)
def test_it_is_refused_outside_its_assumptions(model):
    with pytest.raises(InputError, match="Use simulation"):
        model.evaluate("exact")
