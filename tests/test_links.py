"""Links: rates in bit/s, sizes, and room in packets, bytes or time."""

import json
import pickle
import tomllib

import numpy as np
import pytest

from queuewright import studies
from queuewright.models import InputError, Simulation, load_model
from queuewright.models.traffic.packets import law_of_sizes
from queuewright.models.traffic.recordings import Log, Recording
from queuewright.optimize.space.reading import read_space
from queuewright.studies.reporting.systems import SYSTEMS
from queuewright.studies.reporting.toml_text import toml_lines

MIX = {"dist": "discrete", "values": ["64 B", "1500 B"], "probs": [0.4, 0.6]}
QUICK = Simulation(replications=8, length=50_000, percentiles=())


def link(voice=(), data=(), **keys):
    classes = [
        {"name": "voice", "arrival_rate": "20 Mbit/s", "size": "200 B", **dict(voice)},
        {"name": "data", "arrival_rate": "9000 pps", "size": MIX, **dict(data)},
    ]
    return {"kind": "multiserver", "link_rate": "100 Mbit/s", "classes": classes, **keys}


def fixed(**keys):
    classes = [{"name": "a", "arrival_rate": "90 Mbit/s", "size": "1500 B"}]
    return {"kind": "multiserver", "link_rate": "100 Mbit/s", "classes": classes, **keys}


@pytest.mark.parametrize(("unit", "seconds"), [(None, 1), ("us", 1e-6)])
def test_a_link_gives_the_waits_of_cobham(unit, seconds):
    found = load_model(link(time_unit=unit)).evaluate()
    residual = (12_500 * 16e-6**2 + 9000 * (0.4 * 5.12e-6**2 + 0.6 * 120e-6**2)) / 2
    data_load = 9000 * 925.6 * 8 / 1e8
    waits = {"voice": residual / 0.8, "data": residual / 0.8 / (0.8 - data_load)}
    assert found.metrics["wait"] == pytest.approx({name: wait / seconds for name, wait in waits.items()})
    assert found.metrics["bit_rate"] == pytest.approx({"voice": 2e7, "data": 1e8 * data_load})
    assert found.exact and found.units["bit_rate"] == "bit/s"


@pytest.mark.parametrize(
    "rate", ["0.1 Gbit/s", "100 Mbps", "100Mb/s", "12.5 MB/s", "100000 kbit per second", 1e8]
)
@pytest.mark.parametrize("size", ["1.5 kB", "1500 bytes", "12 kbit", 1500, {"values": ["1500B"]}])
def test_every_spelling_gives_the_same_link(rate, size):
    table = fixed(link_rate=rate)
    table["classes"][0]["size"] = size
    assert load_model(table) == load_model(fixed())


@pytest.mark.parametrize(
    "table",
    [
        link({"waiting_room": "12 packets"}, {"waiting_room": "64 KiB"}, time_unit="ms"),
        link({"weight": "0.3 kB"}, waiting_room="2.5 ms", discipline="round-robin"),
        link({"arrival_rate": [0, "33.3 Mbit/s"]}, phase_durations=["1 s", "2 s"], link_rate=1e9 / 7),
        link(kind="jump", buffers=[3, "4 packets"], preemptive=True),
        link(data={"size": {"dist": "uniform", "min": "40 B", "max": "9 kB"}}, kind="jump", common_buffer=5),
    ],
)
def test_a_dump_loads_to_the_same_model(table):
    for model in (load_model(table), load_model(table).scaled(1.1)):
        dumped = model.to_table()
        assert load_model(json.loads(json.dumps(dumped))) == model
        assert load_model(tomllib.loads("\n".join(toml_lines(dumped)))) == model
        assert pickle.loads(pickle.dumps(model)).arrival_rates() == model.arrival_rates()


def test_results_speak_in_the_terms_of_the_study():
    model = load_model(link({"waiting_room": "1 ms"}, {"waiting_room": "64 KiB"}))
    table = model.to_table()
    voice = {"name": "voice", "arrival_rate": "20 Mbit/s", "size": "200 B", "waiting_room": "1 ms"}
    assert (table["link_rate"], table["classes"][0], table["classes"][1]["size"]) == (
        "100 Mbit/s",
        voice,
        MIX,
    )
    words = " ".join(model.describe())
    assert (
        "a link of 100 Mbit/s" in words
        and "1 ms (62 packets) of voice" in words
        and "64 KiB of data" in words
    )
    assert model.summary()["waiting_rooms"] == "1 ms, 64 KiB"
    assert model.queue().class_byte_rooms[1] == 65_536


def test_a_link_does_not_preempt_unless_it_says_so():
    assert load_model(link()).discipline == "non-preemptive"
    assert not load_model(link(kind="jump", buffers=[3, 4])).preemptive


def test_a_jump_link_is_the_queue_of_its_service_times():
    keys = {"kind": "jump", "buffers": [3, 4], "jump": {"probability": 0.5}}
    model = load_model(link({"size": "1000 B"}, {"size": "1000 B"}, **keys))
    service = {"dist": "deterministic", "mean": 80e-6}
    classes = [
        {"name": name, "arrival_rate": rate, "service": service}
        for name, rate in (("voice", 2500), ("data", 9000))
    ]
    plain = load_model(keys | {"preemptive": False, "classes": classes})
    assert model.evaluate("exact").metrics["loss"] == pytest.approx(plain.evaluate("exact").metrics["loss"])


@pytest.mark.parametrize(("room", "places"), [("4500 B", 3), ("5.9 kB", 3), ("0.36 ms", 3), ("0 B", 0)])
def test_a_room_for_fixed_sizes_is_solved_in_packets(room, places):
    found = load_model(fixed(waiting_room=room)).evaluate()
    assert found.exact and found.metrics == load_model(fixed(waiting_room=places)).evaluate().metrics


def test_a_room_in_time_follows_the_rate_and_the_traffic_does_not():
    model = load_model(fixed(waiting_room="1.2 ms"))
    faster = model.replace(link_rate="200 Mbit/s")
    assert (model.queue().room, faster.queue().room) == (10, 20)
    assert faster.arrival_rates() == model.arrival_rates() == {"a": 7500}


@pytest.mark.parametrize("table", [link(waiting_room="6 kB"), link(data={"waiting_room": "6 kB"})])
def test_no_exact_method_answers_for_bytes_of_mixed_sizes(table):
    assert set(load_model(table).methods) <= {"simulation", "splitting"}


def by_the_rules(arrival, rank, size, room, own_rooms, quanta):
    """One link that sends a byte in a unit of time. Returns each packet's start, or None if it is lost."""
    queues, starts, free_at = [[], []], [None] * len(arrival), None
    ring, credit = [], [0, 0]

    def next_packet():
        if not quanta:
            return (queues[0] or queues[1]).pop(0)
        while credit[ring[0]] < size[queues[ring[0]][0]]:
            credit[ring[0]] += quanta[ring[0]]
            ring.append(ring.pop(0))
        turn = ring[0]
        packet = queues[turn].pop(0)
        credit[turn] -= size[packet]
        if not queues[turn]:
            ring.pop(0)
        return packet

    for packet, time in enumerate([*arrival, np.inf]):
        while free_at is not None and free_at <= time:
            if not any(queues):
                free_at = None
                break
            started = next_packet()
            starts[started], free_at = free_at, free_at + size[started]
        if time == np.inf:
            return starts
        own, held = rank[packet], [sum(size[each] for each in queue) for queue in queues]
        if free_at is None:
            starts[packet], free_at = time, time + size[packet]
        elif sum(held) + size[packet] <= room and held[own] + size[packet] <= own_rooms[own]:
            if quanta and not queues[own]:
                ring.append(own)
                credit[own] = quanta[own]
            queues[own].append(packet)


def logged(table, arrival, rank, size):
    """The model on a log of packets, whose times are counted in bytes at 100 Mbit/s."""
    rate = len(arrival) / 2 / (arrival[-1] * 8e-8)
    stated = {
        name: {"arrival_rate": rate, "size": law_of_sizes(size[rank == k])}
        for k, name in enumerate(("voice", "data"))
    }
    recording = Recording(stated, arrival * 8e-8, rank, np.zeros(len(rank)), size, None, 86_400.0)
    classes = [each | stated[each["name"]] for each in table["classes"]]
    return load_model(table | {"classes": classes, "log": Log.of(recording), "time_unit": "s"})


def packets(seed):
    generator = np.random.default_rng(seed)
    arrival = np.cumsum(100.0 * generator.integers(0, 14, 1500))
    return (
        arrival - arrival[0],
        generator.integers(0, 2, 1500),
        generator.choice([100.0, 300, 700, 1500], 1500),
    )


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("quanta", [None, (300, 1500)])
def test_bytes_are_admitted_and_charged_packet_for_packet(seed, quanta):
    arrival, rank, size = packets(seed)
    voice, data = {"waiting_room": "1500 B"}, {"waiting_room": "0.24 ms"}
    keys = {"waiting_room": "3700 B"}
    if quanta:
        voice["weight"], keys["discipline"] = "300 B", "round-robin"
    found = logged(link(voice, data, **keys), arrival, rank, size).evaluate().metrics
    starts = np.array(by_the_rules(arrival, rank, size, 3700, (1500, 3000), quanta), float)
    for k, name in enumerate(("voice", "data")):
        assert 0 < found["loss"][name] == pytest.approx(np.isnan(starts[rank == k]).mean())
        assert found["wait"][name] == pytest.approx(8e-8 * np.nanmean((starts - arrival)[rank == k]))
        sent = size[(rank == k) & ~np.isnan(starts)].sum()
        assert found["bit_rate"][name] == pytest.approx(1e8 * sent / np.nanmax(starts + size))


def test_a_displaced_packet_must_fit_the_shared_room():
    arrival, rank = np.array([0.0, 10, 20, 30]), np.array([1, 1, 0, 0])
    size = np.array([1500.0, 100, 100, 100])

    def loss(room):
        table = link(discipline="preemptive-fifo", waiting_room=room)
        return logged(table, arrival, rank, size).evaluate().metrics["loss"]["voice"]

    assert [loss("1599 B"), loss("1600 B"), loss("1700 B")] == [1, 0.5, 0]


def test_the_law_of_a_log_keeps_its_mean_and_its_largest_size():
    sizes = np.random.default_rng(1).integers(40, 1501, 5000).astype(float)
    law = law_of_sizes(sizes)
    assert (law.first_moment, law.largest) == (pytest.approx(sizes.mean()), sizes.max())
    assert len(law.values) <= 16


def test_round_robin_shares_an_overloaded_link_by_bytes():
    voice = {"arrival_rate": "80 Mbit/s", "weight": "500 B", "waiting_room": "30 kB"}
    data = {"arrival_rate": "120 Mbit/s", "waiting_room": "90 kB"}
    found = load_model(link(voice, data, discipline="drr")).evaluate(simulation=QUICK)
    assert found.metrics["bit_rate"] == pytest.approx({"voice": 25e6, "data": 75e6}, rel=0.01)
    assert 0 < found.half_widths["bit_rate"]["data"] < 1e6


@pytest.mark.parametrize(("rate", "unstable"), [("45 Mbit/s", ("data",)), ("55 Mbit/s", ("voice", "data"))])
def test_stability_under_round_robin_goes_by_bytes(rate, unstable):
    table = link({"arrival_rate": rate}, {"arrival_rate": "70 Mbit/s"}, discipline="drr")
    found = load_model(table).evaluate(simulation=QUICK)
    assert found.unstable == unstable and "can send 100 Mbit/s" in " ".join(found.warnings)


def test_the_slowest_link_for_a_wait_is_found():
    table = {key: value for key, value in fixed().items() if key != "link_rate"}
    search = {"minimize": "link_rate", "subject_to": ["wait <= 60 us", "link_rate <= 1 Gbit/s"]}
    # In M/D/1 the wait is 9e7 * 12,000 / (2 C (C - 9e7)), which is 60 us at C = 150 Mbit/s.
    ranged = studies.optimize(
        {"model": table, "search": search | {"vary": {"link_rate": {"min": "50 Mbit/s", "max": "2 Gbit/s"}}}}
    )
    assert ranged.best.model.link_rate == pytest.approx(1.5e8, rel=1e-3)
    assert ranged.objectives[0].unit == "bit/s"
    listed = studies.optimize(
        {"model": table, "search": search | {"vary": {"link_rate": ["100 Mbps", "155.52 Mbps", "622 Mbps"]}}}
    )
    assert listed.best.model.to_table()["link_rate"] == "155.52 Mbit/s"


def test_rates_sizes_and_rooms_are_swept_in_their_own_units():
    def swept(vary, **keys):
        result = studies.sweep({"model": fixed(**keys), "sweep": {"vary": vary, "metrics": ["bit_rate"]}})
        return result.parameter_labels, [each.values[0] for each in result.points], result.points

    labels, values, points = swept(
        {"link_rate": {"min": "100 Mbit/s", "max": "0.2 Gbit/s", "step": "50 Mbit/s"}}
    )
    assert (labels, values) == (["link_rate [Mbit/s]"], [100, 150, 200])
    assert [each.metrics["utilization"] for each in points] == pytest.approx([0.9, 0.6, 0.45])
    labels, _, points = swept({"arrival_rate": ["10 Mbit/s", "30 Mbit/s"]})
    assert [each.metrics["bit_rate"]["a"] for each in points] == pytest.approx([1e7, 3e7])
    labels, _, points = swept({"size.a": ["500 B", "1 kB"]})
    assert labels == ["mean size.a [B]"]
    assert [each.metrics["throughput"]["a"] for each in points] == pytest.approx([22_500, 11_250])
    labels, _, points = swept({"waiting_room": ["3 kB", "6 kB"]})
    losses = [load_model(fixed(waiting_room=places)).evaluate().metrics["loss"] for places in (2, 4)]
    assert labels == ["waiting_room [kB]"] and [each.metrics["loss"] for each in points] == losses


def test_scenarios_and_goals_take_bit_rates():
    search = {
        "minimize": "waiting_room",
        "subject_to": ["bit_rate.a >= 48 Mbit/s"],
        "vary": {"waiting_room": {"min": 0, "max": 9}},
    }
    scenarios = [{"name": "calm", "arrival_rates": {"a": "50 Mbit/s"}}]
    result = studies.optimize({"model": fixed(), "search": search, "scenarios": scenarios})
    calm = load_model(fixed()).with_rates({"a": 50e6 / 12_000})
    losses = [calm.replace(waiting_room=places).evaluate().metrics["loss"]["a"] for places in range(9)]
    assert result.best.model.waiting_room == next(k for k, loss in enumerate(losses) if loss <= 0.04)


OFF_A_LINK = {"size": None, "service": "1 us", "arrival_rate": "5/s"}


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (link({"size": "200 b"}), r"size: .*b is a bit and B is a byte"),
        (link(data={"waiting_room": "64 kb"}), r"waiting_room: .*Write kB for bytes"),
        (link(link_rate="100 MBPS"), "link_rate: .*bits or bytes"),
        (link(link_rate="100 Mbit"), "link_rate: must be a bit rate.*is a size"),
        (link(link_rate="100 M"), "link_rate: .*not a known unit"),
        (link(link_rate="9000 pps"), "link_rate: must be a bit rate"),
        (link(link_rate="0 Mbit/s"), "link_rate: must be greater than 0"),
        (link({"size": "16 us"}), "size: must be a size.*is a time"),
        (link({"size": "0 B"}), "size: must be greater than 0"),
        (link({"size": ["64 B", "1500 B"]}), "size: is a list.*discrete"),
        (link({"arrival_rate": "-1 Mbit/s"}), "arrival_rate: must be greater than 0"),
        (link({"arrival_rate": 12_500}), "arrival_rate: has no unit"),
        (link(data={"waiting_room": "1 kB"}), "waiting_room: is 1 kB, but a packet of data can have 1500 B"),
        (link(waiting_room="0.1 ms"), "which is 1250 B at 100 Mbit/s.*at least 1500 B"),
        (link(waiting_room="-3 kB"), "waiting_room: must be a number of places"),
        (link(waiting_room="3 Mbit/s"), "waiting_room: must be a number of places"),
        (link(waiting_room="5 h"), "waiting_room: .*past the limit"),
        (link(data={"waiting_room": "9 kB"}, waiting_room="6 kB"), "model's waiting_room is only 6 kB"),
        (link(data={"size": {"dist": "exponential", "mean": 900}}, waiting_room="64 kB"), "no upper limit"),
        (link({"service": "16 us"}), "size: cannot stand beside service"),
        (link(OFF_A_LINK), "size: is required on a link, in place of service"),
        (link(link_rate=None, discipline="fifo"), "size: needs link_rate"),
        (
            link(OFF_A_LINK, OFF_A_LINK, link_rate=None, discipline="fifo", waiting_room="5 ms"),
            "needs link_rate",
        ),
        (link({"size": None, "service": "1 us"}), "arrival_rate: is a bit rate, which needs"),
        (link(capacity="64 kB"), "capacity: counts jobs or packets"),
        (link(kind="jump", buffers=["6 kB", 4]), "buffers.*counts jobs or packets"),
        (
            link(kind="jump", buffers=[3, 4], service_rate="1/s"),
            "service_rate: cannot stand beside link_rate",
        ),
        (link({"weight": 3}, discipline="drr"), 'weight: is 3 B.*write "4500 B"'),
        (link({"weight": "3 kB"}, discipline="weighted"), "weight: is a size"),
        (link(kind="fbps"), "link_rate: .*Only the families jump and multiserver"),
    ],
)
def test_bad_input_is_refused_with_the_key_and_the_fix(table, message):
    with pytest.raises(InputError, match=message):
        load_model(table)


@pytest.mark.parametrize(
    ("limit", "message"),
    [("throughput >= 5 Mbit/s", "bit_rate go with"), ("link_rate <= 5 ms", "differ in kind")],
)
def test_goals_of_mixed_kinds_are_refused(limit, message):
    search = {"minimize": "link_rate", "subject_to": limit, "vary": {"link_rate": ["1 Gbit/s"]}}
    with pytest.raises(InputError, match=message):
        studies.optimize({"model": fixed(), "search": search})


def test_tc_gets_the_rate_the_bytes_and_the_quanta():
    voice, data = {"weight": "300 B", "waiting_room": 12}, {"waiting_room": "2 ms"}
    model, tc = load_model(link(voice, data, discipline="drr")), SYSTEMS["tc"]
    script = "\n".join(tc.settings(tc.nearest(model)))
    for part in ("RATE:=100000000bit", "quanta 300 1500", "2:1 pfifo limit 12", "2:2 bfifo limit 25000"):
        assert part in script
    assert "second limit" in tc.objection(load_model(link(data=data | {"capacity": 9})))


@pytest.mark.parametrize(
    ("least", "most", "answer"), [("1.5 kB", "90 kB", "{:g} kB"), ("0.12 ms", "8 ms", "{:g} ms")]
)
def test_the_smallest_room_is_found_in_its_own_terms(least, most, answer):
    search = {
        "minimize": "waiting_room",
        "subject_to": "loss <= 0.1%",
        "vary": {"waiting_room": {"min": least, "max": most}},
    }
    result = studies.optimize({"model": fixed(time_unit="ms"), "search": search})
    places = next(
        k for k in range(60) if load_model(fixed(waiting_room=k)).evaluate().metrics["loss"]["a"] <= 1e-3
    )
    per_packet, unit = (1.5, "B") if "kB" in least else (0.12, "ms")
    assert result.best.model.waiting_room == answer.format(places * per_packet)
    assert result.status == "optimal" and result.objectives[0].unit == unit


def test_bytes_are_split_among_the_classes():
    search = {"minimize": "max(loss)", "vary": {"waiting_rooms": {"total": "12 kB"}}}
    best = studies.optimize({"model": link(data={"size": "1000 B"}), "search": search}).best.model
    splits = [
        link({"waiting_room": 1000 * k // 200}, {"waiting_room": 12 - k, "size": "1000 B"})
        for k in range(1, 12)
    ]
    least = min(max(load_model(each).evaluate().metrics["loss"].values()) for each in splits)
    assert best.design_values()["total_room"] == 12_000
    assert max(best.evaluate().metrics["loss"].values()) == pytest.approx(least)


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ({"waiting_room": {"min": "1 kB", "max": "9 kB"}}, "search.vary.waiting_room: .*would never fit"),
        ({"waiting_room": {"min": 0, "max": "9 kB"}}, "cannot start at 0"),
        ({"waiting_room": {"min": 3, "max": "9 kB"}}, "one kind"),
        ({"waiting_room": ["3 kB", "1 ms"]}, "one kind"),
        ({"waiting_room": {"min": "9 kB", "max": "3 kB"}}, r"min \(9\) is above max \(3\)"),
        ({"waiting_rooms": {"total": "2 kB"}}, "total: must be at least 3 kB"),
        ({"waiting_rooms": {"total": "2 ms"}}, "total: must be a size"),
        ({"link_rate": ["100 Mbit"]}, "link_rate.*must be a bit rate"),
    ],
)
def test_bad_ranges_are_refused(vary, message):
    with pytest.raises(InputError, match=message):
        studies.optimize({"model": link(), "search": {"minimize": "max(wait)", "vary": vary}})


def test_weights_are_bytes_if_round_robin_is_among_the_disciplines():
    vary = {"discipline": ["weighted", "drr"], "weights": {"max": "9 kB"}}
    models = read_space(link(), vary).corner_models
    assert {each.weight for model in models for each in model.classes} == {1500, 9000}
