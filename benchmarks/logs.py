"""Reading and replaying logs: beside pandas and Ciw, and as a whole command. All logs here are synthetic."""

import gzip
import json
import shutil
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import ciw
import numpy as np
import pandas as pd
from timing import best_time, print_table

from queuewright import studies
from queuewright.models import Simulation

NAMES = ("gold", "basic")


def jobs(count: int, erlangs: float = 8, seed: int = 1) -> pd.DataFrame:
    """Bursty arrivals of two classes, at one job a second."""
    generator = np.random.default_rng(seed)
    levels = np.repeat(generator.choice([0.6, 1.4], count // 200 + 1), 200)[:count]
    return pd.DataFrame(
        {
            "arrived": np.cumsum(generator.exponential(levels)),
            "tier": generator.choice(NAMES, count, p=[0.3, 0.7]),
            "handle_time": erlangs * generator.lognormal(-0.32, 0.8, count),
        }
    )


def study(log: object, servers: int = 12) -> dict:
    model = {
        "kind": "multiserver",
        "servers": servers,
        "discipline": "non-preemptive",
        "classes": list(NAMES),
    }
    return {
        "model": model,
        "log": {"file": log, "time": "arrived", "class": "tier", "service": "handle_time"},
    }


def ciw_waits(frame: pd.DataFrame, servers: int) -> np.ndarray:
    own = {name: frame[frame["tier"] == name] for name in NAMES}
    gaps = {name: [*np.diff(each["arrived"], prepend=0.0).tolist(), 1e18] for name, each in own.items()}
    network = ciw.create_network(
        arrival_distributions={name: [ciw.dists.Sequential(gaps[name])] for name in NAMES},
        service_distributions={
            name: [ciw.dists.Sequential(own[name]["handle_time"].tolist())] for name in NAMES
        },
        number_of_servers=[servers],
        priority_classes={name: rank for rank, name in enumerate(NAMES)},
    )
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(1e12)
    records = sorted(simulation.get_all_records(), key=lambda each: each.arrival_date)
    return np.array([each.waiting_time for each in records])


def beside_ciw(count: int = 100_000) -> None:
    rows = []
    for erlangs, servers in ((0.6, 1), (8, 12), (45, 68)):
        frame = jobs(count, erlangs)
        started = time.perf_counter()
        expected = ciw_waits(frame, servers)
        theirs = time.perf_counter() - started
        model = studies.load_study(study(frame, servers)).model
        run = model.start_replay()
        model.replay(run)
        error = np.abs(run.served.start - run.served.arrival - expected).max()
        ours = best_time(partial(model.evaluate, simulation=Simulation(percentiles=())))
        rows.append(
            [servers, error, count / theirs, count / ours, theirs / ours, theirs / best_time(model.evaluate)]
        )
    print_table(
        [
            "Servers",
            "Largest difference in a wait",
            "Ciw, jobs/s",
            "Replay, jobs/s",
            "Ratio",
            "With percentiles",
        ],
        rows,
    )


# The lines of some known layouts, from a date, the seconds since 1970 and a service time in milliseconds.
LINES = {
    "nginx": '203.0.113.7 - - [{0} +0000] "GET /cart HTTP/1.1" 200 812 "-" "Probe/2.1 (Linux)" {3:.3f}',
    "HAProxy": "May 13 10:00:00 edge haproxy[31]: 203.0.113.7:4000 [{0}.{4:03}] in pool/b1 "
    '0/0/1/{2}/{2} 200 812 - - ---- 3/3/1/1/0 0/0 "GET /cart HTTP/1.1"',
    "JMeter": "{1},{2},cart,200,OK,Group 1-1,text,true",
}


def write_lines(path: Path, count: int, form: str) -> None:
    """At a hundred requests a second."""
    frame = jobs(count)
    moments = (1_747_000_000_000 + 10 * frame["arrived"]).astype(int)
    which, seconds = pd.factorize(moments // 1000)
    dates = pd.to_datetime(seconds, unit="s").strftime("%d/%b/%Y:%H:%M:%S").to_numpy()[which]
    rows = zip(dates, moments.tolist(), np.ceil(10 * frame["handle_time"]).astype(int).tolist(), strict=True)
    with path.open("w") as file:
        file.writelines(LINES[form].format(a, b, c, c / 1000, b % 1000) + "\n" for a, b, c in rows)


def write_log(path: Path, count: int, form: str) -> None:
    frame = jobs(count)
    moments = pd.Timestamp("2025-03-03") + pd.to_timedelta(frame["arrived"].round(3), "s")
    frame["handle_time"] = frame["handle_time"].round(3)
    if form == "JSON Lines":
        frame.to_json(path, orient="records", lines=True)
    elif form == "day first, decimal commas":
        frame.assign(arrived=moments.dt.strftime("%d.%m.%Y %H:%M:%S")).to_csv(
            path, sep=";", decimal=",", index=False
        )
    else:
        frame.assign(arrived=np.datetime_as_string(moments.to_numpy(), "ms")).to_csv(path, index=False)
    if form == "gzip":
        path.write_bytes(gzip.compress(path.read_bytes(), 1))


def reading(folder: Path) -> None:
    """Each log is read in a process of its own, whose peak memory is then that of the reading."""
    code = (
        "import json, sys, time, pandas; from queuewright import studies; study = "
        "studies.load_study(sys.argv[1]);"
        "started = time.perf_counter(); study.model; took = time.perf_counter() - started;"
        "peak = [x for x in open('/proc/self/status') if x.startswith('VmHWM')][0].split()[1];"
        "print(json.dumps([took, int(peak) / 1e6]))"
    )
    rows, path = [], folder / "log.txt"
    forms = ("ISO dates", "day first, decimal commas", "gzip", "JSON Lines", *LINES)
    for count, form in [*((10**6, form) for form in forms), (10**7, forms[0])]:
        if form in LINES:
            write_lines(path, count, form)
            tables = {"model": {"kind": "multiserver", "servers": 12}, "log": {"file": str(path)}}
        else:
            write_log(path, count, form)
            tables = study(str(path))
        (folder / "read.json").write_text(json.dumps(tables))
        output = subprocess.run(
            [sys.executable, "-c", code, folder / "read.json"], capture_output=True, check=True
        )
        plain = best_time(lambda: pd.read_csv(path, parse_dates=["arrived"]), 1) if form == forms[0] else None
        took, peak = json.loads(output.stdout)
        rows.append([f"{count:,}", form, took, peak, took / plain if plain else ""])
    print_table(["Rows", "Form", "Seconds", "Peak GB", "Over plain read_csv"], rows)


def whole_command(folder: Path) -> None:
    write_log(folder / "log.csv", 100_000, "ISO dates")
    search = {"minimize": "servers", "subject_to": "wait <= 1 s", "vary": {"servers": {"min": 1, "max": 200}}}
    (folder / "study.json").write_text(json.dumps(study("log.csv") | {"search": search}))

    def run() -> None:
        shutil.rmtree(folder / "run", ignore_errors=True)
        command = ["optimize", folder / "study.json", "--out", folder / "run"]
        subprocess.run(
            [Path(sys.executable).with_name("queuewright"), *command], capture_output=True, check=True
        )

    print_table(["Fewest servers for 100,000 jobs, with margin, backtest and report"], [[best_time(run, 2)]])


if __name__ == "__main__":
    beside_ciw()
    with tempfile.TemporaryDirectory() as name:
        whole_command(Path(name))
        reading(Path(name))
