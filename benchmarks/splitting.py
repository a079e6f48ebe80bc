"""Splitting beside plain simulation at equal precision, and how often its intervals cover exact losses.

`python benchmarks/splitting.py` runs both parts; `speed` or `coverage` as an argument runs one.
"""

import sys
import time
from pathlib import Path

import numpy as np
from timing import print_table

from queuewright.models import Simulation, load_model

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from tiny_losses import CASES, case, errors, fixed, link

PRECISION = 0.2
SEEDS = (11, 12, 13)
# Plain simulation is run where it takes seconds. Below this loss its time is projected.
SMALLEST_RUN = 5e-6


def timed(function, *arguments, **keywords):
    """The result, and the CPU seconds of all threads."""
    started = time.process_time()
    return function(*arguments, **keywords), time.process_time() - started


def losses_by(method, model):
    """The rarer class's loss, and the CPU seconds for bringing both losses to the precision."""
    settings = Simulation(precision=PRECISION, percentiles=[], max_jobs=10**10)
    # A run that has seen no loss at all would count as precise, so it is made longer.
    while True:
        found, seconds = timed(model.evaluate, method, metrics=["loss"], simulation=settings)
        losses, widths = found.metrics["loss"], found.half_widths["loss"]
        if all(widths[name] <= PRECISION * losses[name] for name in losses):
            return found, seconds
        settings = settings.replace(replications=2 * len(found.samples))


def speed():
    """One link with ever larger buffers. The jobs that a plain simulation needs grow as 1 / loss."""
    rows, seconds_times_loss = [], None
    for buffers in ([7, 14], [9, 18], [11, 24], [14, 36], [18, 48]):
        model = load_model(link(buffers, (12.5, fixed(0.016)), (5, fixed(0.12))))
        exact = model.evaluate("exact").metrics["loss"]
        name, loss = min(exact.items(), key=lambda each: each[1])
        if not rows:
            losses_by("splitting", model)  # which loads the kernels
        found, seconds = losses_by("splitting", model)
        if loss >= SMALLEST_RUN:
            plain = losses_by("simulation", model)[1]
            seconds_times_loss, shown = plain * loss, f"{plain:.2g}"
        else:
            plain = seconds_times_loss / loss
            shown = f"{plain:,.0f}, projected"
        estimate = f"{found.metrics['loss'][name]:.3g} ± {found.half_widths['loss'][name]:.2g}"
        rows.append([" + ".join(map(str, buffers)), loss, estimate, seconds, shown, plain / seconds])
    print_table(["Buffers", "Smaller loss, exact", "Split", "Seconds", "Plain seconds", "Ratio"], rows)


def coverage():
    """A missing interval counts as a miss."""
    rows, everything, many_classes = [], [], []

    def row(label, found, seconds):
        in_widths, ratios = np.hstack(found)
        covered = f"{np.count_nonzero(np.abs(in_widths) <= 1)} of {len(ratios)}"
        return [label, covered, int(np.isnan(ratios).sum()), float(np.nanmean(ratios)), seconds]

    for name in CASES:
        model = case(name)[0]
        found, seconds = zip(*(timed(errors, name, seed, jobs=2) for seed in SEEDS), strict=True)
        rows.append(row(name, found, float(np.median(seconds))))
        everything += found
        if len(model.names) > 2:
            many_classes += found
    rows += [row("All", everything, ""), row("Three or four classes", many_classes, "")]
    print_table(["Model", "Covered", "No interval", "Mean estimate / truth", "Median seconds"], rows)


if __name__ == "__main__":
    for part in (speed, coverage):
        if sys.argv[1:] in ([], [part.__name__]):
            part()
