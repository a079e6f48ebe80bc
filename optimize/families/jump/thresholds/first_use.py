"""On first use, annealing is compiled here while the bound's kernels are compiled on another core."""

from __future__ import annotations

import functools
from dataclasses import replace

import numpy as np

from queuewright.models.jump.exact.means import MEANS, ONE
from queuewright.models.jump.exact.policy_iteration import minimise_ratio
from queuewright.models.numerics.compiling_aside import compiling_aside
from queuewright.optimize.families.jump.layouts import Layout
from queuewright.optimize.families.jump.targets import Target
from queuewright.optimize.families.jump.thresholds.runs import ThresholdRun, run_thresholds


def compile_kernels(layout: Layout, target: Target) -> None:
    """Runs both on buffers of one place, which takes milliseconds once they are compiled."""
    tiny = replace(layout, chains=tuple(replace(each, shape=(2, 2)) for each in layout.chains))
    chain, unit = tiny.chains[0], np.eye(MEANS)[ONE]
    with compiling_aside(functools.partial(minimise_ratio, chain, np.ones(MEANS), unit, chain.pad(0.0), 0.1)):
        run_thresholds(ThresholdRun(tiny, target, False, (), 0, rules=True))
