"""What `keep_freed_memory` gains on a large bound. It changes the whole process, so each run has its own."""

import resource
import subprocess
import sys
import time
import tomllib

from timing import print_table


def measure(keep):
    from queuewright import studies
    from queuewright.models.jump.exact import policy_iteration

    if not keep:
        policy_iteration.keep_freed_memory = lambda: None
    study = tomllib.loads(studies.example("paper-loss"))
    studies.optimize(study)
    study["search"]["vary"]["buffers"] = {"total": 1000}
    started = time.perf_counter()
    studies.optimize(study)
    print(time.perf_counter() - started, resource.getrusage(resource.RUSAGE_SELF).ru_minflt)


def main():
    best = {}
    for choice in ("without", "with") * 3:
        seconds, faults = subprocess.check_output([sys.executable, __file__, choice]).split()
        best[choice] = min(best.get(choice, (1e9, 0)), (float(seconds), int(faults)))
    rows = [
        [choice, seconds, faults, seconds / best["with"][0]] for choice, (seconds, faults) in best.items()
    ]
    print_table(["paper-loss, 1,000 places", "Seconds", "Page faults", "Ratio"], rows)


if __name__ == "__main__":
    measure(sys.argv[1] == "with") if sys.argv[1:] else main()
