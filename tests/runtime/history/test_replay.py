import sqlite3
from contextlib import closing

import numpy as np
import pytest
from core_loops import pid, single_loop
from history_rig import LINK, READBACK, Rig, laws, wood_berry

from loopwright.api.history import replay
from loopwright.core.errors import InputError

PI = pid({"u": {"y": {"kp": 1.5, "ki": 0.15}}})


def eventful_project():
    return single_loop(
        pv={"filter": 0.7, "range": [-50, 50], "setpoint_rate": 0.5},
        mv={"limits": [-2, 2], "safe": 0, "rate": 1, "track": "level", "readback": READBACK},
        monitor={"level": {"nominal": 0.25}},
        interlock=[{"when": "level", "below": -5, "trips": ["u"]}],
        link=LINK,
        runtime={"fail_after": "1.7s", "resume": "auto"},
    )


def change(path, sql):
    with closing(sqlite3.connect(path)) as db, db:
        db.execute(sql)


@pytest.mark.parametrize("law", range(3))
def test_an_eventful_run_replays_bit_for_bit_under_every_law(tmp_path, law):
    project = eventful_project()
    settings = laws(project)
    with Rig(project, settings[law], tmp_path, at_rest=False, noise=0.02) as rig:
        rig.run(3)
        rig.run(3, given={"found": 0.4})
        rig.ask(mode={"u": "auto"}, setpoint={"y": 3.0})
        rig.run(40, given={"readback": 0.3})
        rig.miss(3)
        rig.run(2, y=np.nan)
        rig.miss(2)
        rig.run(4, y=99.0)
        rig.run(20)
        rig.run(6, given={"reachable": False})
        rig.run(20)
        rig.retune(settings[law - 1])
        rig.run(30)
        rig.run(2, level=-9.0)
        rig.run(2)
        rig.ask(reset=["level"], mode={"u": "track"})
        rig.run(10)
        rig.ask(mode={"u": "manual"}, output={"u": -0.0})
        rig.run(10)
        rig.ask(mode={"u": "auto"})
        rig.run(30)
    assert set(rig.records["mode"].ravel()) == {0, 1, 2, 3}
    result = replay(project, data=tmp_path)
    assert (result.identical, result.scans, result.commands) == (True, rig.scan, 4)
    assert (result.skipped, result.refused) == (0, ())


@pytest.mark.parametrize("column", ["top", "steam"])
def test_one_changed_bit_is_found_where_it_is(tmp_path, column):
    project, settings = wood_berry()
    with Rig(project, settings, tmp_path, noise=0.01) as rig:
        rig.run(100)
    factor = 1 + (2**-52 if column == "steam" else 1e-12)
    update = f"UPDATE scans_1 SET {column} = {column} * {factor!r} WHERE scan = 42"
    change(tmp_path / "history.sqlite", update)
    result = replay(project, data=tmp_path)
    first = result.first_difference
    assert not result.identical
    assert (first.scan, first.time) == (42, pytest.approx(4.2))
    assert first.mv == {"top": "reflux", "steam": "steam"}[column]


def test_other_settings_give_the_mvs_that_they_would_have_asked_for(tmp_path):
    project = single_loop(pv={"setpoint": 1})
    with Rig(project, PI, tmp_path) as rig:
        rig.run(20)
        rig.checkpoint()
        rig.run(20)
    assert replay(project, PI, data=tmp_path).identical
    other = pid({"u": {"y": {"kp": 2.0, "ki": 0.4}}})
    result = replay(project, other, data=tmp_path, csv=tmp_path / "both.csv")
    error = 1 - rig.records["reading"][:, 0]
    table = np.loadtxt(tmp_path / "both.csv", delimiter=",", skiprows=1)
    assert table[:, 1].tolist() == rig.records["value"][:, 0].tolist()
    assert table[:, 2] == pytest.approx(2 * error + 0.4 * 0.5 * error.cumsum())
    assert result.largest_difference["u"] == np.abs(table[:, 2] - table[:, 1]).max()


def test_it_uses_the_project_as_it_was_then(tmp_path):
    with Rig(single_loop(pv={"setpoint": 1}, period="0.7s"), PI, tmp_path) as rig:
        rig.run(50)
    assert replay(wood_berry()[0], data=tmp_path).identical


def test_records_after_a_gap_wait_for_the_next_checkpoint(tmp_path):
    project, settings = wood_berry("boyd")
    with Rig(project, settings, tmp_path, noise=0.01) as rig:
        rig.run(30)
        rig.run(4, lose=True)
        rig.ask(setpoint={"top": 97.0})
        rig.run(6, lose=True)
        rig.run(5)
        rig.checkpoint()
        rig.run(20)
    result = replay(project, data=tmp_path)
    assert (result.identical, result.scans, result.skipped, result.lost) == (True, 50, 5, 10)


def test_a_run_whose_start_was_dropped_replays_with_the_settings_then_in_force(tmp_path):
    project = single_loop(history={"max_age": "60s"})
    with Rig(project, PI, tmp_path, noise=0.1) as rig:
        rig.run(50)
        rig.retune(laws(project)[1])
        for _ in range(6):
            rig.run(50)
            rig.checkpoint()
    result = replay(project, data=tmp_path)
    assert (result.identical, result.scans, result.skipped) == (True, 100, 21)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        ("DELETE FROM journal WHERE kind = 'checkpoint'", "no checkpoint"),
        ("UPDATE journal SET body = x'00' WHERE kind = 'checkpoint'", "journal is unusable"),
        ("UPDATE runs SET state_layout = 'other'", "with that release"),
    ],
)
def test_what_cannot_be_replayed_is_never_called_identical(tmp_path, damage, message):
    with Rig(single_loop(), PI, tmp_path) as rig:
        rig.run(5)
    change(tmp_path / "history.sqlite", damage)
    with pytest.raises(InputError, match=message):
        replay(single_loop(), data=tmp_path)
