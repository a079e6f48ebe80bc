"""Simulated bursts against brute-force chains, and stability where mean rates would misjudge it."""

import pytest
from chains import mean_of, solve_chain
from designs import table_of

from queuewright.models import Simulation, load_model

SETTINGS = Simulation(replications=16, length=50_000, percentiles=[])


def assert_within(found, metric, expected):
    for name, value in expected.items():
        width = found.half_widths[metric][name]
        assert abs(found.metrics[metric][name] - value) <= 2 * width < 0.15 * value, (metric, name)


def arrivals(model, phase):
    """(class or None, next phase, rate), read from the table as written."""
    table = model.to_table()
    if "phase_durations" in table:
        yield None, 1 - phase, 1 / table["phase_durations"][phase]
        for k, each in enumerate(table["classes"]):
            yield k, phase, each["arrival_rates"][phase] if "arrival_rates" in each else each["arrival_rate"]
        return
    yield None, 1 - phase, table["phase_changes"][phase][1 - phase]
    for k, each in enumerate(table["classes"]):
        yield from ((k, to, rate) for to, rate in enumerate(each["arrival_matrix"][phase]))


@pytest.mark.parametrize("traffic", ["bursts", "matrices"])
def test_jump(traffic):
    model = load_model(table_of("jump", traffic))

    def moves(state):
        i, j, phase = state
        yield ((i - 1, j, phase) if i else (0, max(j - 1, 0), phase)), 1
        for k, to, rate in arrivals(model, phase):
            jump = 0 if k is None else 1 if k == 0 else 0.4 * (i < 4)
            yield (min(i + 1, 4), j, to), rate * jump
            yield (i, min(j + (k == 1), 3), to), rate * (1 - jump)

    def lost(own, share):
        return mean_of(
            chain, lambda i, j, phase: sum(r for k, _, r in arrivals(model, phase) if k == own) * share(i, j)
        )

    chain, found = solve_chain((0, 0, 0), moves), model.evaluate("simulation", simulation=SETTINGS)
    high, low = lost(0, lambda i, j: i == 4), lost(1, lambda i, j: (j == 3) * (1 if i == 4 else 0.6))
    assert_within(found, "loss", {"b": high / 0.3, "a": low / 0.2})
    for metric, value in (
        ("high_buffer_length", lambda i, j, _: i),
        ("low_buffer_length", lambda i, j, _: j),
    ):
        assert found.metrics[metric] == pytest.approx(
            mean_of(chain, value), abs=2 * found.half_widths[metric]
        )


@pytest.mark.parametrize("traffic", ["bursts", "matrices"])
@pytest.mark.parametrize("overloaded", [False, True])
def test_multiserver(traffic, overloaded):
    """With the low class overloaded it is left out of the trace, but its arrivals still move the phase."""
    model = load_model(table_of("multiserver-preemptive-fifo", traffic))

    def moves(state):
        i, j, phase = state
        yield (i - 1, j, phase), min(i, 2) / 2
        yield (i, j - 1, phase), min(j, max(2 - i, 0)) / 2
        for k, to, rate in arrivals(model, phase):
            yield (min(i + (k == 0), 45), min(j + (k == 1), 60), to), rate

    chain = solve_chain((0, 0, 0), moves)
    expected = {"b": mean_of(chain, lambda i, j, _: i), "a": mean_of(chain, lambda i, j, _: j)}
    if overloaded:
        slow = model.classes[1].replace(service={"dist": "exponential", "mean": 8})
        model, expected = model.replace(classes=[model.classes[0], slow]), {"b": expected["b"]}
    found = model.evaluate(simulation=SETTINGS)
    assert found.unstable == ("a",) * overloaded
    assert_within(found, "number", expected)


def plant(low_rate, interrupted="resume", high=(0.02, 1.42), durations=(40, 10)):
    def law(mean):
        return {"dist": "exponential", "mean": mean}

    classes = [
        {"name": "b", "arrival_rates": list(high), "service": law(0.5), "switch": law(0.8)},
        {"name": "a", "arrival_rate": low_rate, "service": law(1), "switch": law(3)},
    ]
    table = {"kind": "switchover", "interrupted": interrupted, "phase_durations": list(durations)}
    return load_model(table | {"classes": classes})


def plant_chain(model, endless):
    """States are the two counts, whether the switch is over, and the phase. `endless` pins the low count."""

    def moves(state):
        i, j, ready, phase = state
        if (i or j) and not ready:
            yield (i, j, True, phase), 1 / (0.8 if i else 3)
        elif i:
            yield (i - 1, j, i > 1, phase), 2
        elif j and not endless:
            yield (0, j - 1, j > 1, phase), 1
        for k, to, rate in arrivals(model, phase):
            low = j if endless else min(j + (k == 1), 70)
            yield (min(i + (k == 0), 50), low, ready and not (k == 0 and i == 0), to), rate

    return solve_chain((0, int(endless), False, 0), moves)


def test_switchover():
    chain = plant_chain(model := plant(0.15), endless=False)
    expected = {"b": mean_of(chain, lambda i, *_: i), "a": mean_of(chain, lambda i, j, *_: j)}
    assert_within(model.evaluate(simulation=SETTINGS), "number", expected)


@pytest.mark.parametrize("interrupted", ["resume", "repeat"])
@pytest.mark.parametrize("factor", [0.96, 1.04])
def test_switchover_is_stable_up_to_the_rate_at_which_a_backlog_is_served(factor, interrupted):
    """With exponential services, repeat and resume are the same chain."""
    capacity = mean_of(plant_chain(plant(1), endless=True), lambda i, j, ready, _: i == 0 and ready)
    model = plant(factor * capacity, interrupted)
    assert model.simulator().plan.unstable == ("a",) * (factor > 1)
    # Poisson arrivals at the same mean rates cause far more switches.
    assert plant(0.7 * capacity, interrupted, high=(0.3, 0.3)).evaluate().unstable == ("a",)


def test_regular_arrivals_can_overload_a_switchover_queue_that_poisson_ones_do_not():
    classes = [
        {"name": "b", "service": {"dist": "deterministic", "mean": 0.01}},
        {"name": "a", "arrival_rate": 0.1, "service": {"dist": "deterministic", "mean": 1.5}},
    ]
    table = {"kind": "switchover", "interrupted": "repeat"}
    poisson = load_model(table | {"classes": [classes[0] | {"arrival_rate": 1}, classes[1]]})
    # Erlang gaps of 16 stages and mean 1 are seldom long enough for a service of 1.5.
    changes = [[16 * ((j == i + 1) - (j == i)) for j in range(16)] for i in range(16)]
    matrix = [[16 * ((i, j) == (15, 0)) for j in range(16)] for i in range(16)]
    regular = load_model(
        table | {"phase_changes": changes, "classes": [classes[0] | {"arrival_matrix": matrix}, classes[1]]}
    )
    found = regular.evaluate(simulation=Simulation(replications=2, length=2000))
    assert (poisson.evaluate().unstable, found.unstable) == ((), ("a",))
    assert (
        found.metrics["delay"] == {"b": pytest.approx(0.01), "a": None}
        and "arrives faster" in found.warnings[0]
    )
