"""One small design of each family under each kind of traffic. The contract suite runs over all."""

EXPONENTIAL = {"dist": "exponential", "mean": 1}
# Model keys, and the further keys of the two classes.
DESIGNS = {
    "jump": ({"kind": "jump", "service_rate": 1, "buffers": [4, 3], "jump": {"probability": 0.4}}, {}, {}),
    "jump-common": (
        {"kind": "jump", "service_rate": 0.4, "servers": 2, "common_buffer": 6, "jump": "ratio"},
        {},
        {},
    ),
    "jump-stages": (
        {
            "kind": "jump",
            "preemptive": False,
            "servers": 2,
            "buffers": [3, 4],
            "jump": {"high_at_most": 1, "low_at_least": 2},
        },
        *[{"service": {"dist": "erlang", "mean": 3, "k": 2}, "patience": 6}] * 2,
    ),
    "jump-packets": (
        {"kind": "jump", "preemptive": False, "common_buffer": 5, "jump": "ratio"},
        *[{"service": {"dist": "deterministic", "mean": 1.5}}] * 2,
    ),
    **{
        f"multiserver-{discipline}": (
            {"kind": "multiserver", "servers": 2, "discipline": discipline},
            *[{"service": {"dist": "exponential", "mean": 2}}] * 2,
        )
        for discipline in ("preemptive-lifo", "preemptive-fifo", "non-preemptive")
    },
    "multiserver-mixed": (
        {"kind": "multiserver", "servers": 2, "discipline": "preemptive-lifo"},
        {"service": {"dist": "erlang", "mean": 1, "k": 2}},
        {"service": {"dist": "lognormal", "mean": 2.5, "scv": 1.5}},
    ),
    "multiserver-fifo": (
        {"kind": "multiserver", "discipline": "fifo"},
        {"service": {"dist": "uniform", "min": 0.2, "max": 1}},
        {"service": EXPONENTIAL},
    ),
    "multiserver-room": (
        {"kind": "multiserver", "servers": 2, "waiting_room": 2, "discipline": "preemptive-fifo"},
        {"service": 3},
        {"service": 4, "patience": 5},
    ),
    "multiserver-patience": (
        {"kind": "multiserver", "servers": 2, "discipline": "non-preemptive"},
        *[{"service": 5, "patience": 3}] * 2,
    ),
    **{
        f"multiserver-{discipline}": (
            {"kind": "multiserver", "servers": 2, "discipline": discipline},
            {"service": 2} | high,
            {"service": 2} | low,
        )
        for discipline, high, low in (
            ("weighted", {"weight": 3, "waiting_room": 2}, {"capacity": 3}),
            ("round-robin", {"weight": 2}, {"admit_below": 2, "patience": 5}),
            ("deadline", {}, {"offset": 2}),
            ("accumulating", {"weight": 3}, {}),
        )
    },
    "switchover-uniform": (
        {"kind": "switchover", "interrupted": "repeat"},
        {"service": {"dist": "uniform", "min": 0, "max": 1}, "switch": 0.1},
        {
            "service": {"dist": "uniform", "min": 0.5, "max": 1.5},
            "switch": {"dist": "uniform", "min": 0.1, "max": 0.2},
        },
    ),
    "fbps-uniform": (
        {"kind": "fbps"},
        {"service": {"dist": "uniform", "min": 0, "max": 2}, "weight": 2},
        {"service": {"dist": "uniform", "min": 0.5, "max": 1.5}},
    ),
    **{
        f"switchover-{interrupted}": (
            {"kind": "switchover", "interrupted": interrupted},
            {
                "service": {"dist": "erlang", "mean": 0.7, "k": 2},
                "switch": {"dist": "exponential", "mean": 0.1},
            },
            {"service": EXPONENTIAL, "switch": {"dist": "deterministic", "mean": 0.2}},
        )
        for interrupted in ("resume", "repeat")
    },
    "fbps": (
        {"kind": "fbps"},
        {"service": EXPONENTIAL, "weight": 3},
        {"service": {"dist": "erlang", "mean": 1, "k": 2}},
    ),
}
# The same for traffic. Every kind has the mean rates 0.3 and 0.2.
TRAFFIC = {
    "poisson": ({}, {"arrival_rate": 0.3}, {"arrival_rate": 0.2}),
    "poisson-in-phases": ({"phase_durations": [3, 5]}, {"arrival_rates": [0.3, 0.3]}, {"arrival_rate": 0.2}),
    "bursts": ({"phase_durations": [16, 4]}, {"arrival_rates": [0.15, 0.9]}, {"arrival_rate": 0.2}),
    "matrices": (
        {"phase_changes": [[-0.85, 0.05], [0.1, -0.3]]},
        {"arrival_matrix": [[0.45, 0.1], [0, 0.05]]},
        {"arrival_matrix": [[0.25, 0], [0.05, 0.1]]},
    ),
}


def table_of(design, traffic):
    keys, *classes = (mine | theirs for mine, theirs in zip(DESIGNS[design], TRAFFIC[traffic], strict=True))
    return keys | {"classes": [{"name": name} | each for name, each in zip("ba", classes, strict=True)]}


def erlang_table(servers, *rates, **keys):
    """M/M/c without preemption, with a mean service of 1 and the classes c0, c1 and so on."""
    classes = [
        {"name": f"c{k}", "arrival_rate": rate, "service": EXPONENTIAL} for k, rate in enumerate(rates)
    ]
    return {
        "kind": "multiserver",
        "servers": servers,
        "discipline": "non-preemptive",
        "classes": classes,
    } | keys
