"""The rules by which identical servers share their time among the classes.

Being listed in `DISCIPLINES` only lets a model name a discipline. Every method, search strategy, trend,
stability rule and stand-in has a list of its own of the disciplines that it covers, and refuses the rest.
Those lists name each discipline, and are never derived from `DISCIPLINES`.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from enum import IntEnum


class Selection(IntEnum):
    """Which queue a free server takes its next job from."""

    ONE_QUEUE = 0  # all classes wait in the same queue
    PRIORITY = 1  # the queue of the highest class that has a job waiting
    # The next two serve the strict classes by priority, and share what those leave among the others.
    RANDOM_PICK = 2  # a queue at random, with chances in proportion to the weights
    ROUND_ROBIN = 3  # each queue in turn, for as long as the credit that its weight gives it lasts
    DEADLINE = 4  # the queue whose first job has the least arrival time plus offset
    ACCUMULATING = 5  # the queue whose first job has the largest weight times time waited


class Preemption(IntEnum):
    """Whose server an arrival takes when all are busy. The job that loses it later resumes its work."""

    NONE = 0
    LOWER_CLASS = 1
    OWN_OR_LOWER_CLASS = 2


@dataclass(frozen=True)
class Discipline:
    """One value of the model key `discipline`.

    Attributes
    ----------
    name : as users write it.
    selection, preemption : the rule's parts, as above.
    newest_first : whether a queue gives up its newest job first (LIFO), and not its oldest (FIFO).
    sentence : the rule, as a result states it.
    class_keys : those of `SCHEDULING_KEYS` that it reads from the classes.
    """

    name: str
    selection: Selection
    preemption: Preemption = Preemption.NONE
    newest_first: bool = False
    sentence: str = ""
    class_keys: tuple[str, ...] = ()

    @property
    def preemptive(self) -> bool:
        return self.preemption != Preemption.NONE


PREEMPTIVE_LIFO = Discipline(
    "preemptive-lifo",
    Selection.PRIORITY,
    Preemption.OWN_OR_LOWER_CLASS,
    newest_first=True,
    sentence="An arrival preempts the oldest job of its own class or a lower one (preemptive LIFO).",
)
PREEMPTIVE_FIFO = Discipline(
    "preemptive-fifo",
    Selection.PRIORITY,
    Preemption.LOWER_CLASS,
    sentence="An arrival preempts a job of a lower class (preemptive FIFO).",
)
NON_PREEMPTIVE = Discipline("non-preemptive", Selection.PRIORITY, sentence="No job is preempted.")
FIFO = Discipline("fifo", Selection.ONE_QUEUE, sentence="Jobs are served in order of arrival.")
WEIGHTED = Discipline(
    "weighted",
    Selection.RANDOM_PICK,
    sentence="A free server picks one of the queues that hold a job at random, in proportion to its weight.",
    class_keys=("weight", "strict"),
)
ROUND_ROBIN = Discipline(
    "round-robin",
    Selection.ROUND_ROBIN,
    sentence="The queues that hold a job take turns, and each starts as many jobs in a turn as its weight.",
    class_keys=("weight", "strict"),
)
DEADLINE = Discipline(
    "deadline",
    Selection.DEADLINE,
    sentence="A free server takes the job with the earliest deadline: its arrival time plus its offset.",
    class_keys=("offset",),
)
ACCUMULATING = Discipline(
    "accumulating",
    Selection.ACCUMULATING,
    sentence="A free server takes the job whose time waited, multiplied by its weight, is the largest.",
    class_keys=("weight",),
)
# The class keys that only some disciplines read.
SCHEDULING_KEYS = ("weight", "strict", "offset")

# Strict priority in its three forms, and with it plain order of arrival. The classical theory of priority
# queues covers exactly these, so a new discipline belongs in neither.
STRICT_PRIORITIES = (PREEMPTIVE_LIFO, PREEMPTIVE_FIFO, NON_PREEMPTIVE)
CLASSICAL = (*STRICT_PRIORITIES, FIFO)
# The disciplines that are tuned by a number for each class. None of them preempts.
TUNABLE = (WEIGHTED, ROUND_ROBIN, DEADLINE, ACCUMULATING)
DISCIPLINES = {each.name: each for each in (*CLASSICAL, *TUNABLE)}


def uncovered(discipline: Discipline | None, covered: Collection[Discipline]) -> str | None:
    """Why something that covers only these disciplines does not apply, worded to follow its name.

    None if it does apply. A family with no choice of discipline passes None, which is always covered.
    """
    if discipline is None or discipline in covered:
        return None
    return f"does not cover the discipline {discipline.name}"
