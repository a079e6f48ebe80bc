"""The text of a study to start from."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from queuewright.models.errors import InputError, shown
from queuewright.optimize.records import Reading
from queuewright.studies.fitting.result import WaitCheck
from queuewright.studies.logs.formats.sheets import Sheet
from queuewright.studies.logs.guesses import Guess, Guesser
from queuewright.studies.logs.reading import HOLDS_WAITS, used_columns, written
from queuewright.studies.logs.settings import LogSettings
from queuewright.studies.logs.spellings import label
from queuewright.studies.reporting.log_wording import what_was_read
from queuewright.studies.reporting.phrases import figure, visible
from queuewright.studies.reporting.toml_text import toml_lines

WIDTH = 108


@dataclass
class Draft:
    """The `[log]` table with the columns that were guessed, and by key a remark on each."""

    settings: LogSettings
    remarks: dict[str, str] = field(default_factory=dict)
    # What a service time might be made from, if the log has none.
    sizes: list[str] = field(default_factory=list)

    def take(self, guesses: Sequence[Guess], remark: str = "") -> None:
        """Use the first of the guesses, if there is any, and name the next ones in its remark."""
        if not guesses:
            return
        self.settings = self.settings.replace(**guesses[0])
        sentences = ["Guessed."]
        if len(guesses) > 1:
            sentences.append(f"Or: {'; '.join(map(written, guesses[1:4]))}.")
        if remark:
            sentences.append(remark)
        self.remarks[next(iter(guesses[0]))] = " ".join(sentences)


def guess_columns(sheet: Sheet, settings: LogSettings) -> Draft:
    """The likeliest column for every key that is left out."""
    draft, guesser = Draft(settings), Guesser(sheet)
    if not settings.time and not settings.gaps and any(sheet.sample):
        if not (arrivals := guesser.arrivals()):
            raise InputError(
                f"cannot be guessed for {sheet.title}, whose columns are "
                f"{', '.join(shown(each.key) for each in guesser.columns[:30])}. Name the one with the "
                "arrival times, as in --set time=arrived, or the one with the gaps between them.",
                "time",
            )
        draft.take(arrivals)
    if draft.settings.time and not settings.count and not settings.waited:
        draft.take(guesser.counts(draft.settings.time), "Each row counts the jobs of an interval.")
    if not settings.get("class") and not isinstance(settings.file, dict):
        draft.take(guesser.classes(), "Remove it for one class.")
    if not settings.service and not settings.start:
        services = guesser.services(used_columns(draft.settings))
        whole_stay = bool(services) and guesser.holds_waits(services[0].get("service"))
        draft.take(services, f"CHECK: {HOLDS_WAITS}" if whole_stay else "")
        draft.sizes = [each.term for each in guesser.sizes(used_columns(draft.settings))]
    if not settings.waited and not draft.settings.count:
        draft.take(guesser.patience(), "With gave_up, it gives the patience.")
    return draft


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
        f"On {each.servers:,} servers the mean wait is {seconds(each.replay)} by replay, "
        f"{seconds(each.fitted)} by the fitted model, and {seconds(each.poisson)} with Poisson arrivals."
        for each in waits
    ]


def search_lines(search: Mapping[str, Any]) -> list[str]:
    limits = "EDIT: these limits are placeholders. Others: started_within(20 s) >= 80%, wait_p95 <= 1 min."
    return ["[search]", *_remarked(search, {"subject_to": limits})]


def study_text(tables: Mapping[str, Any], draft: Draft, reading: Reading, waits: Sequence[WaitCheck]) -> str:
    model, remarks = tables["model"], dict(draft.remarks)
    about = {
        "servers": "For `queuewright evaluate`: the fewest that meet the limits below on the log as it is.",
        "discipline": "EDIT: non-preemptive or preemptive-fifo gives priority in the order of the classes.",
    }
    tail = ["A response time is no service time: it already holds the waiting."]
    if any("service" in each for each in model["classes"]):
        about["classes"] = "EDIT: the log has no service times, so these are made up. Give the real ones."
        tail += [
            f'To make them from a column instead: service = "0.001 * {each}"' for each in draft.sizes[:1]
        ]
    remarks["growth"] = (
        "The margin of `queuewright optimize`. With both at 0 it designs for the log as it is."
    )
    if "unit" not in tables["log"]:
        tail.append('Numbers in the log are seconds unless a key such as unit = "ms" says otherwise.')
    tail += ['To keep only some rows: hours = "09:00-17:00", days = "Mon-Fri", keep = { column = ["value"] }']
    lines = [
        *comment(what_was_read(reading)),
        *comment(f"Warning: {each}" for each in reading.warnings),
        "#",
        *comment(
            ["`queuewright fit --model` prints a fitted model that needs no log.", *wait_lines(waits[-2:-1])]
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
