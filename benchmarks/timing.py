"""Timing and table printing shared by the benchmarks."""

import time
from collections.abc import Callable, Sequence


def best_time(function: Callable[[], object], repeats: int = 5) -> float:
    """The shortest of `repeats` wall times in seconds, after one call that compiles and warms up."""
    function()
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        function()
        times.append(time.perf_counter() - started)
    return min(times)


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Print a Markdown table."""
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(f"{x:.4g}" if isinstance(x, float) else str(x) for x in row) + " |")
    print(flush=True)
