"""Which columns hold what, judged by their names and their first cells.

Each guess lists the choices that fit, as keys of `[log]`. A study takes a guess only if there is just one.
"""

from __future__ import annotations

import functools
import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from queuewright.models.numerics.arrays import Array
from queuewright.studies.logs import spellings
from queuewright.studies.logs.formats.sheets import Sheet

Guess = dict[str, Any]
# A column with more labels than this is hardly a class or an outcome.
MOST_CLASSES = 12
# The Standard Workload Format has this many fields, under comments that start with a semicolon.
SWF_FIELDS = 18

_ARRIVAL = r"arriv|submit|creat|receiv|enqueue|queued|offered|entry|enter|incoming"
_CLOCK = r"^(time|timestamp|time stamp|ts|t|date ?time|epoch|msec|clock|when|interval)( \w{1,3})?$|timestamp"
_LATER = r"\b(end|finish|complet|exit|depart|answer|clos|stop|updat|resol)"
_GAP = r"\bgaps?\b|\biat\b|inter ?arriv|\bdelta\b"
_SERVICE = r"\bser(vice|v)?\b|handl|\baht\b|\btalk|\bacd time|\brun ?time|process|\bexec|\bwork\b|\bsize\b"
_STAY = r"durat|elapsed|latency|response time|request time|time taken"
_WRAP_UP = r"\bacw\b|\bwrap|after call"
_WAIT = r"\bwait|\bq time|\bqueue (time|dur|sec)|time in queue"
_COUNT = r"\b(calls|count|offered|requests|arrivals|volume|jobs|contacts|packets|n)\b"
_ABANDONED = r"\baban|\bhang|\bhung|gave ?up|reneg"
_CLASS = r"class|\btype|tier|prio|\bqueue$|skill|categor|protocol|\bkind|segment|group|\bplan\b"


@dataclass
class Profile:
    """One column. `key` is how `[log]` names it, and `words` is its name in lower-case words."""

    key: str | int
    words: str
    cells: Sequence[str]

    @functools.cached_property
    def kind(self) -> str:
        """The kind of most cells that are not empty; see `spellings.kind_of`."""
        kinds = Counter(map(spellings.kind_of, self.cells[:: 1 + len(self.cells) // 200]))
        del kinds["empty"]
        typed = [kind for kind, _ in kinds.most_common() if kind != "text"]
        if typed and 3 * kinds["text"] <= 2 * kinds.total():
            return typed[0]
        return "text" if kinds else "empty"

    @functools.cached_property
    def values(self) -> Array:
        values = np.array([spellings.quantity(cell)[0] for cell in self.cells])
        return values[np.isfinite(values)]

    @functools.cached_property
    def labels(self) -> set[str]:
        return {spellings.label_key(cell) for cell in set(self.cells)} - {""}

    @property
    def measures(self) -> bool:
        return self.kind in ("number", "duration")

    @property
    def rising(self) -> bool:
        """Whether the values are nearly in order, and are no mere row numbers."""
        steps = np.diff(self.values)
        return bool(
            len(steps) and np.mean(steps >= 0) > 0.9 and np.any(steps > 0) and np.mean(steps == 1) < 0.95
        )

    def says(self, pattern: str) -> bool:
        return bool(re.search(pattern, self.words))

    @property
    def term(self) -> str:
        """How the column is written in arithmetic, such as `talk + wrap`."""
        if isinstance(self.key, int):
            return f"${self.key}"
        return self.key if re.fullmatch(r"[^\W\d][\w ]*", self.key) else f"`{self.key}`"


class Guesser:
    """Guesses for the keys of `[log]` from one sheet, each list with the likeliest first."""

    def __init__(self, sheet: Sheet) -> None:
        keys = [spellings.name_key(name) for name in sheet.names]
        self.columns = [
            Profile(name if key and keys.count(key) == 1 else k + 1, _words(name), cells)
            for k, (name, key, cells) in enumerate(zip(sheet.names, keys, sheet.sample, strict=True))
        ]
        self._swf = len(keys) == SWF_FIELDS and not any(keys) and sheet.separator == " "

    def _named(self, *patterns: str, among: Sequence[Profile] | None = None) -> list[Profile]:
        """The columns of times or numbers that match the first pattern that any of them does."""
        columns = [each for each in self.columns if each.measures] if among is None else among
        return next(filter(None, ([each for each in columns if each.says(p)] for p in patterns)), [])

    def arrivals(self) -> list[Guess]:
        if self._swf:
            return [{"time": 2}]

        def earliest(columns: list[Profile]) -> list[Profile]:
            early = [each for each in columns if not each.says(_LATER)] or columns
            return self._named(_ARRIVAL, _CLOCK, "start", among=early) or early

        by_kind = {kind: [each for each in self.columns if each.kind == kind] for kind in ("moment", "day")}
        days = by_kind["day"] or [each for each in self._named(r"^(\w+ )?(date|day)$") if _are_days(each)]
        # A workbook gives a day as its midnight.
        days += [
            each
            for each in by_kind["moment"]
            if all(cell.endswith("00:00:00") for cell in each.cells if cell)
        ]
        lengths = f"{_SERVICE}|{_STAY}|{_WAIT}|{_WRAP_UP}|avg|{_GAP}"
        clocks = [each for each in self.columns if each.kind == "duration" and not each.says(lengths)]
        if days and clocks:
            return [{"time": [day.key, clock.key]} for day in earliest(days) for clock in earliest(clocks)]
        if dated := by_kind["moment"] or by_kind["day"]:
            return [{"time": each.key} for each in earliest(dated)]
        if gaps := self._named(_GAP):
            return [{"gaps": each.key} for each in gaps]
        numbers = [each for each in self.columns if each.measures]
        found = (
            self._named(_ARRIVAL, _CLOCK, r"^start") or clocks or [each for each in numbers if each.rising]
        )
        if not found and len(self.columns) == 1:
            return [{"gaps": each.key} for each in numbers]
        return [{"time": each.key} for each in found]

    def services(self, used: Collection[Any]) -> list[Guess]:
        if self._swf:
            return [{"service": 4}]
        free = [each for each in self.columns if each.measures and each.key not in used]
        lengths = [each for each in free if not each.says(rf"start|{_LATER}|{_WAIT}|{_WRAP_UP}|\bid\b")]
        found = self._named(_SERVICE, _STAY, among=lengths)
        wrap = self._named(_WRAP_UP)
        if len(found) == 1 and len(wrap) == 1 and found[0].says("talk|acd"):
            return [{"service": f"{found[0].term} + {wrap[0].term}"}]
        if not found:
            found = [each for each in free if not each.words and not each.rising and each.values.any()]
        if found:
            return [{"service": each.key} for each in found]
        timed = [each for each in self.columns if each.kind not in ("text", "empty")]
        starts = self._named(r"start|begin|began|answer", among=timed)
        ends = self._named(r"\b(end|finish|complet|exit|depart|stop)", among=timed)
        return [{"start": start.key, "end": end.key} for start in starts for end in ends]

    def holds_waits(self, key: Any) -> bool:
        """Whether a column's name suggests the whole stay, and not the service alone."""
        return any(each.key == key and each.says(_STAY) and not each.says(_SERVICE) for each in self.columns)

    def counts(self, time: Any) -> list[Guess]:
        """Columns that count the jobs of an interval, if the times are whole minutes or in even steps."""
        clock_key = time[-1] if isinstance(time, list | tuple) else time
        clock = next((each for each in self.columns if each.key == clock_key), None)
        found = [
            each for each in self._named(_COUNT) if each is not clock and not each.says("time|avg|rate|%")
        ]
        if not found or clock is None or not _is_grid(clock):
            return []
        lost = [each for each in found if each.says(_ABANDONED)]
        taken = self._named("offered", among=found) or [each for each in found if each not in lost]
        if len(taken) == len(lost) == 1 and taken[0].says("acd|answer|handl"):
            return [{"count": f"{taken[0].term} + {lost[0].term}"}]
        return [{"count": each.key} for each in taken]

    def classes(self, listed: Collection[str] = ()) -> list[Guess]:
        """A column that holds the `listed` names; with none, one that has a few labels and sounds like it."""
        if keys := {spellings.label_key(name) for name in listed}:
            return [
                {"class": each.key} for each in self.columns if each.labels & keys and each.kind == "text"
            ] or [{"class": each.key} for each in self.columns if each.labels and each.labels <= keys]
        few = [
            each for each in self.columns if 1 < len(each.labels) <= min(MOST_CLASSES, len(each.cells) - 1)
        ]
        # A row with no class would be dropped, so a column with empty cells is no good guess.
        few = [each for each in few if all(map(str.strip, each.cells))]
        found = self._named(_CLASS, among=few) or [
            each for each in few if not each.words and each.kind == "text"
        ]
        return [{"class": each.key} for each in sorted(found, key=lambda each: each.kind != "text")]

    def patience(self) -> list[Guess]:
        conditions: list[Any] = []
        for each in (each for each in self.columns if len(each.labels) <= MOST_CLASSES):
            if words := sorted({cell.strip() for cell in each.cells if re.search(_ABANDONED, _words(cell))}):
                conditions.append({str(each.key): words})
            elif each.says(_ABANDONED) and each.labels <= {"0", "1", "true", "false", "yes", "no", "y", "n"}:
                conditions.append(str(each.key))
        return [
            {"waited": each.key, "gave_up": gave_up} for each in self._named(_WAIT) for gave_up in conditions
        ]

    def sizes(self, used: Collection[Any]) -> list[Profile]:
        """Columns of positive numbers that a service time might be made from."""
        free = [
            each for each in self.columns if each.kind == "number" and each.key not in used and each.words
        ]
        return [each for each in free if each.says(r"length|\blen\b|bytes|tokens|size|bits")]


def _words(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def _are_days(column: Profile) -> bool:
    return all(spellings.date_readings(cell) for cell in list(column.labels)[:20])


def _is_grid(column: Profile) -> bool:
    if column.kind in ("moment", "day"):
        return all(not spellings.split_clock(cell)[1] % 60 > 0 for cell in column.cells)
    steps = np.diff(np.unique(column.values))
    return bool(len(steps) and np.mean(np.isclose(steps, steps.min())) > 0.8)
