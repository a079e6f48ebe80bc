"""Whole commands in fresh processes with warm kernels: start-up, examples, cores, and growth with trials."""

import json
import os
import subprocess
import sys
import tempfile
import time
import tomllib
from pathlib import Path

import moocore
import numpy as np
from timing import print_table

from queuewright import studies
from queuewright.models.numerics.threads import thread_pool

COMMAND = [sys.executable, "-m", "queuewright.studies.cli"]


ROOT, RELEASE = Path(__file__).parents[1], "8a585f2"


def measure(*arguments, **environment):
    """Seconds, peak megabytes and standard output."""
    started = time.perf_counter()
    with subprocess.Popen(
        [*COMMAND, *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | environment,
    ) as child:
        output = child.stdout.read()
        usage = os.wait4(child.pid, 0)[2]
    return time.perf_counter() - started, usage.ru_maxrss // 1024, output


def optimize(study, *options, **environment):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "study.json")).write_text(json.dumps(study))
        seconds, megabytes, output = measure(
            "optimize", path, "--out", Path(folder, "out"), "--json", *options, **environment
        )
    return seconds, megabytes, json.loads(output)


def example(name, vary=None, **search):
    study = studies.load_study(studies.example(name)).to_dict()
    study["search"] |= search
    study["search"]["vary"] |= vary or {}
    return study


def many_classes(kind, count, load, **keys):
    generator = np.random.default_rng(count)
    means, rates, weights = generator.uniform(0.2, 3, (3, count))
    classes = [
        {"name": f"c{k}", "arrival_rate": rates[k] * load / (rates @ means)}
        | {"service": {"dist": "gamma", "mean": means[k], "scv": generator.uniform(0.3, 3)}}
        | (
            {"switch": {"dist": "exponential", "mean": generator.uniform(0.02, 0.4)}}
            if kind == "switchover"
            else {}
        )
        for k in range(count)
    ]
    search = {
        "minimize": " + ".join(f"{weights[k]:.2f}*number.c{k}" for k in range(count)),
        "vary": {"order": True},
    }
    return {"model": {"kind": kind, "classes": classes, **keys}, "search": search}


def start_up():
    design = Path(studies.__file__).with_name("examples") / "one-design.toml"
    commands = {"`--help`": ["--help"], "`evaluate`": ["evaluate", design]}
    print_table(
        ["Command", "Seconds"],
        [[name, min(measure(*a)[0] for _ in range(4))] for name, a in commands.items()],
    )


def searches():
    names = [name for name in studies.list_examples() if "[search]" in studies.example(name)]
    cases = {name: example(name) for name in names}
    cases["fair-delay, matrix"] = example("fair-delay", {"jump": "matrix"})
    cases["fair-delay, 1,000 places"] = example("fair-delay", {"buffers": {"total": 1000}})
    cases["paper-loss, 1,000 places"] = example("paper-loss", {"buffers": {"total": 1000}})
    sixteen = cases["multiserver, 16 classes, by formula"] = many_classes(
        "multiserver", 16, 8, servers=10, discipline="preemptive-fifo"
    )
    sixteen["search"]["method"] = "formula"
    cases |= {f"switchover, {count} classes": many_classes("switchover", count, 0.55) for count in (8, 20)}
    rows = []
    for name, study in cases.items():
        optimize(study)  # whole, because a search that is cut short leaves its later kernels uncompiled
        seconds, megabytes, result = optimize(study)
        gap = "" if result["gap"] is None else f"{result['gap']:.2g}"
        value = (
            f"{result['designs'][0]['objectives'][0]:.7g}"
            if len(result["objectives"]) == 1
            else f"{len(result['designs'])} designs"
        )
        rows.append([name, f"{seconds:.1f}", megabytes, result["status"], value, gap])
    print_table(["Study", "Seconds", "MB", "Status", "Result", "Gap"], rows)


def quality(result):
    """The objective, or the area that a front leaves undominated up to 1.2 times its worst values."""
    values = np.array([each["objectives"] for each in result["designs"]])
    if values.shape[1] == 1:
        return f"{values[0, 0]:.7g}"
    corner = 1.2 * values.max(0)
    return f"{len(values)} designs, area {corner.prod() - moocore.hypervolume(values, ref=corner):.5g}"


def install(commit, target):
    """The environment that runs a commit as pip installs it, with the bytecode that a checkout may lack."""
    with tempfile.TemporaryDirectory() as source:
        subprocess.run(f"git archive {commit} | tar -x -C '{source}'", shell=True, cwd=ROOT, check=True)
        pip = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "-t", target, source]
        subprocess.run(pip, check=True)
    return {"PYTHONPATH": str(target)}


def beside_release(rounds=5):
    """Medians of runs that take turns, since the machine's speed drifts. It needs the project's git
    history.
    """
    with tempfile.TemporaryDirectory() as folder:
        old, new, rows = install(RELEASE, Path(folder, "old")), install("HEAD", Path(folder, "new")), []
        for name, first in (("small-fair", 0), ("call-centre", 0), ("delay-front", 0), ("fair-delay", 1)):
            study = tomllib.loads(studies.example(name))
            ways = [((), old), ((), new), *[(("--jobs", 1), new)] * (name == "delay-front")]

            def run(options, environment, study=study, first=first):
                with tempfile.TemporaryDirectory() as empty:
                    return optimize(
                        study, *options, **environment, **{"NUMBA_CACHE_DIR": empty} if first else {}
                    )

            runs = [[run(*way) for way in ways] for _ in range(rounds + 1)][1:]
            results = [result for _, _, result in runs[0]]
            assert "version" not in results[0] and all(each == results[1] for each in results[1:])
            before, now, *alone = np.median([[seconds for seconds, _, _ in each] for each in runs], axis=0)
            rows.append(
                [
                    name + ", first use" * first,
                    before,
                    now,
                    now / before,
                    alone[0] / now if alone else "",
                    *map(quality, results[:2]),
                ]
            )
    print_table(
        ["Study", f"{RELEASE}, s", "Now, s", "Ratio", "Two cores over one", "Answer then", "Answer now"], rows
    )


def annealing_alone(rounds=9):
    """What a second core gains on compiled annealing alone, in equal tasks with no serial part."""
    # Imported late, since a command's peak memory is never counted as less than this process's.
    from queuewright.optimize.families.jump.layouts import Layout
    from queuewright.optimize.families.jump.targets import Target
    from queuewright.optimize.families.jump.thresholds.runs import ThresholdRun, run_thresholds

    problem = studies.load_study(studies.example("delay-front"))._problem()
    run = ThresholdRun(
        Layout.at(problem, problem.space.start), Target.of(problem), False, [[0]], 80_000, seed=[1]
    )

    def seconds(jobs):
        started = time.perf_counter()
        with thread_pool(jobs) as threads:
            list(threads.map(run_thresholds, [run] * 32))
        return time.perf_counter() - started

    run_thresholds(run)
    one, two = np.median([[seconds(1), seconds(2)] for _ in range(rounds)], axis=0)
    print_table(["One core, s", "Two cores, s", "Speed-up"], [[one, two, one / two]])


def cores():
    study = example("call-centre", method="simulation", trials=100) | {"simulation": {"replications": 16}}
    (one, _, alone), (two, _, shared) = (optimize(study, "--jobs", jobs) for jobs in (1, 2))
    print_table(
        ["One core, s", "Two cores, s", "Speed-up", "Same result"], [[one, two, one / two, alone == shared]]
    )


def growth():
    rows = []
    for sampler, trials in (("tpe", 1000), ("nsga2", 2000)):
        few, many = (
            optimize(example("fair-delay", {"jump": "probability"}, sampler=sampler, trials=n))
            for n in (trials, 10 * trials)
        )
        rows.append(
            [
                sampler,
                f"{trials:,} and {10 * trials:,}",
                f"{few[0]:.1f} and {many[0]:.1f}",
                many[0] / few[0],
                f"{few[1]} and {many[1]}",
                many[1] / few[1],
            ]
        )
    print_table(["Sampler", "Trials", "Seconds", "Ratio", "MB", "Ratio"], rows)


if __name__ == "__main__":
    for part in sys.argv[1:] or (
        "start_up",
        "searches",
        "beside_release",
        "annealing_alone",
        "cores",
        "growth",
    ):
        globals()[part]()
