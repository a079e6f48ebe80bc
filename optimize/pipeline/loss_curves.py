"""Each class's loss against the size of its buffer, around the design that a result shows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from decimal import Decimal

from queuewright.models.base import choose_method
from queuewright.models.errors import InputError
from queuewright.models.evaluation import Evaluation, lookup
from queuewright.optimize.buffers.rooms import Rooms, Sizes, allowed_losses, room_dimension
from queuewright.optimize.buffers.strategies import ROUGH
from queuewright.optimize.candidates import Candidate
from queuewright.optimize.execution.executor import Executor
from queuewright.optimize.goals.rare_losses import is_on_losses, unseen_limits
from queuewright.optimize.problem import Problem
from queuewright.optimize.result import LossCurve
from queuewright.optimize.space.dimensions import Scheme

# The sizes of a curve, as shares of the chosen one. There are fewer where each takes a simulation.
SHARES, FEW_SHARES = (0.15, 0.3, 0.45, 0.6, 0.75, 0.9, 1.1, 1.25), (0.3, 0.65, 1.2)
# With more buffers than this, splitting leaves out the sizes above the chosen ones, which take longest.
FEW_BUFFERS = 2


def loss_curves(problem: Problem, chosen: Candidate, executor: Executor) -> list[LossCurve] | None:
    """For a search over buffers with a limit on a loss, if some method can see that limit.

    Exact values are cheap, so each buffer changes alone. Otherwise all change together, and one run gives a
    point of every curve.
    """
    dimension, model = room_dimension(problem.space), chosen.model
    limits = [each for each in problem.limits if is_on_losses(each, model)]
    if dimension is None or not limits or chosen.unstable:
        return None
    method = problem.settings.method
    if method is None:
        method = choose_method([model])
        if model.method_named(method).random and problem.traits.random:
            method = problem.method
    if unseen_limits(limits, model, method, problem.simulation):
        return None
    traits, setting = model.method_named(method), dict(chosen.point)
    if (scheme := problem.space.find(Scheme)) and model.two_class_queue():
        setting[scheme.name] = None  # it does not act, and might fit no other size
    rooms = Rooms.of(problem.space, setting)
    sizes, step = rooms.sizes_of(chosen.point), rooms.step
    least = rooms.least if step else 1  # a room in bytes must hold a packet

    def measured(size: int) -> float:
        return float(size * Decimal(step.length)) if step else size

    def scaled(share: float, which: Sequence[int]) -> Sizes:
        steps = [round((share - 1) * size) or (1 if share > 1 else -1) for size in sizes]
        return tuple(max(least, size + steps[k]) if k in which else size for k, size in enumerate(sizes))

    everything = range(len(sizes))
    few = [share for share in FEW_SHARES if share < 1 or len(sizes) <= FEW_BUFFERS]
    lines = [
        [scaled(share, everything) for share in few] if traits.by_jobs else [scaled(s, [k]) for s in SHARES]
        for k in everything
    ]
    try:
        designs = {each: rooms.model(each) for line in lines for each in line if each != sizes}
    except InputError:  # a list of thresholds fits only its own buffers
        return None
    stated, settings = problem.as_stated(), problem.simulation.replace(precision=ROUGH, percentiles=())
    found = {sizes: chosen.evaluations[: len(stated.shares)]}
    for each, design in designs.items():
        executor.check()
        found[each] = tuple(
            loaded.evaluate(method, simulation=settings, jobs=executor.workers.jobs)
            for loaded in stated.under_scenarios(design)
        )
    allowed = allowed_losses(replace(problem, limits=tuple(limits)), model)
    curves = []
    for k, line in enumerate(lines):
        by_size = dict(sorted(({each[k]: found[each] for each in line} | {sizes[k]: found[sizes]}).items()))
        for name in (each for each in rooms.classes[k] if each not in model.absent):
            losses, widths = zip(*(_worst_loss(each, name) for each in by_size.values()), strict=True)
            curves.append(
                LossCurve(
                    name=name,
                    sizes=list(map(measured, by_size)),
                    losses=list(losses),
                    half_widths=list(widths) if traits.random else None,
                    chosen=measured(sizes[k]),
                    unit=step.unit if step else None,
                    limit=float(f"{allowed[name]:.5g}") if allowed[name] < 1 else None,
                    method=method,
                    varied="shared" if rooms.shared else "together" if traits.by_jobs else "alone",
                )
            )
    return curves


def _worst_loss(by_scenario: Sequence[Evaluation], name: str) -> tuple[float | None, float | None]:
    """A class's largest loss and its half-width. Both are None if the loss was seen too seldom."""
    worst = max(by_scenario, key=lambda each: lookup(each.rough_metrics, "loss", name) or 0.0)
    if name in worst.unseen.get("loss", ()):
        return None, None
    return lookup(worst.metrics, "loss", name), lookup(worst.half_widths or {}, "loss", name)
