"""The `[simulation]` table."""

from __future__ import annotations

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, model_validator

from queuewright.models.errors import InputError
from queuewright.models.inputs.limits import check_limit
from queuewright.models.inputs.powers import TIME
from queuewright.models.inputs.tables import Count, NonNegative, Number, Positive, Table, Whole, one_or_many
from queuewright.models.metrics import Tail, parse_tail

# A replication holds all its jobs in memory, at about 100 bytes each.
MAX_REPLICATION_JOBS = 20_000_000
MAX_REPLICATIONS = 10_000
# Jobs in a replication: some 10 ms of work at least, and some 200 MB of memory at most.
DEFAULT_LENGTH, LONGEST_DEFAULT = 100_000, 2_000_000


class Simulation(Table):
    """How to simulate.

    Attributes
    ----------
    seed : of all random numbers.
    precision : the wanted 95% half-width of each delay, relative to its value. Under splitting it is also
        that of each loss, and has another default.
    time_limit : seconds after which no new replication starts. It makes the result depend on the machine.
    max_jobs : the same limit counted in simulated jobs, which keeps the result reproducible.
    replications : run exactly this many, whatever the precision.
    length, warmup : measured and discarded jobs in a replication; by default they follow the load.
    percentiles : of delay and wait, in percent.
    start_within : times for which to give the share of jobs that start within them.
    """

    seed: Whole = 1
    precision: Positive = 0.01
    time_limit: Positive | None = None
    max_jobs: Count | None = None
    replications: Count | None = None
    length: Count | None = None
    warmup: Whole | None = None
    percentiles: Annotated[tuple[Number, ...], BeforeValidator(one_or_many)] = (50, 90, 95, 99)
    start_within: Annotated[tuple[NonNegative, ...], BeforeValidator(one_or_many), TIME] = ()

    @model_validator(mode="after")
    def _in_range(self) -> Self:
        if self.precision >= 1:
            raise InputError('is a share of the value: write 0.01 or "1%".', "precision")
        if self.replications == 1:
            raise InputError("must be 2 or more to give an interval.", "replications")
        check_limit(self.replications or 0, MAX_REPLICATIONS, "replications", "replications")
        for key in ("length", "warmup"):
            check_limit(getattr(self, key) or 0, MAX_REPLICATION_JOBS, "jobs in a replication", key)
        if self.length is not None and self.length < 100:
            raise InputError(f"must be 100 jobs or more, not {self.length}.", "length")
        for value in self.percentiles:
            if not parse_tail(Tail("delay", value).name):
                raise InputError(f"are in percent, from 1 to 99.9999, not {value:g}.", "percentiles")
        return self

    def replace(self, **changes: Any) -> Self:
        """Keys that were never given stay so, since a method may have defaults of its own."""
        return type(self)(**{key: getattr(self, key) for key in self.model_fields_set} | changes)

    @property
    def tails(self) -> list[Tail]:
        return [Tail(quantity, at) for quantity in ("delay", "wait") for at in self.percentiles] + [
            Tail("started_within", at) for at in self.start_within
        ]
