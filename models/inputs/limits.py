"""Size limits. Input past one is refused before anything is allocated."""

from __future__ import annotations

from queuewright.models.errors import InputError, Key

# The exact jump solver holds four arrays over the states: 800 MB at this many.
MAX_STATES = 25_000_000
# The rest lie far above any real study, and keep a slip of the keyboard from taking hours.
MAX_RANGE = 25_000_000
MAX_CLASSES = 200
MAX_PHASES = 32
MAX_SERVERS = 100_000
MAX_ROOM = 1_000_000
# A replication holds 2 million jobs at most, which must be many batches.
MAX_BATCH = 10_000
MAX_BRANCHES = 100
# Of a discrete law. It holds every size of an Ethernet frame.
MAX_VALUES = 2000
MAX_NAME_LENGTH = 200
MAX_SWEEP_POINTS = 100_000
# Points times classes. Each takes a few kilobytes on the way to the result, its store and its table.
MAX_SWEEP_CELLS = 1_000_000
MAX_SCENARIOS = 100
MAX_FILE_BYTES = 64 * 2**20
# Reading a log takes about 100 bytes a row at its peak, and a replay as much again.
MAX_LOG_JOBS, MAX_LOG_BYTES = 20_000_000, 4 * 10**9
MAX_GOAL_DEPTH = 50
MAX_GOAL_LENGTH = 20_000
MAX_TRIALS = 1_000_000
# Rates and times stay inside this range, so that their squares and ratios fit a double.
SMALLEST, LARGEST = 1e-30, 1e30


def check_limit(size: float, limit: int, what: str, key: Key | str = ()) -> None:
    if size > limit:
        raise InputError(f"{size:,.0f} {what} is past the limit of {limit:,} {what}. Use fewer.", key)
