"""What this package must know to use optuna politely, and to take a user's sampler."""

from __future__ import annotations

import contextlib
import copy
import threading
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from queuewright.models.errors import InputError, shown
from queuewright.models.inputs.tables import to_keyword

NAMES = ("tpe", "nsga2", "random")
# The verbosity is global, so two threads must not lower and restore it in turns.
_VERBOSITY_LOCK = threading.RLock()


@dataclass(frozen=True)
class GivenSampler:
    """An optuna sampler object of the user's. Only copies of it are ever used."""

    original: Any

    @property
    def name(self) -> str:
        return type(self.original).__name__

    def digested(self) -> str:
        return self.name

    def copy(self) -> Any:
        """A copy with the same settings and random state, which has forgotten any earlier study."""
        replacements: dict[int, Any] = {}
        _replace_state(self.original, replacements)
        try:
            return copy.deepcopy(self.original, replacements)
        except (TypeError, copy.Error):  # it holds something such as an open file
            return self.original


def _replace_state(sampler: Any, replacements: dict[int, Any]) -> None:
    """Note new objects, by the ids of the old ones, for the parts of a sampler that a copy must not inherit.

    A lock cannot be copied. A search space remembers the params of its first study, and would impose them.
    """
    from optuna.samplers import BaseSampler

    for part in vars(sampler).values():
        if isinstance(part, BaseSampler):
            _replace_state(part, replacements)
        elif isinstance(part, type(threading.Lock())):
            replacements[id(part)] = threading.Lock()
        elif type(part).__module__.startswith("optuna.search_space"):
            replacements[id(part)] = type(part)()


def read_sampler(given: Any) -> str | GivenSampler | None:
    """One of `NAMES`, or a sampler object."""
    if given is None or isinstance(given, GivenSampler):
        return given
    if isinstance(given, str):
        return "nsga2" if given.strip().lower() in ("nsga-ii", "nsgaii") else to_keyword(given, NAMES)
    from optuna.samplers import BaseSampler

    if not isinstance(given, BaseSampler):
        raise InputError(
            f"must be one of {', '.join(NAMES)}, or in Python an object such as "
            f"optuna.samplers.TPESampler(); not {shown(given)}."
        )
    return GivenSampler(given)


@contextlib.contextmanager
def quiet_optuna() -> Iterator[None]:
    """Keep optuna from announcing our own studies, and leave the caller's verbosity as it was."""
    from optuna import logging

    with _VERBOSITY_LOCK:
        before = logging.get_verbosity()
        logging.set_verbosity(max(before, logging.WARNING))
        try:
            yield
        finally:
            logging.set_verbosity(before)


def create_study(maximize: Sequence[bool], metric_names: Sequence[str] = (), **options: Any) -> Any:
    """`optuna.create_study` with these `options`. `maximize` says for each objective which way is better."""
    import optuna

    directions: Any = ["maximize" if each else "minimize" for each in maximize]
    with quiet_optuna(), warnings.catch_warnings():
        warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
        study = optuna.create_study(directions=directions, **options)
        if metric_names and study.metric_names != list(metric_names):
            study.set_metric_names(list(metric_names))
    return study
