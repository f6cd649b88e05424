"""Real faults of the disk and the process."""

import json
import os
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import history_rig
import numpy as np
import pytest
from core_loops import single_loop
from history_rig import Feed, blank_records
from waiting import until

from loopwright.api.history import open_history
from loopwright.core.errors import InputError
from loopwright.runtime.history.layout import Rows, values_of
from loopwright.runtime.history.writer import HistoryWriter

resource = pytest.importorskip("resource")

PROJECT = single_loop(period="1ms", performance={"shadow": False})

RECORDING = """
import json, sys, time
from pathlib import Path
from core_loops import single_loop
from history_rig import Feed, blank_records

project = single_loop(period="1ms", performance={"shadow": False})
feed = Feed(project, None, Path(sys.argv[1]))
for first in range(0, 10**7, 200):
    records = blank_records(project, 200, first)
    records["reading"][:, 0] = records["scan"] / 7
    feed.recorder.add(records)
    status = feed.recorder.status()
    print(json.dumps([status.written, status.lost, feed.active]), flush=True)
    time.sleep(0.02)
"""


@pytest.fixture
def recording(tmp_path):
    """A program that records for ever, and a function that gives its next report."""
    environment = {**os.environ, "PYTHONPATH": str(Path(history_rig.__file__).parent)}
    arguments = [sys.executable, "-c", RECORDING, tmp_path]
    with subprocess.Popen(arguments, env=environment, stdout=subprocess.PIPE) as process:
        yield process, lambda: json.loads(process.stdout.readline())
        process.kill()


def assert_whole(folder, at_least):
    with open_history(folder) as history:
        assert history.query("PRAGMA integrity_check") == [("ok",)]
        values = history.read().columns["y"]
        assert history.trend(["y"], points=1).high["y"][0] == values[-1]
    assert len(values) >= at_least
    assert values.tolist() == (np.arange(len(values)) / 7).tolist()


def test_a_file_size_limit_raises_the_alarm_logging_resumes_and_a_kill_leaves_it_whole(
    tmp_path, recording
):
    process, report = recording
    until(lambda: report()[0] > 0)
    _, hard = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (20_000, hard))
    until(lambda: report()[2] == ["history.lost"])
    stuck = [report()[0] for _ in range(40)]
    assert stuck[0] == stuck[-1]
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (hard, hard))
    until(lambda: report()[2] == [])
    written, lost, _ = report()
    process.kill()
    process.wait()
    assert written > stuck[0] + 40 * 200 and lost == 0
    assert_whole(tmp_path, written)
    with open_history(tmp_path) as history:
        assert [event.name for event in history.events(kind="alarm")] == ["history.lost"]


def rows(first, count=100):
    records = blank_records(PROJECT, count, first)
    time = records["time"]
    return Rows(records["scan"], time, 1e9 + time, records["elapsed"], values_of(records, []))


def test_beyond_its_backlog_the_writer_drops_the_oldest_and_the_file_says_so(tmp_path):
    (tmp_path / "data").write_text("A file is in the way of the folder.")
    writer = HistoryWriter(tmp_path / "data" / "history.sqlite", PROJECT, backlog=50_000)
    for first in range(0, 2000, 100):
        writer.put(rows(first))
    until(lambda: writer.status().fault)
    (tmp_path / "data").unlink()
    writer.close()
    status = writer.status()
    assert status.dropped > 1000 and status.written + status.dropped == 2000
    with open_history(tmp_path / "data") as history:
        assert history.runs()[0].lost == status.dropped
        assert history.read().time[-1] == pytest.approx(1.999)


def test_what_was_never_written_counts_as_lost(tmp_path):
    (tmp_path / "history.sqlite").mkdir()
    with Feed(PROJECT, None, tmp_path) as feed:
        feed.recorder.add(blank_records(PROJECT, 30))
    assert feed.recorder.status().lost == 30


def scribble(path):
    data = bytearray(path.read_bytes())
    data[4096:] = np.random.default_rng(0).bytes(len(data) - 4096)
    path.write_bytes(data)


def later_format(path):
    with closing(sqlite3.connect(path)) as db:
        db.execute("PRAGMA user_version = 99")


def foreign(path):
    path.unlink()
    with closing(sqlite3.connect(path)) as db:
        db.execute("CREATE TABLE recipes (name)")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (scribble, "damaged"),
        (lambda path: path.write_text("not a database at all" * 20), "damaged"),
        (later_format, "format 99 is from a later"),
        (foreign, "not a Loopwright history"),
    ],
)
def test_an_unusable_file_is_kept_as_it_is_and_a_new_one_begun(tmp_path, spoil, message):
    with Feed(PROJECT, None, tmp_path) as feed:
        feed.recorder.add(blank_records(PROJECT, 500))
    spoil(tmp_path / "history.sqlite")
    before = (tmp_path / "history.sqlite").read_bytes()
    with pytest.raises(InputError, match=message), open_history(tmp_path) as history:
        history.read()

    feed = Feed(PROJECT, None, tmp_path)
    feed.recorder.add(blank_records(PROJECT, 20))
    until(lambda: feed.recorder.add(blank_records(PROJECT, 0)) or feed.active)
    (aside,) = tmp_path.glob("history.unreadable-*.sqlite")
    assert aside.read_bytes() == before
    assert aside.name in feed.events("history")[0].text
    with open_history(tmp_path) as history:
        assert len(history.read().time) == 20


def test_a_file_that_is_moved_away_to_make_room_stays_whole_and_another_is_begun(tmp_path):
    writer = HistoryWriter(tmp_path / "history.sqlite", PROJECT)
    writer.put(rows(0))
    until(lambda: writer.status().written)
    (tmp_path / "history.sqlite").rename(tmp_path / "old.sqlite")
    writer.put(rows(100))
    writer.close()
    for name, first in (("old.sqlite", 0), ("history.sqlite", 100)):
        with open_history(tmp_path / name) as history:
            assert history.read().time == pytest.approx((first + np.arange(100)) / 1000)
