"""Every way of writing one log gives the same jobs, or a message that names the key to set."""

import gzip
import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from logged import bursty, study_of

from queuewright import studies
from queuewright.models import InputError
from queuewright.studies.logs.formats import files

JOBS = bursty(120, 300)
JOBS["arrived"] = np.unique(np.round(JOBS["arrived"] * 1500 + np.arange(120)))
JOBS["handle_time"] = np.ceil(JOBS["handle_time"] * 4) + 0.5
MOMENTS = pd.Timestamp("2024-03-12 09:00") + pd.to_timedelta(JOBS["arrived"], "s")
CLEAN = JOBS.assign(arrived=MOMENTS)
TEXT = CLEAN.to_csv(index=False)
HEADER, *LINES = TEXT.splitlines()


def read(tmp_path, content, model=None, **log):
    path = tmp_path / "log"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    study = studies.load_study(study_of(path, model, log))
    return study.model.log.recording, study._reading()


def assert_same(recording):
    assert recording.arrival == pytest.approx((JOBS["arrived"] - JOBS["arrived"][0]).to_numpy(), abs=1e-6)
    assert recording.size == pytest.approx(JOBS["handle_time"].to_numpy(), abs=1e-9)
    assert [recording.names[k] for k in recording.label] == JOBS["tier"].tolist()


def dated(form):
    return CLEAN.assign(arrived=MOMENTS.dt.strftime(form)).to_csv(index=False)


def timed(form):
    return CLEAN.assign(handle_time=CLEAN["handle_time"].map(form)).to_csv(index=False)


def numbered(factor, start=1.7e9):
    return JOBS.assign(arrived=((JOBS["arrived"] + start).astype(int) * factor)).to_csv(index=False)


RECORDS = json.loads(CLEAN.astype({"arrived": str}).to_json(orient="records"))
SAME = {
    **{f"separator {mark!r}": CLEAN.to_csv(index=False, sep=mark) for mark in ";\t| "},
    **{encoding: TEXT.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32")},
    **{f"line end {end!r}": TEXT.replace("\n", end) for end in ("\r\n", "\r", "\n\n", ",\n", "\n,,\n")},
    "blanks in place of commas": TEXT.replace(",", "   "),
    "spaces after commas": TEXT.replace(",", " , "),
    "quoted": CLEAN.to_csv(index=False, quoting=1),
    "decimal commas": CLEAN.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": CLEAN.to_csv(index=False, decimal=","),
    "thousands": timed("{:,}".format),
    "thousands points": timed(lambda x: f"{x:,}".translate(str.maketrans(",.", ".,"))),
    "titles": f"Calls by tier,,\nExported,2024-04-01,\nRows,120\n\n{TEXT}",
    "separator line": f"sep=,\n{TEXT}",
    "commented header": f"# made up\n#{TEXT}",
    "two headers": f"Call,,Times\n{TEXT}",
    "units row": "\n".join([HEADER, ",,min", *timed(lambda x: x / 60).splitlines()[1:]]),
    "unit in the header": timed(lambda x: x * 1000).replace("handle_time", "Handle Time (ms)"),
    "header again": "\n".join([HEADER, *LINES[:50], HEADER, "# more", *LINES[50:]]),
    "total": TEXT + "Total,,12345\n",
    "capitals": TEXT.upper(),
    "unsorted": CLEAN.sample(frac=1, random_state=1).to_csv(index=False),
    "newest first": CLEAN[::-1].to_csv(index=False),
    "other columns": CLEAN.assign(note='a, "b"\nc')[["note", "handle_time", "tier", "arrived"]].to_csv(
        index=False
    ),
    "gzip": gzip.compress(TEXT.encode()),
    "json lines": "\n".join(map(json.dumps, RECORDS)),
    "json array": json.dumps(RECORDS, indent=1),
    "json on one line": json.dumps(RECORDS),
    **{
        form: dated(form)
        for form in (
            "%Y-%m-%dT%H:%M:%SZ",
            "%Y-%m-%dT%H:%M:%S.%f+05:30",
            "%Y-%m-%d %H:%M:%S,000",
            "%Y/%m/%d %H:%M:%S",
            "%d/%m/%Y %H:%M:%S",
            "%d/%m/%Y %H:%M:%S.%f",
            "%m/%d/%Y %I:%M:%S %p",
            "%-m/%-d/%y %-I:%M:%S %p",
            "%d.%m.%Y %H:%M:%S",
            "%d %b %Y %H:%M:%S",
            "%B %d, %Y %H:%M:%S",
            "%d-%b-%y %H:%M:%S",
            "[%d/%b/%Y:%H:%M:%S -0700]",
            "%a %b %d %H:%M:%S %Y",
            "%a, %d %b %Y %H:%M:%S GMT",
            "%b %d %H:%M:%S",
            "%Y年%m月%d日 %H:%M:%S",
            "%Y%m%d%H%M%S",
            "%H:%M:%S",
        )
    },
    **{f"epoch times {factor}": numbered(factor) for factor in (1, 10**3, 10**6, 10**9)},
    "h:mm:ss": timed(lambda x: f"{x // 3600:.0f}:{x // 60 % 60:02.0f}:{x % 60:04.1f}"),
    "m:ss.f": timed(lambda x: f"{x // 60:.0f}:{x % 60:04.1f}"),
    "with units": timed(lambda x: f"{x // 60:.0f}m {x % 60}s" if x > 600 else f"{1000 * x} ms"),
    "iso durations": timed(lambda x: f"PT{x // 60:.0f}M{x % 60}S"),
    "timedeltas": timed(lambda x: str(pd.Timedelta(seconds=x))),
}


@pytest.mark.parametrize("form", SAME)
def test_the_same_jobs_however_they_are_written(form, tmp_path):
    recording, reading = read(tmp_path, SAME[form])
    assert_same(recording)
    assert reading.rows == 120 + sum(reading.dropped.values())
    assert not reading.warnings or form == "utf-16-le"


@pytest.mark.parametrize(
    "form", ["titles", "other columns", "json lines", "%d/%m/%Y %H:%M:%S", "thousands points", "total"]
)
def test_blocks_do_not_change_the_result(form, tmp_path, monkeypatch):
    monkeypatch.setattr(files, "BLOCK", 700)
    assert_same(read(tmp_path, SAME[form])[0])


def test_workbooks_and_frames(tmp_path):
    path = tmp_path / "log.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"about": ["made up"]}).to_excel(book, sheet_name="notes")
        CLEAN.to_excel(book, sheet_name="calls", startrow=2, startcol=1, index=False)
    durations = CLEAN.assign(handle_time=pd.to_timedelta(CLEAN["handle_time"], "s"))
    zoned = CLEAN.assign(arrived=MOMENTS.dt.tz_localize("Asia/Tokyo"))
    for source in (path, CLEAN, durations, zoned, CLEAN.set_index("arrived")):
        assert_same(studies.load_study(study_of(source)).model.log.recording)
    with pytest.raises(InputError, match="log.sheet: there is no sheet 'cals'"):
        studies.evaluate(study_of(path, log={"sheet": "cals"}))


END = MOMENTS + pd.to_timedelta(JOBS["handle_time"], "s")


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        (CLEAN.to_csv(index=False, header=False), {"time": 1, "class": 2, "service": "$3 * 1"}),
        (
            "; Version: 2\n" + JOBS.to_string(index=False, header=False),
            {"time": 1, "class": "2", "service": 3},
        ),
        (TEXT, dict.fromkeys(("time", "class", "service"))),
        (CLEAN.to_csv(index=False, header=False), dict.fromkeys(("time", "class", "service"))),
        (
            JOBS.assign(arrived=JOBS["arrived"].diff().fillna(5)).to_csv(index=False),
            {"time": None, "gaps": "arrived"},
        ),
        (
            CLEAN.assign(d=MOMENTS.dt.strftime("%y%m%d"), arrived=MOMENTS.dt.time).to_csv(),
            {"time": ["d", "arrived"]},
        ),
        (CLEAN.assign(done=END).to_csv(), {"service": None, "start": "arrived", "end": "done"}),
        (
            CLEAN.assign(a=MOMENTS.dt.time, b=END.dt.time).to_csv(),
            {"service": None, "start": "a", "end": "b"},
        ),
        (CLEAN.assign(done=END).to_csv(), {"time": "done - handle_time", "service": "done - arrived"}),
        (
            JOBS.assign(msec=1.7e9 + JOBS["arrived"] + JOBS["handle_time"]).to_csv(),
            {"time": "msec - handle_time"},
        ),
        (
            CLEAN.assign(**{"Talk Time": JOBS["handle_time"] - 1, "Wrap (n)": 2}).to_csv(),
            {"service": "talk time + 500 ms * `Wrap (n)`"},
        ),
        (dated("%j %Y %H.%M.%S"), {"time_format": "%j %Y %H.%M.%S"}),
        (
            "\n".join(json.dumps({"call": each}) for each in RECORDS),
            {"time": "call.arrived", "class": "call.tier", "service": "call.handle_time"},
        ),
    ],
    ids=range(13),
)
def test_columns_by_number_by_guess_in_pairs_and_by_arithmetic(content, keys, tmp_path):
    recording, reading = read(tmp_path, content, **keys)
    assert_same(recording)
    assert sum("Guessed" in note for note in reading.notes) == 3 * (not any(keys.values()))


def small(times, sizes=(1, 2, 3), separator=";"):
    rows = [("arrived", "tier", "handle_time"), *zip(times, ("gold", "basic", "gold"), sizes, strict=True)]
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


@pytest.mark.parametrize(
    ("content", "key", "readings"),
    [
        (
            small(["01/02/2024 9:00", "02/02/2024 9:00", "02/02/2024 10:00"]),
            "time_format",
            {"%d/%m/%Y": 90000, "%m/%d/%Y %H:%M": 2682000},
        ),
        (small([0, "1,234", "2,345"]), "decimal", {",": 2.345, ".": 2345}),
        (small([45352.5, 45352.75, 45353]), "unit", {"s": 0.5, "d": 43200}),
        (small(["16:00:00", "17:00:00", "09:00:00"]), "time", {}),
        (
            small(["2024-10-27 02:58", "2024-10-27 02:03", "2024-10-27 03:00"]),
            "timezone",
            {"Europe/Berlin": 3720, "UTC": 3420},
        ),
    ],
)
def test_two_readings_are_refused_until_a_key_chooses(content, key, readings, tmp_path):
    with pytest.raises(InputError) as caught:
        read(tmp_path, content)
    assert caught.value.key == ("log", key)
    for value, span in readings.items():
        assert read(tmp_path, content, {"time_unit": "s"}, **{key: value})[1].span == pytest.approx(span)


def test_minutes_and_seconds_need_their_unit(tmp_path):
    content = small([0, 1, 2], ["3:25", "0:10", "12:00"])
    with pytest.raises(InputError, match="log.unit: .*'3:25'"):
        read(tmp_path, content)
    for unit, first in (("s", 205), ("min", 12300)):
        assert read(tmp_path, content, unit={"service": unit})[0].size[0] == first


def test_changes_of_the_clocks(tmp_path):
    for day in ("2024-03-31", "2024-10-27"):
        true = pd.date_range(day, periods=300, freq="61s", tz="Europe/Berlin")
        frame = bursty(300, 1).assign(arrived=true)
        assert read(tmp_path, frame.to_csv())[1].span == 299 * 61
        naive = frame.assign(arrived=true.tz_localize(None)).to_csv()
        assert np.diff(read(tmp_path, naive, timezone="Europe/Berlin")[0].arrival) == pytest.approx(61)
        if day.endswith("31"):
            assert "daylight saving" in read(tmp_path, naive)[1].warnings[0]


def test_dirty_rows_are_counted_by_cause(tmp_path):
    bad = [
        "soon,gold,5",
        "1970-01-01 00:00:00,gold,5",
        "2024-03-12 09:00:00,,5",
        "2024-03-12 09:00:00,gold,0",
    ]
    bad += ["2024-03-12 09:00:00,gold,-1", "2024-03-12 09:00:00,gold,ca. 5", "2024-03-12 09:00:00,gold,12,5"]
    recording, reading = read(tmp_path, "\n".join([HEADER, *LINES[:60], *bad, *LINES[60:]]))
    assert_same(recording)
    assert reading.rows == 127 and reading.warnings[0].startswith("7 of the log's 127 rows were dropped")
    assert reading.dropped == {
        "time is missing or unreadable, such as 'soon'": 2,
        "service is 0 or negative": 2,
        "class is empty": 1,
        "service is missing or unreadable, such as 'ca. 5'": 1,
        "more cells than the table has columns": 1,
    }


def test_filters_keep_rows_and_their_closed_time_leaves_the_rates(tmp_path):
    frame = bursty(7 * 24 * 6, 1).assign(
        arrived=pd.date_range("2024-03-04", periods=7 * 24 * 6, freq="10min")
    )
    keys = {"hours": "9am-17:00", "days": ["Mon-Tue", "friday"], "keep": {"Tier": ["GOLD", "basic"]}}
    reading = read(tmp_path, frame.to_csv(), **keys)[1]
    assert sum(reading.jobs.values()) == 3 * 8 * 6 and not reading.warnings
    assert reading.open_time == pytest.approx(3 * 8 * 3600)
    assert reading.dropped == {"outside log.hours": 7 * 16 * 6, "outside log.days": 4 * 8 * 6}


def test_a_coarse_clock_is_spread_whatever_the_order_of_the_rows(tmp_path):
    fine = bursty(20_000, 2)
    coarse = fine.assign(arrived=fine["arrived"] // 60 * 60)
    found, shuffled, batches = (
        studies.evaluate(study_of(frame, {"servers": 5}, keys))
        for frame, keys in ((coarse, {}), (coarse.sample(frac=1, random_state=1), {}), (coarse, {"tick": 0}))
    )
    true = studies.evaluate(study_of(fine, {"servers": 5})).metrics["wait"]["basic"]
    assert found.metrics == shuffled.metrics and "tick of 60 s is longer" in found.warnings[0]
    assert found.metrics["wait"]["basic"] == pytest.approx(true, rel=0.3)
    assert batches.metrics["wait"]["basic"] > 50 * true


def test_counts_by_interval_arrive_within_their_own_interval(tmp_path):
    rows = [
        f"3/{day}/2024,{hour}:{half}0,{10 * hour + day},{half},0:03:00,:30"
        for day in (14, 15)
        for hour in (9, 10)
        for half in (0, 3)
    ]
    content = "Date,StartTime,ACD Calls,Aban Calls,Avg ACD Time,Avg ACW Time\n" + "\n".join(rows)
    recording, reading = read(
        tmp_path, content, {"classes": ["calls"]}, **dict.fromkeys(("time", "class", "service"))
    )
    since_nine = recording.arrival + (pd.Timestamp(reading.first) - pd.Timestamp("2024-03-14 09:00")).seconds
    counts = np.unique((since_nine + 0.5) // 1800, return_counts=True)[1]
    assert counts == pytest.approx([104, 107, 114, 117, 105, 108, 115, 118], abs=1) and counts.sum() == 888
    assert recording.size.mean() == pytest.approx(210, rel=0.1) and reading.open_time == pytest.approx(
        4 * 3600, rel=0.02
    )


def bomb():
    return (
        gzip.compress(TEXT.encode())
        + gzip.compress(LINES[0].encode().ljust(999).join([b"\n"] * 10_000)) * 2000
    )


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        ("", {}, "log.file: log is empty"),
        (HEADER, {}, "log.file: log has no rows"),
        (TEXT, {"service": "handle_tim"}, "log.service: there is no column 'handle_tim'.*handle_time"),
        (TEXT, {"service": "handle_time * __import__('os')"}, "log.service: there is no column"),
        (TEXT, {"service": "tier"}, "log.service: most rows .* such as 'gold'|'basic'"),
        (TEXT, {"time": 7}, "log.time: there is no column 7"),
        (TEXT, {"keep": {"tier": "gld"}}, "log.keep: no row has 'gld'"),
        (TEXT, {"days": "Sun"}, "no row of log is left"),
        (TEXT, {"hours": "nine to five"}, "log.hours: must be two clock times"),
        (TEXT, {"growth": 10}, 'log.growth: .*"10%"'),
        (TEXT, {"waited": "handle_time"}, "log.gave_up: is required"),
        (TEXT, {"servce": "a"}, "log.servce: is not a known key"),
        (
            CLEAN.assign(created=MOMENTS).to_csv(),
            {"time": None},
            "log.time: is required.*several columns fit",
        ),
        (TEXT.replace(",gold", ',"gold', 1), {}, "quote that is never closed"),
        (gzip.compress(TEXT.encode())[:-30], {}, "damaged or unfinished gzip"),
        (b"PK\x03\x04 not really", {}, "no readable xlsx"),
        (bytes(range(256)) * 50, {}, "log"),
        (bomb, {}, "past the limit of 4,000,000,000 unpacked bytes"),
    ],
    ids=range(18),
)
def test_bad_logs_and_keys_are_refused_with_the_cause(content, keys, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content() if callable(content) else content, **keys)


def test_a_workbook_that_unpacks_too_far_is_refused_unopened(tmp_path, monkeypatch):
    monkeypatch.setattr("queuewright.studies.logs.formats.workbooks.MAX_UNPACKED", 1000)
    with zipfile.ZipFile(tmp_path / "log.xlsx", "w", zipfile.ZIP_DEFLATED) as book:
        book.writestr("xl/worksheets/sheet1.xml", " " * 2000)
    with pytest.raises(InputError, match="unpacked bytes"):
        studies.evaluate(study_of(tmp_path / "log.xlsx"))


def test_a_long_read_shows_its_progress(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "BLOCK", 100_000)
    bursty(20_000, 1).to_csv(tmp_path / "log.csv")
    calls = []
    studies.evaluate(study_of(tmp_path / "log.csv"), progress=lambda *call: calls.append(call))
    assert (
        len(calls) > 5
        and calls == sorted(calls)
        and {call[::2] for call in calls} == {("Reading the log", 100)}
    )
