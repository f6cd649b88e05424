import io

import numpy as np
import pytest
from history_rig import wood_berry
from waiting import until

from loopwright.api.history import export, open_history, replay
from loopwright.api.run import start
from loopwright.core.command import Command


@pytest.mark.filterwarnings("ignore:The loop is unstable with reflux")
def test_a_run_of_real_processes_is_recorded_whole_and_replays_bit_for_bit(tmp_path):
    project, settings = wood_berry()
    with start(project, settings, sim=True, speed=600, data=tmp_path) as running:

        def after_some_scans():
            scans = running.status().scan.scans
            until(lambda: running.status().scan.scans > scans + 20)

        after_some_scans()
        running.submit(Command(setpoint={"bottom": 1.0}), who="ann")
        after_some_scans()
        running.load(wood_berry("boyd")[1], who="bo")
        after_some_scans()
        running.submit(Command(mode={"steam": "manual"}, output={"steam": 1.8}), who="ann")
        after_some_scans()
        result = running.stop()

    replayed = replay(project, data=tmp_path)
    assert (replayed.identical, replayed.scans, replayed.refused) == (True, result.scans, ())
    text = io.StringIO()
    export(project, text, data=tmp_path)
    table = np.genfromtxt(io.StringIO(text.getvalue()), delimiter=",", skip_header=1)
    ise = np.nansum((table[:, 3:5] - table[:, 1:3]) ** 2, axis=0) * project.sample_time
    np.testing.assert_allclose(ise, list(result.ise.values()))
    with open_history(tmp_path) as history:
        done = [(e.kind, e.who) for e in reversed(history.events()) if e.who in ("ann", "bo")]
    assert done == [("command", "ann"), ("settings", "bo"), ("command", "ann")]
