"""Captures and their exports give each packet's time and bytes, and a link turns those into service times."""

import gzip
import io

import dpkt
import numpy as np
import pytest
from command import run
from tool_logs import ARRIVALS, COUNT, PACKETS, TICKS, lines, pcap, pcapng

from queuewright import studies
from queuewright.models import InputError

TIMES = (np.array(ARRIVALS) - ARRIVALS[0]) / 1000
FILES = {
    **{name: text.encode() for name, text in PACKETS.items()},
    "pcap": pcap(),
    "pcap, big-endian, in nanoseconds": pcap(">", nanoseconds=True),
    "pcapng": pcapng(),
    "pcapng, big-endian, gzipped": gzip.compress(pcapng(">")),
}


def plain_waits(bit_rate, room=COUNT, overhead=0):
    """The wait of each packet that finds room, in order of arrival."""
    leaving, waits = [], []
    for time, size in zip(TIMES, TICKS, strict=True):
        if sum(each > time for each in leaving) <= room:
            waits.append(max([time, *leaving]) - time)
            leaving.append(time + waits[-1] + 8 * (size + overhead) / bit_rate)
    return waits


def on_link(tmp_path, content, model=None, log=None, **tables):
    (tmp_path / "log").write_bytes(content)
    link = {"kind": "multiserver", "link_rate": "200 kbit/s"} | (model or {})
    return {"model": link, "log": {"file": tmp_path / "log"} | (log or {})} | tables


@pytest.mark.parametrize("name", FILES)
def test_each_packet_has_its_time_and_its_length_on_the_wire(name, drafted, tmp_path):
    read = drafted(FILES[name])
    recording = read.log.recording
    assert name.startswith(read.reading.layout.removesuffix("ng")) and not read.reading.dropped
    assert recording.in_bytes and recording.size.tolist() == TICKS
    assert recording.arrival == pytest.approx(TIMES, abs=1e-10)
    found = studies.evaluate(on_link(tmp_path, FILES[name], {"time_unit": "ms"}))
    assert found.metrics["wait"]["jobs"] == pytest.approx(1000 * np.mean(plain_waits(2e5)))


def test_a_capture_has_columns_for_classes_and_filters(drafted):
    assert drafted(pcap()).reading.jobs == {"0": 16, "46": 8}
    reading = drafted(
        pcapng(), keep={"interface": 1, "protocol": "udp", "source": "10.0.0.1"}, class_=""
    ).reading
    assert reading.jobs == {"jobs": 12} and reading.first == "2025-05-13 10:00:00"


def test_ip_headers_are_found_where_dpkt_puts_them(drafted):
    ip = dpkt.ip.IP(tos=10 << 2, p=6, src=bytes([10, 0, 0, 1]), dst=bytes(4))
    ip6 = dpkt.ip6.IP6(nxt=17, src=bytes(15) + b"\1", dst=bytes(16))
    ip6.fc = 46 << 2
    tagged = bytes(12) + b"\x81\x00\x00\x07\x08\x00" + bytes(ip)
    frames = [
        tagged,
        bytes(dpkt.ethernet.Ethernet(type=0x86DD, data=ip6)),
        bytes(12) + b"\x08\x06" + bytes(28),
    ]
    data = io.BytesIO()
    dpkt.pcap.Writer(data).writepkts((1.7e9 + k, frame) for k, frame in enumerate(frames))
    for column, names in (("dscp", "10 46"), ("protocol", "TCP UDP"), ("source", "10.0.0.1 ::1")):
        assert set(drafted(data.getvalue(), class_=column).reading.jobs) == {*names.split(), "other"}


@pytest.mark.parametrize("content", [pcap(), pcapng()], ids=["pcap", "pcapng"])
def test_a_capture_that_is_cut_off_or_damaged(content, drafted):
    assert drafted(content[:-9]).reading.dropped == {"a packet that the end of the file cuts off": 1}
    with pytest.raises(InputError, match="damaged pcap or pcapng capture.*tshark -r"):
        drafted(content[:28] + b"\xff" * 200)
    generator = np.random.default_rng(1)
    for _ in range(20):  # any other damage gives a reading or a refusal, and no other error
        damaged = np.frombuffer(content, np.uint8).copy()
        damaged[generator.integers(4, 300, 6)] = generator.integers(0, 256, 6)
        try:
            assert drafted(damaged.tobytes()).reading.rows <= COUNT
        except InputError as error:
            assert error.key[0] == "log"


def test_times_between_packets_are_never_taken_for_their_arrivals(drafted):
    with pytest.raises(InputError, match="log.time: .*-e frame.time_relative"):
        drafted(lines(lambda k, t, w, s: f"0.0{w:02},{s}", "frame.time_delta,frame.len\n"))
    with pytest.raises(InputError, match="log.time: .*Seconds Since First"):
        drafted(lines(lambda k, t, w, s: f"{k},0.0{w:02},UDP,{s}", "No.,Time,Protocol,Length\n"))


def test_the_sizes_follow_a_swept_or_searched_link_rate(tmp_path):
    rates = [1.5e5, 3e5, 6e5]
    sweep = {"vary": {"link_rate": rates}, "metrics": ["wait"]}
    points = studies.sweep(on_link(tmp_path, pcap(), log={"size": "length + 24"}, sweep=sweep)).points
    expected = [np.mean(plain_waits(rate, overhead=24)) for rate in rates]
    assert [each.metrics["wait"]["jobs"] for each in points] == pytest.approx(expected)
    search = {"minimize": "link_rate", "subject_to": f"wait <= {np.mean(plain_waits(3e5))} s"}
    search["vary"] = {"link_rate": {"min": 1e5, "max": 1e6}}
    study = on_link(tmp_path, pcap(), log={"growth": 0, "resamples": 0}, search=search)
    del study["model"]["link_rate"]
    assert studies.optimize(study).best.objectives[0] == pytest.approx(3e5, rel=0.01)


def test_other_sizes_make_another_log(drafted):
    assert drafted(pcap()).reading.digest != drafted(pcap(), size="length + 24").reading.digest


def test_a_table_of_ones_own_on_a_jump_link(tmp_path):
    text = lines(lambda k, t, w, s: f"{t / 1000},data,{s}", "time,class,bytes\n").encode()
    model = {"kind": "jump", "buffers": [5, 3], "classes": ["voice", "data"]}
    found = studies.evaluate(on_link(tmp_path, text, model))
    assert 0 < found.metrics["loss"]["data"] == pytest.approx(1 - len(plain_waits(2e5, room=2)) / COUNT)


@pytest.mark.parametrize(
    ("model", "log", "message"),
    [
        ({"link_rate": None}, {}, "needs link_rate in"),
        ({"kind": "fbps", "link_rate": None}, {}, "model.kind: must be jump or multiserver"),
        ({}, {"service": "length / 1000"}, "link_rate: has no effect"),
        ({}, {"service": "length", "size": "length"}, "log.size: cannot stand beside service"),
    ],
)
def test_sizes_and_a_link_go_together(model, log, message, tmp_path):
    with pytest.raises(InputError, match=message):
        studies.evaluate(on_link(tmp_path, pcap(), model, log))


@pytest.mark.slow
def test_fit_asks_for_the_rate_and_then_sizes_the_buffer(tmp_path):
    path = tmp_path / "log"
    path.write_bytes(pcapng())
    refusal = run("fit", path)
    assert refusal.exit_code == 2 and "24 packets" in refusal.stderr and "--set 'link_rate=" in refusal.stderr
    drafted = run(
        "fit", path, "--set", "link_rate=200 kbit/s", "--set", "class=", "--out", tmp_path / "about"
    )
    assert f"The mean packet has {np.mean(TICKS):.4g} B" in drafted.stderr
    least = next(room for room in range(COUNT) if len(plain_waits(2e5, room)) == COUNT)
    assert studies.load_study(drafted.stdout).model.waiting_room == least > 1
    assert studies.optimize(drafted.stdout).best.objectives[0] >= least
    fit = studies.fit(tmp_path / "about/study.toml")
    assert fit.model.link_rate == 2e5 and studies.load_study(fit.model_text).model == fit.model
    assert "link_rate" in studies.fit(path, service="length * 8 / 1e6").warnings[0]
    assert "Check link_rate" in studies.fit(path, link_rate=100).warnings[0]
