import sqlite3
from contextlib import closing

import numpy as np
import pytest
from core_loops import single_loop
from history_rig import EPOCH, Feed, blank_records
from hypothesis import given, settings
from hypothesis import strategies as st
from waiting import until

from loopwright.api.history import open_history
from loopwright.api.projects import make_project
from loopwright.core.errors import InputError
from loopwright.runtime.history.reader import History


def project_of(pvs=("y",), mvs=("u",), **tables):
    signals = {"pv": {name: {} for name in pvs}, "mv": {name: {} for name in mvs}}
    return make_project({"time_unit": "s", "period": "10ms", **signals, **tables})


def noisy(project, count, first=0):
    records, random = blank_records(project, count, first), np.random.default_rng(first)
    for field in ("reading", "setpoint", "value"):
        records[field] = random.normal(size=records[field].shape)
    return records


def record(project, folder, records, batch=5000, **options):
    with Feed(project, None, folder, **options) as feed:
        for start in range(0, len(records), batch):
            feed.recorder.add(records[start : start + batch])
    assert feed.recorder.status().fault == ""
    return feed.recorder.status()


def sql(path, query):
    with closing(sqlite3.connect(path)) as db:
        return db.execute(query).fetchall()


def test_plain_sql_finds_every_scan_by_its_signals_names(tmp_path):
    project = project_of(['T "in"', "run"], ['t "IN"', "x'); DROP TABLE runs; --"])
    records = noisy(project, 3)
    records["good"][1, 0] = False
    path = record(project, tmp_path, records).path
    reading = records["reading"][:, 0].tolist()
    assert sql(path, 'SELECT time, "T ""in""", run_ FROM scans') == list(
        zip([0, 0.01, 0.02], [reading[0], None, reading[2]], records["reading"][:, 1], strict=True)
    )
    with History(path) as history:
        columns = history.read().columns
    assert [columns[mv].tolist() for mv in project.mv] == records["value"].T.tolist()


def test_a_project_wider_than_a_table_reads_back_whole(tmp_path):
    project = project_of([f"y{k}" for k in range(700)], [f"u{k}" for k in range(700)])
    records = noisy(project, 70)
    with History(record(project, tmp_path, records).path) as history:
        columns = history.read(["u699", "y0", "y350.sp"]).columns
        trend = history.trend(["u699", "y0"], points=2)
    assert columns["u699"].tolist() == records["value"][:, 699].tolist()
    assert columns["y350.sp"].tolist() == records["setpoint"][:, 350].tolist()
    assert trend.high["u699"].max() == records["value"][:, 699].max()
    assert trend.low["y0"].min() == records["reading"][:, 0].min()


def test_runs_with_different_signals_share_one_time_line(tmp_path):
    old, new = project_of(["y", "gone"]), project_of(["added", "y"], period="1s")
    first, second = noisy(old, 101), noisy(new, 3)
    record(old, tmp_path, first)
    record(new, tmp_path, second, started=EPOCH + 3600)
    with open_history(tmp_path) as history:
        series, trend = history.read(), history.trend(["y", "gone"], points=4000)
    assert series.time[-3:] == pytest.approx([3600, 3601, 3602], abs=1e-3)
    assert series.columns["y"].tolist() == [*first["reading"][:, 0], *second["reading"][:, 1]]
    assert series.columns["gone"][:101].tolist() == first["reading"][:, 1].tolist()
    assert np.isnan(series.columns["gone"][101:]).all()
    assert np.isnan(trend.low["y"]).tolist() == [False, False, True, False, False, False]
    assert trend.utc[-1] == pytest.approx(EPOCH + 3602, abs=1e-3)


def test_simulated_runs_are_apart_and_the_latest_kind_is_the_default(tmp_path):
    project = project_of()
    record(project, tmp_path, noisy(project, 2))
    with pytest.raises(InputError, match="no simulated history"):
        open_history(tmp_path, sim=True)
    record(project, tmp_path, noisy(project, 5), simulated=True)
    for sim, count in ((False, 2), (None, 5), (True, 5)):
        with open_history(tmp_path, sim=sim) as history:
            assert len(history.read().time) == count


@pytest.mark.parametrize("step", [-7200, 1e9])
def test_history_stays_in_order_and_whole_when_the_wall_clock_steps(tmp_path, step):
    project = project_of(history={"max_age": "1h"})
    with Feed(project, None, tmp_path) as feed:
        feed.recorder.add(noisy(project, 100))
        feed.started += step
        feed.recorder.add(noisy(project, 100, 100))
    record(project, tmp_path, noisy(project, 100), started=EPOCH + min(step + 2, -9000))
    with open_history(tmp_path) as history:
        series = history.read()
        assert np.diff(series.time) == pytest.approx(0.01)
        assert len(series.time) == 300
        assert series.utc[150] == pytest.approx(EPOCH + step + 1.5, abs=0.02)
        assert history.utc_at(series.time) == pytest.approx(series.utc, abs=0.05)
        assert [e.text for e in history.events(kind="clock")] == [
            f"The wall clock stepped by {step:+.1f} s."
        ]


def test_lost_records_are_counted_logged_and_alarmed(tmp_path):
    project = project_of()
    feed = Feed(project, None, tmp_path)
    feed.recorder.add(noisy(project, 10, 2))
    feed.recorder.add(noisy(project, 10, 1012))
    assert feed.active == ["history.lost"]
    assert feed.recorder.status().lost == 1002
    assert [event.text for event in feed.events("lost")] == [
        "2 records before scan 2 were lost.",
        "1,000 records before scan 1,012 were lost.",
    ]
    assert sql(tmp_path / "history.sqlite", "SELECT scans, lost FROM runs") == [(1022, 1002)]


def test_it_is_readable_while_running_and_an_idle_reader_blocks_nothing(tmp_path):
    project = project_of()
    with Feed(project, None, tmp_path) as feed:
        feed.recorder.add(noisy(project, 10))
        until(lambda: feed.recorder.status().written == 10)
        with closing(sqlite3.connect(tmp_path / "history.sqlite")) as other:
            other.execute("BEGIN")
            assert other.execute("SELECT count(*) FROM scans").fetchone() == (10,)
            feed.recorder.add(noisy(project, 10, 10))
            until(lambda: feed.recorder.status().written == 20)
            with open_history(tmp_path) as history:
                assert len(history.read().time) == 20


def test_the_size_limit_drops_the_oldest_runs_and_records_but_not_the_log(tmp_path):
    large = project_of(["old"], history={"max_size": "50MB"})
    record(large, tmp_path, noisy(large, 60_000))
    project = project_of(history={"max_size": "1MB"})
    records = noisy(project, 40_000)
    path = record(project, tmp_path, records, batch=500, started=EPOCH + 1000).path
    assert 500_000 < sum(file.stat().st_size for file in tmp_path.iterdir()) <= 1_000_000
    with History(path) as history:
        kept = history.read().columns["y"]
        assert kept.tolist() == records["reading"][-len(kept) :, 0].tolist()
        assert history.trend(["y"], points=3).high["y"].max() == kept.max()
        assert [run.run for run in history.runs()] == [2]
        assert {event.run for event in history.events()} == {1, 2}


def test_the_age_limit_drops_records_events_and_tables_that_are_no_longer_used(tmp_path):
    old, project = project_of(["old"]), project_of(history={"max_age": "10s"})
    record(old, tmp_path, noisy(old, 100))
    path = record(project, tmp_path, noisy(project, 3001), batch=700, started=EPOCH + 5).path
    assert sql(path, "SELECT min(time), max(time) FROM scans") == [(20, 30)]
    assert sql(path, "SELECT run FROM runs UNION ALL SELECT run FROM events") == [(2,)]
    assert sql(path, "SELECT name FROM sqlite_master WHERE name GLOB 'scans_*'") == [("scans_2",)]


@pytest.mark.parametrize("size", ["lots", 1000, "10kB", "-5MB", "5 MBit"])
def test_a_size_needs_a_unit_and_some_room(size):
    with pytest.raises(InputError, match=r"history\.max_size"):
        single_loop(history={"max_size": size})


def test_sizes_are_decimal_or_binary():
    sizes = [single_loop(history={"max_size": x}).history.max_size for x in ("1.5 gb", "2MiB")]
    assert sizes == [1_500_000_000, 2 * 1024 * 1024]


def test_events_page_in_both_directions_without_missing_any(tmp_path):
    feed = Feed(project_of(), None, tmp_path)
    for k in range(25):
        feed.recorder.note("note", str(k), who="caf\udce9")
    with feed.history() as history:
        newest = history.events(10, kind="note")
        older = history.events(100, before=newest[-1].id, kind="note")
        assert [int(e.text) for e in newest + older] == list(reversed(range(25)))
        assert [e.text for e in history.events(2, after=older[3].id)] == ["13", "12"]


@pytest.fixture(scope="module")
def long_history(tmp_path_factory):
    project, folder = project_of(), tmp_path_factory.mktemp("long")
    for k, count in enumerate((70_000, 5000)):
        records = noisy(project, count)
        records["good"][1000:1500] = False
        kept = np.delete(records, slice(3000, 3100))
        record(project, folder, kept, batch=3333, started=EPOCH + 800 * k)
    with open_history(folder) as history:
        yield history, history.read(["y"])


@settings(max_examples=100)
@given(st.floats(-10, 860), st.floats(0, 900), st.sampled_from([1, 2, 20, 300, 1000]))
def test_a_trend_keeps_every_extreme_near_its_time(long_history, start, length, points):
    history, series = long_history
    start, end = round(start, 2) + 0.003, round(start + length, 2) + 0.007
    inside = (start <= series.time) & (series.time <= end) & ~np.isnan(series.columns["y"])
    time, values = series.time[inside], series.columns["y"][inside]
    trend = history.trend(["y"], start, end, points)
    shown = ~np.isnan(trend.low["y"])
    at, low, high = trend.time[shown], trend.low["y"][shown], trend.high["y"][shown]
    assert len(at) <= points and np.isin([low, high], values).all()
    covered = np.zeros(len(values), bool)
    reach = 1.5 * (end - start) / points
    for middle, lowest, highest in zip(at, low, high, strict=True):
        near = slice(*np.searchsorted(time, [middle - reach, middle + reach]))
        covered[near] |= (lowest <= values[near]) & (values[near] <= highest)
    assert covered.all()


def test_a_long_trend_comes_from_the_summaries_alone(tmp_path):
    project = project_of()
    records = noisy(project, 5000)
    path = record(project, tmp_path, records).path
    with closing(sqlite3.connect(path)) as db, db:
        db.execute("DELETE FROM scans_1")
    with History(path) as history:
        assert history.trend(["u"], points=100).high["u"].max() == records["value"].max()


def test_a_long_event_is_kept_whole_in_several_rows(tmp_path):
    feed, text = Feed(project_of(), None, tmp_path), ", ".join(f"u{k} = 1" for k in range(1000))
    feed.recorder.note("note", text)
    parts = [event.text for event in feed.events("note")]
    assert " ".join(parts) == text and len(parts) > 1
