import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from logged import bursty, plain_waits, study_of

from queuewright import studies
from queuewright.models import InputError

FRAME = bursty(3000, 2)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.integers(1, 6), st.sampled_from([None, 0, 3]), st.booleans())
def test_waits_losses_and_percentiles_are_those_of_a_plain_event_loop(seed, servers, room, swapped):
    frame, order = bursty(400, 0.8 * servers, seed), ("basic", "gold") if swapped else ("gold", "basic")
    model = {"servers": servers, "waiting_room": room, "classes": list(order)}
    found = studies.evaluate(study_of(frame, model), metrics=["started_within(0.5)"])
    assert found.exact and found.half_widths is None
    for name, waits in plain_waits(frame, servers, order, np.inf if room is None else room).groupby(
        frame["tier"]
    ):
        expected = {
            "wait": waits.mean(),
            "loss": waits.isna().mean(),
            "started_within(0.5)": (waits.dropna() <= 0.5).mean(),
            **{
                f"wait_p{p}": np.percentile(waits.dropna(), p, method="inverted_cdf")
                for p in (50, 90, 95, 99)
            },
        }
        assert {key: found.metrics[key][name] for key in expected} == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    ("model", "delays"),
    [
        ({"kind": "multiserver", "discipline": "fifo"}, (4, 4)),
        ({"kind": "multiserver", "discipline": "preemptive-fifo"}, (1, 5)),
        ({"kind": "jump", "buffers": [2, 2]}, (1, 5)),
        ({"kind": "jump", "buffers": [2, 2], "jump": {"probability": 1}}, (4, 4)),
        ({"kind": "fbps"}, (1, 5)),
        ({"kind": "fbps", "classes": ["gold", {"name": "basic", "weight": 3}]}, (3, 5)),
        (
            {
                "kind": "switchover",
                "classes": [
                    {"name": x, "switch": {"dist": "deterministic", "mean": 0.5}} for x in ("gold", "basic")
                ],
            },
            (1.5, 6.5),
        ),
    ],
)
def test_two_jobs_worked_by_hand(model, delays):
    frame = pd.DataFrame({"arrived": [10, 11], "tier": ["basic", "gold"], "handle_time": [4, 1]})
    found = studies.evaluate(study_of(frame, model))
    assert found.exact and tuple(found.metrics["delay"].values()) == pytest.approx(delays)
    assert found.metrics["utilization"] == pytest.approx(1)


def test_load_compresses_time_and_one_class_can_be_scaled_alone():
    result = studies.sweep(study_of(FRAME, sweep={"vary": {"load": [0.5, 1, 1.25]}, "metrics": ["wait"]}))
    for point in result.points:
        faster = FRAME.assign(arrived=FRAME["arrived"] / point.values[0])
        assert point.metrics["wait"] == pytest.approx(
            plain_waits(faster, 3).groupby(FRAME["tier"]).mean().to_dict()
        )
    assert result.log.jobs == FRAME["tier"].value_counts().to_dict()
    model = studies.load_study(study_of(FRAME, {"servers": 50})).model
    before = model.evaluate().metrics["throughput"]
    for factor in (0, 0.4, 2.5):
        after = model.scaled({"gold": factor}).evaluate().metrics["throughput"]
        assert after == pytest.approx({"gold": factor * before["gold"], "basic": before["basic"]}, rel=0.12)


def test_closed_hours_are_left_out_of_rates_but_the_queue_drains_in_them():
    days = pd.concat(
        [FRAME.assign(arrived=FRAME["arrived"] + 86400 * day) for day in range(3)], ignore_index=True
    )
    one, three = (studies.evaluate(study_of(each)) for each in (FRAME, days))
    for metric in ("wait", "throughput", "utilization", "idle"):
        assert three.metrics[metric] == pytest.approx(one.metrics[metric], rel=0.02)
    assert three.log["rates"] == pytest.approx(one.log["rates"], rel=1e-3)
    assert any("closed" in note for note in three.log["notes"])


def test_sizes_that_the_log_lacks_are_drawn_and_the_result_is_not_called_exact():
    """M/D/1 at load 0.5 waits half a service."""
    frame = pd.DataFrame({"gap": np.random.default_rng(1).exponential(2, 100_000)})
    for service, wait, exact in (({"dist": "deterministic", "mean": 1}, 0.5, True), (1, 1, False)):
        model = {"kind": "multiserver", "classes": [{"name": "all", "service": service}]}
        found = studies.evaluate({"model": model, "log": {"file": frame}})
        assert (found.metrics["wait"]["all"], found.exact) == (pytest.approx(wait, rel=0.05), exact)


def test_units_of_the_log_and_the_model_are_converted():
    in_ms = FRAME.assign(arrived=FRAME["arrived"] * 1000, handle_time=FRAME["handle_time"] / 60)
    found = studies.evaluate(
        study_of(in_ms, {"time_unit": "min"}, {"unit": {"time": "ms", "service": "min"}})
    )
    assert found.metrics["wait"]["gold"] == pytest.approx(
        studies.evaluate(study_of(FRAME)).metrics["wait"]["gold"] / 60
    )
    with pytest.raises(InputError, match="has no unit"):
        studies.evaluate(
            study_of(FRAME, {"classes": ["gold", {"name": "basic", "patience": 3}]}, {"unit": "ms"})
        )


def test_an_overloaded_replay_has_values_and_a_warning():
    found = studies.evaluate(study_of(FRAME, {"servers": 1}))
    assert found.metrics["wait"]["basic"] > 1000 and "overloaded" in found.warnings[0] and not found.unstable


def test_what_comes_from_the_log_cannot_be_varied_in_silence():
    search = {"minimize": "service_rate", "vary": {"service_rate": [1, 2]}}
    with pytest.raises(InputError, match="service_rate: has no effect.*the log"):
        studies.optimize(study_of(FRAME, {"kind": "jump", "buffers": [3, 3]}, search=search))


def test_classes_of_the_model_and_the_log_must_agree():
    with pytest.raises(InputError, match="model.classes: lacks 'basic'"):
        studies.evaluate(study_of(FRAME, {"classes": ["gold"]}))
    found = studies.evaluate(study_of(FRAME, {"classes": ["GOLD", "vip", "Basic"]}))
    assert found.absent == ("vip",) and list(found.metrics["wait"]) == ["GOLD", "vip", "Basic"]
    assert "no job of the class vip" in found.warnings[0]


def test_a_sweep_takes_variants_of_other_families_and_orders():
    variants = [{"name": "swapped", "classes": ["basic", "gold"]}, {"name": "fifo", "discipline": "fifo"}]
    result = studies.sweep(study_of(FRAME, sweep={"vary": {"servers": [3]}, "variants": variants}))
    expected = plain_waits(FRAME, 3, ("basic", "gold")).groupby(FRAME["tier"]).mean().to_dict()
    assert result.points[0].metrics["wait"] == pytest.approx(expected) != result.points[1].metrics["wait"]
