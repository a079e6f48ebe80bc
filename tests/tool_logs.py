"""One list of made-up jobs, as each known tool would write it."""

import json
import struct
from typing import NamedTuple

import numpy as np
import pandas as pd

COUNT = 24
_generator = np.random.default_rng(5)
# Seconds after the start, at least 3 apart and in no rhythm; a wait in seconds; and ticks of service.
ARRIVALS = np.cumsum(_generator.integers(3, 40, COUNT)).tolist()
WAITS = _generator.integers(1, 30, COUNT).tolist()
TICKS = _generator.integers(20, 900, COUNT).tolist()
START = pd.Timestamp("2025-05-13 10:00")
EPOCH = int(START.timestamp())
JOBS = list(zip(range(COUNT), ARRIVALS, WAITS, TICKS, strict=True))
AGENT = '"Probe/2.1 (a, b; rt=9.125, 1.250 )"'


class Sample(NamedTuple):
    """`tick` is the seconds in a tick of service, or None. `others` counts the rows that are no jobs."""

    layout: str
    text: str
    tick: float | None = 0.001
    others: int = 0
    # How far an arrival may be off, where the tool rounds its clock.
    slack: float = 1e-6


def at(seconds, form="%Y-%m-%dT%H:%M:%S"):
    return (START + pd.Timedelta(milliseconds=round(1000 * seconds))).strftime(form)


def iso(seconds):
    return at(seconds, "%Y-%m-%dT%H:%M:%S.%fZ")


def clock(seconds):
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"


def lines(write, header=""):
    return header + "".join(write(*job) + "\n" for job in JOBS)


def web(k, t):
    moment = at(t, "%d/%b/%Y:%H:%M:%S")
    return (
        f'203.0.113.{k} - - [{moment} +0200] "GET /a?q=\\"{k}\\" HTTP/1.1" {200 + k % 2 * 104} {900 + 7 * k}'
    )


def haproxy(k, t, timers):
    moment = at(t, "%d/%b/%Y:%H:%M:%S.000")
    prefix = f"{at(t, '%b %d %H:%M:%S')} edge haproxy[31]:"
    return f"{prefix} 203.0.113.7:{4000 + k} [{moment}] in~ pool/b{k % 2} {timers}"


def aws(k, t, s):
    request = f'"GET http://a.example/ HTTP/1.1" {AGENT} - -'
    return f"{iso(t)} app/shop/1a 203.0.113.7:{4000 + k} 10.0.0.2:80 0.000 {s} 0.000 200 200 90 512 {request}"


def cdr(k, t, w, s, disposition="ANSWERED"):
    start, answer, end = (at(each, "%Y-%m-%d %H:%M:%S") for each in (t, t + w, t + w + s))
    return (
        f'"","555010{k:02}","700","inbound","""A, B"" <555010{k:02}>","PJSIP/line-{k:04}",'
        f'"PJSIP/2{k % 3}","Queue","help,t","{start}","{answer if s else ""}","{end}",{w + s},{s},'
        f'"{disposition}","DOCUMENTATION","{EPOCH + t}.{k}",""'
    )


def queue_log():
    events = [(0, "NONE|NONE|NONE|QUEUESTART|"), (1, "77.1|help|PJSIP/20|COMPLETEAGENT|4|99|1")]
    for k, t, w, s in JOBS:
        call = f"{EPOCH + t}.{k}|help"
        endings = [
            f"COMPLETECALLER|{w}|{s}|1",
            f"BLINDTRANSFER|30|office|{w}|{s}|1",
            f"ATTENDEDTRANSFER|LINK|a|b|{w}|{s}|1",
        ]
        events += [
            (t, f"{call}|NONE|ENTERQUEUE||555010{k:02}|1"),
            (t + w, f"{call}|PJSIP/20|CONNECT|{w}|9.9|2"),
        ]
        events += [(t + w + s, f"{call}|PJSIP/20|{endings[k % 3]}")]
    events += [(5000, "88.1|help|NONE|ENTERQUEUE||5550199|1")]
    return "".join(f"{EPOCH + t}|{rest}\n" for t, rest in sorted(events))


def sacct(write):
    rows = [("JobID", "Partition", "Submit", "Elapsed", "AllocCPUS", "State")]
    for k, t, w, s in JOBS:
        rows += [(f"41_{k}", "main", at(t), clock(s), "1", "CANCELLED by 7" if k == 3 else "COMPLETED")]
        rows += [(f"41_{k}.{step}", "", at(t + w), clock(s), "1", "COMPLETED") for step in ("batch", "0")]
    rows += [("42", "main", at(900), "00:00:09", "1", "RUNNING")]
    return [write(row) + "\n" for row in rows]


def k6_points(k, t, w, s):
    values = {"http_reqs": 1, "http_req_duration": s, "vus": 5}
    points = [
        {"metric": x, "type": "Point", "data": {"time": iso(t + s / 1000), "value": y}}
        for x, y in values.items()
    ]
    return "\n".join(map(json.dumps, points))


def jmeter(k, t, w, s):
    row = "{},{},{},200,{},Group 1-{},text,true,,812,{}"
    return "\n".join(
        [
            row.format(1000 * (EPOCH + t), s, "page", "OK", k % 3, s - 5),
            row.format(1000 * (EPOCH + t), 9, "page-0", "OK", k % 3, 5),
            row.format(
                1000 * (EPOCH + t),
                s + 7,
                "visit",
                '"Number of samples in transaction : 1, number of failing samples : 0"',
                k % 3,
                0,
            ),
        ]
    )


def iis():
    """Its fields change half way, as they do when the server is restarted with other settings."""
    text = "#Software: Microsoft Internet Information Services 10.0\n"
    text += "#Fields: date time cs-method sc-status time-taken\n"
    for k, t, _, s in JOBS:
        ended = at(t + s / 1000, "%Y-%m-%d %H:%M:%S")
        text += "#Fields: date time time-taken cs-method sc-status\n" if k == 12 else ""
        text += f"{ended} GET 200 {s}\n" if k < 12 else f"{ended} {s} GET 200\n"
    return text


_WIDTHS = (12, 10, 19, 10, 10, 14)
_FIXED = sacct(lambda row: " ".join(cell.rjust(width) for cell, width in zip(row, _WIDTHS, strict=True)))
_JMETER = "timeStamp,elapsed,label,responseCode,responseMessage,threadName,dataType,success,"
_JMETER += "failureMessage,bytes,Latency\n"
SAMPLES = {
    "common": Sample("combined", lines(lambda k, t, w, s: web(k, t)), None),
    "combined": Sample(
        "combined", lines(lambda k, t, w, s: f'shop.example:443 {web(k, t)} "-" {AGENT}'), None
    ),
    "traefik": Sample(
        "combined", lines(lambda k, t, w, s: f'{web(k, t)} "-" "-" {k} "shop" "http://b" {s}ms')
    ),
    "nginx": Sample(
        "nginx",
        lines(lambda k, t, w, s: f'{web(k, t + s / 1000)} "-" "X/1.234" {s / 1000:.3f} 0.001'),
        slack=1,
    ),
    "nginx labelled": Sample(
        "nginx",
        lines(lambda k, t, w, s: f'{web(k, t + s / 1000)} "-" {AGENT} urt="0.001" rt={s / 1000:.3f}'),
        slack=1,
    ),
    "nginx json": Sample(
        "nginx",
        lines(
            lambda k, t, w, s: json.dumps(
                {"msec": f"{EPOCH + t + s / 1000:.3f}", "status": 200, "request_time": s / 1000}
            )
        ),
    ),
    "haproxy http": Sample(
        "haproxy",
        lines(
            lambda k, t, w, s: haproxy(
                k, t, f'2/{w}/1/{s}/{s + w + 4} 200 812 - - ---- 3/3/1/1/0 0/0 "GET / HTTP/1.1"'
            )
        )
        + "May 13 10:20:00 edge haproxy[31]: Server pool/b1 is DOWN, reason: Layer4 timeout\n"
        + haproxy(0, 1300, '2/0/-1/-1/3002 503 212 - - SC-- 1/1/0/0/3 0/0 "GET / HTTP/1.1"\n'),
        others=2,
    ),
    "haproxy tcp": Sample(
        "haproxy", lines(lambda k, t, w, s: haproxy(k, t, f"{w}/1/{s + w} 812 -- 3/3/1/1/0 0/0"))
    ),
    "envoy": Sample(
        "envoy",
        lines(
            lambda k, t, w, s: f'[{iso(t)}] "GET / HTTP/2" 200 - 0 812 {s} {s - 2} "-" {AGENT} "1a" "a" "b"'
        ),
    ),
    "istio": Sample(
        "envoy",
        lines(
            lambda k, t, w, s: (
                f'[{iso(t)}] "GET / HTTP/2" 200 - via_upstream - "-" 0 812 {s} {s - 2} "-" {AGENT}'
            )
        ),
    ),
    "squid": Sample(
        "squid",
        lines(
            lambda k, t, w, s: (
                f"{EPOCH + t + s / 1000:.3f} {s:6} 203.0.113.7 TCP_MISS/200 812 GET "
                "http://a.example/ - HIER_DIRECT/b -"
            )
        ),
    ),
    "iis": Sample("iis", iis(), others=3, slack=1),
    "cloudfront": Sample(
        "cloudfront",
        lines(
            lambda k, t, w, s: at(t + s / 1000, "%Y-%m-%d\t%H:%M:%S") + f"\tFRA2\t812\t200\t{s / 1000:.3f}",
            "#Version: 1.0\n#Fields: date time x-edge-location sc-bytes sc-status time-taken\n",
        ),
        others=2,
        slack=1,
    ),
    "w3c": Sample(
        "w3c",
        lines(
            lambda k, t, w, s: at(t + s / 1000, "%Y-%m-%d %H:%M:%S") + f" GET {AGENT} {s / 1000:.3f}",
            "#Fields: date time cs-method cs(User-Agent) time-taken\n",
        ),
        others=1,
        slack=1,
    ),
    "alb": Sample(
        "alb",
        lines(
            lambda k, t, w, s: (
                f'h2 {aws(k, t + s / 1000 + 1, s / 1000)} arn:x "Root=1" "-" "-" 0 {iso(t)} "forward"'
            )
        ),
    ),
    "alb, short": Sample("alb", lines(lambda k, t, w, s: f"http {aws(k, t + s / 1000, s / 1000)}")),
    "elb": Sample("elb", lines(lambda k, t, w, s: aws(k, t, s / 1000)) + aws(0, 900, -1) + "\n", others=1),
    "google-cloud": Sample(
        "google-cloud",
        lines(
            lambda k, t, w, s: json.dumps(
                {
                    "httpRequest": {"latency": f"{s / 1000}s", "status": 200},
                    "receiveTimestamp": iso(t + w),
                    "timestamp": iso(t),
                }
            )
        ),
    ),
    "jmeter": Sample("jmeter", lines(jmeter, _JMETER), others=2 * COUNT),
    "jmeter, no header": Sample("jmeter", lines(jmeter), others=2 * COUNT),
    "k6": Sample(
        "k6",
        lines(
            lambda k, t, w, s: (
                f"http_reqs,{1000 * (EPOCH + t) + s},1.000000,200\n"
                f"http_req_duration,{1000 * (EPOCH + t) + s},{s:f},200"
            ),
            "metric_name,timestamp,metric_value,status\n",
        ),
        others=COUNT,
    ),
    "k6 json": Sample(
        "k6",
        lines(k6_points, '{"type":"Metric","data":{"type":"trend"},"metric":"http_req_duration"}\n'),
        others=2 * COUNT + 1,
    ),
    "cdr": Sample(
        "asterisk-cdr",
        cdr(*JOBS[0][:3], 0, "NO ANSWER") + "\n" + lines(cdr) + cdr(99, 900, 1, 0, "BUSY") + "\n",
        1,
        2,
    ),
    "cdr from a database": Sample(
        "asterisk-cdr",
        lines(
            lambda k, t, w, s: f"{at(t)},555010{k:02},{w + s},{s},ANSWERED",
            "calldate,src,duration,billsec,disposition\n",
        ),
        1,
    ),
    "queue_log": Sample("asterisk-queue-log", queue_log(), 1, 2 * COUNT + 3),
    "sacct": Sample("sacct", "".join(sacct("|".join)), 1, 2 * COUNT + 1),
    "sacct, fixed": Sample(
        "sacct",
        "".join([_FIXED[0], " ".join("-" * each for each in _WIDTHS) + " \n", *_FIXED[1:]]),
        1,
        2 * COUNT + 1,
    ),
    "swf": Sample(
        "swf",
        lines(
            lambda k, t, w, s: f"{k + 1:4} {t:6} {w:3} {s:4} 1 -1 -1 1 900 -1 1 3 1 -1 1 -1 -1 -1",
            "; Version: 2.2\n",
        )
        + "  24 500 0 7 1 -1 -1 1 900 -1 2 3 1 -1 1 -1 -1 -1\n",
        1,
        2,
    ),
    "mooncake": Sample(
        "mooncake",
        lines(lambda k, t, w, s: json.dumps({"timestamp": 1000 * t, "input_length": s, "output_length": w})),
        None,
    ),
}

# In these a tick is a byte, and a second of `ARRIVALS` a millisecond.
PACKETS = {
    "tshark": lines(
        lambda k, t, w, s: f"{3 * k + 1}\t{t / 1000:.9f}\t0.000{w:03}000\t{s}",
        "frame.number\tframe.time_relative\tframe.time_delta\tframe.len\n",
    ),
    "wireshark": lines(
        lambda k, t, w, s: (
            f'"{k + 1}","{t / 1000:.6f}","10.0.0.1","10.0.0.2","{"UDP" if k % 3 else "TCP"}",'
            f'"{s}","5004 > 5004, Len={s}"'
        ),
        '"No.","Time","Source","Destination","Protocol","Length","Info"\n',
    ),
    "wireshark as text": lines(
        lambda k, t, w, s: f"{k + 1:5} {t / 1000:.6f} 10.0.0.1 → 10.0.0.2 UDP {s} 5004 → 5004 Len={s}"
    ),
}


def headers(k):
    """An Ethernet and an IP header, and no more of the packet. Every third has the DSCP of voice."""
    ip = struct.pack(
        ">BBHHHBBH4B4B", 0x45, 0 if k % 3 else 46 << 2, 20, k, 0, 64, 17, 0, 10, 0, 0, 1, 10, 0, 0, 2
    )
    return bytes(12) + b"\x08\x00" + ip


def pcap(order="<", nanoseconds=False):
    magic, ticks = (0xA1B23C4D, 10**6) if nanoseconds else (0xA1B2C3D4, 1000)
    records = [
        struct.pack(order + "4I", EPOCH, t * ticks, len(headers(k)), s) + headers(k) for k, t, _, s in JOBS
    ]
    return struct.pack(order + "IHHiIII", magic, 2, 4, 0, 0, 34, 1) + b"".join(records)


def pcapng(order="<"):
    """On two interfaces, whose clocks count microseconds and nanoseconds."""

    def block(kind, form, *values, data=b""):
        body = struct.pack(order + form, *values) + data + bytes(-len(data) % 4)
        return (
            struct.pack(order + "II", kind, len(body) + 12) + body + struct.pack(order + "I", len(body) + 12)
        )

    blocks = [block(0x0A0D0D0A, "IHHq", 0x1A2B3C4D, 1, 0, -1), block(1, "HHI", 1, 0, 34)]
    blocks += [block(1, "HHIHHB3xHH", 1, 0, 34, 9, 1, 9, 0, 0)]
    for k, t, _, s in JOBS:
        ticks = (1000 * EPOCH + t) * (10**6 if k % 2 else 1000)
        blocks += [block(6, "5I", k % 2, ticks >> 32, ticks % 2**32, 34, s, data=headers(k))]
    return b"".join(blocks)
