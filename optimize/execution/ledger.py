"""Finished work, kept in optuna storage.

A search is deterministic, so it resumes by running again from the start while the ledger answers for
all that was done before. A design that the search has evaluated is an optuna trial. The designs of a search
on the side, such as a rival's, and all other steps are attributes of the study.
"""

from __future__ import annotations

import contextlib
import json
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from queuewright.models.errors import RunError
from queuewright.models.evaluation import Evaluation
from queuewright.optimize.execution.digests import digest
from queuewright.optimize.samplers import create_study

# Raise this when the meaning of stored work changes. Older work is then done again.
WORK_FORMAT = 4
# MySQL holds 65,535 bytes in an attribute, and quoting the text again can double it.
MOST_CHARACTERS = 32_000
_PARTS = "stored in parts"
# The names of the attributes that hold evaluations begin with this.
_BATCH = "evaluations "


def work_key(*parts: Any) -> str:
    return digest(WORK_FORMAT, *parts)


@dataclass(frozen=True)
class TrialNote:
    """What an optuna trial shows of a design, for those who open the storage with optuna."""

    design: Mapping[str, Any]
    objectives: Sequence[float]
    constraints: dict[str, float]
    params: dict[str, Any] = field(default_factory=dict)
    distributions: dict[str, Any] = field(default_factory=dict)


class Ledger:
    """Without a storage, it only remembers for as long as it lives.

    `maximize` says for each objective which way is better, and `metric_names` what it is called. `name` is
    that of the optuna study.
    """

    def __init__(
        self,
        storage: Any = None,
        name: str = "queuewright",
        maximize: Sequence[bool] = (False,),
        metric_names: Sequence[str] = (),
    ) -> None:
        self.evaluations: dict[str, list[Evaluation]] = {}
        self.steps: dict[str, Any] = {}
        # Stored work that this run has not yet asked for.
        self.unread: set[str] = set()
        self._unwritten: dict[str, Any] = {}
        self._study: Any = None
        if storage is None:
            return
        import optuna

        with _storage_errors():
            self._study = create_study(
                maximize,
                metric_names,
                storage=storage,
                study_name=name,
                sampler=optuna.samplers.RandomSampler(),
                load_if_exists=True,
            )
            found: dict[str, Any] = {}
            for attribute, value in _joined(self._study.user_attrs).items():
                if attribute.startswith(_BATCH):
                    found |= value
                else:
                    self.steps[attribute] = value
            for trial in self._study.get_trials(deepcopy=False, states=[optuna.trial.TrialState.COMPLETE]):
                stored = _joined(trial.user_attrs)
                if "evaluations" in stored:
                    found[stored["key"]] = stored["evaluations"]
            self.evaluations = {key: list(map(Evaluation.from_dict, each)) for key, each in found.items()}
        self.unread = {*self.steps, *self.evaluations}

    @property
    def has_storage(self) -> bool:
        return self._study is not None

    def has(self, key: str) -> bool:
        self.unread.discard(key)
        return key in self.steps or key in self.evaluations

    def add_trial(
        self, key: str, found: Sequence[Evaluation], sampled: Collection[str], note: TrialNote
    ) -> None:
        """Keep a design's evaluations. Of a simulation's samples, only the metrics `sampled` are stored."""
        self.evaluations[key] = list(found)
        if self._study is None:
            return
        import optuna

        stored = _as_stored(found, sampled)
        trial = optuna.trial.create_trial(
            values=note.objectives,
            params=note.params,
            distributions=note.distributions,
            constraints=note.constraints,
            user_attrs={"key": key} | _split("design", note.design) | _split("evaluations", stored),
        )
        with _storage_errors():
            self._study.add_trial(trial)

    def add_evaluations(self, key: str, found: Sequence[Evaluation], sampled: Collection[str]) -> None:
        """As `add_trial`, for a design that is no trial of the study. `flush` writes it to the storage."""
        self.evaluations[key] = list(found)
        if self._study is not None:
            self._unwritten[key] = _as_stored(found, sampled)

    def flush(self) -> None:
        """Write the evaluations that were added as one record, since each write waits for the disk."""
        batch, self._unwritten = self._unwritten, {}
        if batch:
            self._write(_BATCH + digest(list(batch)), batch)

    def add_step(self, key: str, result: Any) -> None:
        """Keep plain data, as it will read after a resume."""
        self.steps[key] = result = json.loads(json.dumps(result))
        if self._study is not None:
            self._write(key, result)

    def _write(self, name: str, value: Any) -> None:
        with _storage_errors():
            for attribute, part in _split(name, value).items():
                self._study.set_user_attr(attribute, part)


def _as_stored(found: Sequence[Evaluation], sampled: Collection[str]) -> list[dict[str, Any]]:
    return [
        each.to_dict()
        | {
            "unresolved": each.unresolved,
            "unseen": each.unseen,
            "samples": [{metric: row[metric] for metric in sampled} for row in each.samples],
        }
        for each in found
    ]


def _split(name: str, value: Any) -> dict[str, Any]:
    """Attributes that each fit any database: the value, or its text in parts and then their number."""
    text = json.dumps(value)
    if len(text) <= MOST_CHARACTERS:
        return {name: value}
    starts = range(0, len(text), MOST_CHARACTERS)
    parts = {f"{name}/{k}": text[start : start + MOST_CHARACTERS] for k, start in enumerate(starts)}
    return parts | {name: {_PARTS: len(parts)}}


def _joined(attributes: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: json.loads("".join(attributes[f"{name}/{k}"] for k in range(value[_PARTS])))
        if isinstance(value, dict) and _PARTS in value
        else value
        for name, value in attributes.items()
        if "/" not in name
    }


@contextlib.contextmanager
def _storage_errors() -> Iterator[None]:
    """optuna, SQLAlchemy and each driver have exceptions of their own."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        cause: BaseException = error
        while inner := getattr(cause, "orig", None) or cause.__cause__:
            cause = inner
        reason = str(cause).partition("\n")[0] or type(cause).__name__
        raise RunError(
            f"the progress cannot be stored or read: {reason}. Check that the storage is writable, undamaged "
            "and not locked by another program, then run the same command to resume."
        ) from error
