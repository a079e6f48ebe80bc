"""The text of a study to start from."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from queuewright.models.errors import counted
from queuewright.optimize.records import Reading
from queuewright.studies.fitting.result import WaitCheck
from queuewright.studies.logs.completion import Plan
from queuewright.studies.logs.spellings import label
from queuewright.studies.reporting.phrases import figure, visible
from queuewright.studies.reporting.toml_text import toml_lines

WIDTH = 108


def comment(sentences: Iterable[str]) -> list[str]:
    return [f"# {line}" for each in sentences for line in textwrap.wrap(label_text(each), WIDTH)]


def label_text(text: str) -> str:
    """The text without any character that would end a comment or act on a terminal."""
    return visible(" ".join(label(word) for word in text.split()))


def _remarked(table: Mapping[str, Any], remarks: Mapping[str, str]) -> list[str]:
    """The lines of a table, with each key's remark as a comment above it."""
    lines = []
    for key, value in table.items():
        if remarks.get(key):
            lines += comment([remarks[key]])
        lines += toml_lines({key: value})
    return lines


def wait_lines(waits: Sequence[WaitCheck]) -> list[str]:
    def seconds(value: float | None) -> str:
        return "unstable" if value is None else figure(value, 3, "s")

    return [
        f"On {counted(each.servers, 'server')} the mean wait is {seconds(each.replay)} by replay, "
        f"{seconds(each.fitted)} by the fitted model, and {seconds(each.poisson)} with Poisson arrivals."
        for each in waits
    ]


def search_lines(search: Mapping[str, Any]) -> list[str]:
    limits = "EDIT: these limits are placeholders. Others: started_within(20 s) >= 80%, wait_p95 <= 1 min."
    if "waiting_room" in search["vary"]:
        limits = "EDIT: this limit is a placeholder. Others: wait_p99 <= 5 ms, loss <= 1e-4."
    return ["[search]", *_remarked(search, {"subject_to": limits})]


def study_text(
    tables: Mapping[str, Any], plan: Plan, opening: Sequence[str], waits: Sequence[WaitCheck]
) -> str:
    """`opening` are the sentences of the first comment."""
    model, remarks = tables["model"], dict(plan.remarks)
    about = {
        "servers": "For `queuewright evaluate`: the fewest that meet the limits below on the log as it is.",
        "waiting_room": "For `queuewright evaluate`: the least that meets the limit on the log as it is.",
        "discipline": "EDIT: non-preemptive or preemptive-fifo gives priority in the order of the classes.",
    }
    tail = (
        [] if "link_rate" in model else ["A response time is no service time: it already holds the waiting."]
    )
    if any("service" in each for each in model["classes"]):
        about["classes"] = "EDIT: the log has no service times, so these are made up. Give the real ones."
        tail += plan.hints
    remarks["growth"] = (
        "The margin of `queuewright optimize`. With both at 0 it designs for the log as it is."
    )
    if "unit" not in tables["log"] and not plan.layout:
        tail.append('Numbers in the log are seconds unless a key such as unit = "ms" says otherwise.')
    tail += ['To keep only some rows: hours = "09:00-17:00", days = "Mon-Fri", keep = { column = ["value"] }']
    tail += ['To leave out a date, such as that of an outage: skip = ["2025-12-24"]']
    lines = [
        *comment(opening),
        "#",
        *comment(
            [
                "`queuewright fit --model` prints a fitted model that needs no log.",
                *wait_lines(waits[-2:][:1]),
            ]
        ),
        "",
        "[model]",
        *_remarked(model, about),
        "",
        "[log]",
        *_remarked(tables["log"], remarks),
        *comment(tail),
        "",
        *search_lines(tables["search"]),
    ]
    return "\n".join(lines) + "\n"


def model_text(
    model: Mapping[str, Any], search: Mapping[str, Any], reading: Reading, waits: Sequence[WaitCheck]
) -> str:
    about = (
        f"Fitted to {', '.join(reading.files)}. It only approximates the log, so try its designs by replay."
    )
    lines = [
        *comment([about, *wait_lines(waits)]),
        "",
        "[model]",
        *toml_lines(model),
        "",
        *search_lines(search),
    ]
    return "\n".join(lines) + "\n"
