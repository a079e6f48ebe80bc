"""The numbers that the manual quotes, computed afresh in the folder where a page's examples have just run.

Each function yields phrases that its page must contain.
"""

import math
import tomllib
from pathlib import Path

from queuewright import studies


def readme(printed):
    yield f"need {studies.load_result('erlang').best.model.servers} agents"


def tutorial(printed):
    loss, result = studies.evaluate("plain.toml").metrics["loss"], studies.load_result("smallest")
    yield f"voice loses {loss['voice']:.3%} of its packets and data {loss['data']:.2%}"
    voice, data = result.best.model.buffers
    yield f"the status is `{result.status}`, with {voice} places for voice and {data} for data"
    yield f"{result.headroom.factor - 1:.1%} more load breaks it"
    yield f"the buffers are {printed.splitlines()[0]}"


def buffers(printed):
    result = studies.load_result("buffers")
    voice, data = (each.waiting_room for each in result.best.model.classes)
    yield f"room for {voice} packets to wait and data for {data}, and the status is `{result.status}`"
    yield f"with {result.headroom.factor - 1:.1%} more traffic"
    yield f"The rooms become {printed.splitlines()[0]}"


def agents(printed):
    calls, lines, places, staff = (studies.load_result(x).best for x in ("calls", "lines", "places", "staff"))
    servers, answered = calls.model.servers, calls.limits[0].value
    yield f"The answer is {servers} agents, who answer {answered:.1%} in 20 seconds"
    yield f"schedule {servers} / 0.7 = {math.ceil(servers / 0.7 - 1e-9)}"
    yield f"Here {studies.evaluate('impatient.toml').metrics['abandoned']['calls']:.1%} give up"
    yield f"480 erlangs need {lines.model.servers} lines"
    study = tomllib.loads(Path("places.toml").read_text())
    study["model"]["classes"][0]["service"] = "1 min"
    other = studies.optimize(study).best.model.capacity
    yield f"needs {places.model.capacity} places here; with exponential times it would need {other}"
    study = tomllib.loads(Path("staff.toml").read_text())
    study["search"]["method"] = "formula"
    quick = studies.optimize(study).best.model.servers
    yield f"The formulas accept {quick} servers, but simulation shows that {staff.model.servers} are needed"


def logs(printed):
    result = studies.load_result("calls")
    poisson, plain = (each.design for each in result.alternatives)
    yield f"| Poisson | {poisson.model.servers} |"
    yield "It breaks the limits" if not poisson.feasible else "It meets the limits"
    yield f"| Log as it is | {plain.model.servers} |"
    yield f"| Recommended | {result.best.model.servers} | That with {result.margin.growth:.0%} growth"


def thresholds(printed):
    yield from (f"# {line}" for line in printed.splitlines())
    yield f"the smallest total, {sum(studies.load_result('size').best.model.buffers)} places,"


def trade_offs(printed):
    yield from (f"# {line}" for line in printed.splitlines())
    simple, plain = (studies.load_result(each).points for each in ("simple", "thresholds"))
    yield f"marks that point as {simple[0].status}"
    yield f"delay of {simple[1].objectives[0]:.2f}, thresholds reach {plain[1].objectives[0]:.2f}"
    yield f"gets below {plain[1].bound:.2f}"


def multiserver(printed):
    formula, simulated = map(float, printed.split())
    yield f"# {formula:.2f}"
    yield f"# about {simulated:.1f}"


def starving(printed):
    result = studies.load_result("jobs")
    threads = {each.name: each.model.servers for each in result.schedulers}
    yield f"{threads['weighted']} threads, with the weights {result.best.model.summary()['weights']}"
    yield f"needs {threads['priority']} in its best order, and one queue needs {threads['fifo']}"
    assert f":concurrency: {threads['weighted']}" in Path("sidekiq.yml").read_text("utf-8")


def staffing(printed):
    result, sheet = studies.load_result("day"), studies.load_result("tomorrow")
    erlang_c, one_count = result.alternatives
    yield f"| Recommended | {result.best.objectives[0]:g} | 20 of 20 |"
    yield f"| Erlang C | {erlang_c.design.objectives[0]:g} | {erlang_c.intervals_met} of 20 |"
    yield f"| The largest count throughout | {one_count.design.objectives[0]:g} | 20 of 20 |"
    test = result.backtest
    yield f"holds in {test.intervals_met} half hours of 20, and Erlang C's in {test.erlang_c.intervals_met}"
    yield f"needs {', '.join(str(each.servers) for each in sheet.intervals)} agents"


BY_PAGE = {
    "docs/guides/staffing.md": staffing,
    "docs/guides/starving.md": starving,
    "README.md": readme,
    "docs/tutorial.md": tutorial,
    "docs/guides/buffers.md": buffers,
    "docs/guides/agents.md": agents,
    "docs/guides/logs.md": logs,
    "docs/guides/thresholds.md": thresholds,
    "docs/guides/trade-offs.md": trade_offs,
    "docs/models/multiserver.md": multiserver,
}
