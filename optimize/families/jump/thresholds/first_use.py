"""On first use, two cores share the compiling of a search's kernels.

This process compiles the chain's solver, and then annealing. By then another has cached the smaller parts
of annealing, and goes on to the bound's kernels. A part that is late is merely compiled twice.
"""

from __future__ import annotations

import functools
from dataclasses import replace

from queuewright.models.jump.exact.chain import Chain
from queuewright.models.jump.exact.policy_iteration import compile_rounds
from queuewright.models.numerics.compiling_aside import compiling_aside
from queuewright.optimize.families.jump.layouts import Layout
from queuewright.optimize.families.jump.targets import Target
from queuewright.optimize.families.jump.thresholds.annealing import compile_parts
from queuewright.optimize.families.jump.thresholds.runs import ThresholdRun, run_thresholds


def _compile_rest(chain: Chain) -> None:
    compile_parts()
    compile_rounds(chain)


def compile_kernels(layout: Layout, target: Target) -> None:
    """Searches buffers of one place, which takes milliseconds once the kernels are compiled."""
    tiny = replace(layout, chains=tuple(replace(each, shape=(2, 2)) for each in layout.chains))
    chain = tiny.chains[0]
    with compiling_aside(functools.partial(_compile_rest, chain)):
        chain.means(chain.pad(0.0))  # only to compile the solver first
        run_thresholds(ThresholdRun(tiny, target, False, (), 0, rules=True))
