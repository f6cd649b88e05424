"""Link workers: faults on the wire, several links, read-back, heartbeat and relays."""

import contextlib
import functools
import math
import random
from itertools import pairwise

import numpy as np
import psutil
import pytest
from hanging_driver import HangingDriver
from live_rig import FOUND, SAFE, SETTINGS, await_scans, link, oven, tag
from waiting import until

from loopwright.api.history import replay
from loopwright.api.projects import make_project
from loopwright.api.run import start
from loopwright.core.command import Command
from loopwright.core.errors import InputError
from loopwright.drivers import LinkFaults
from loopwright.runtime.link import wiring


def heater(controller):
    return controller.status().mv["heater"]


def test_a_lost_link_goes_bad_then_safe_and_resumes_from_what_the_device_holds(make_rig):
    rig = make_rig(oven() | {"interlock": [], "runtime": {"resume": "auto", "fail_after": "300ms"}})
    controller = rig.start(auto=True)
    rig.await_writes()
    rig.device.inject(LinkFaults(disconnected=True))
    until(lambda: heater(controller).mode == "safe" and controller.status().alarms)
    status = controller.status()
    assert not status.pv["temp"].good and math.isnan(status.pv["temp"].value)
    assert not status.links["plc"].up and status.links["plc"].errors

    rig.device.set({"heater": 17})  # Its own watchdog has acted.
    rig.writes.clear()
    rig.device.inject(LinkFaults())
    until(lambda: len(rig.sent()) > 5)
    assert rig.sent()[:5] == pytest.approx([17] * 5, abs=0.5) and heater(controller).mode == "auto"
    controller.stop()
    assert replay(rig.project).identical


def test_a_bad_reading_holds_then_goes_safe_and_waits_for_an_operator(make_rig):
    rig = make_rig(oven() | {"runtime": {"fail_after": "500ms"}})
    controller = rig.start(auto=True)
    rig.await_writes()
    rig.device.set({"temp": math.nan})
    until(lambda: rig.sent()[-1] == SAFE)
    before = [value for value in rig.sent() if value != SAFE]
    assert before[-1] == before[-2] >= FOUND
    rig.device.set({"temp": 40})
    until(lambda: controller.status().pv["temp"].good)
    assert rig.await_writes() == [SAFE] * 3


def test_a_device_that_refuses_writes_is_unreachable_until_it_takes_them(make_rig):
    rig = make_rig(oven() | {"runtime": {"fail_after": "5min"}})
    controller = rig.start(auto=True)
    rig.await_writes()
    rig.refusing = True
    until(lambda: heater(controller).holding and not controller.status().links["plc"].up)
    await_scans(controller, 10)
    assert heater(controller).holding and controller.status().pv["temp"].good
    rig.refusing = False
    until(lambda: not heater(controller).holding)
    assert heater(controller).mode == "auto"


def test_a_silent_link_does_not_hold_up_another(make_rig):
    tables = oven()
    tables["link"]["far"] = link(timeout="600s", port=2)
    tables["pv"]["flow"] = {"io": tag("input", 0, "far")}
    tables["mv"]["valve"] = {"limits": [0, 1], "safe": 0, "io": tag("holding", 0, "far")}
    rig = make_rig(tables, SETTINGS + "valve.flow = { kp = 1 }\n")
    controller = rig.start(auto=True)
    rig.await_writes(name="valve")
    rig.devices["far"].inject(LinkFaults(loss=1))
    await_scans(controller)
    sent = len(rig.sent("valve"))
    assert len(set(rig.await_writes(50))) > 25 and len(rig.sent("valve")) <= sent + 1
    rig.devices["far"].inject(LinkFaults(disconnected=True))
    until(lambda: not controller.status().links["far"].up)
    rig.devices["far"].inject(LinkFaults())


def test_the_heartbeat_rises_once_an_mv_is_taken_and_a_stuck_actuator_is_alarmed(make_rig):
    tables = oven() | {"performance": {"not_following_after": "500ms"}}
    tables["mv"]["heater"]["readback"] = tag("input", 4)
    rig = make_rig(tables)
    rig.device.set({"heater.readback": FOUND})
    controller = rig.start()
    await_scans(controller)
    assert not rig.writes
    controller.submit(Command(output={"heater": 80}))
    beats = rig.await_writes(10, "plc.heartbeat")
    assert all(later == earlier + 1 for earlier, later in pairwise(beats))
    assert heater(controller).readback == FOUND
    until(lambda: "heater.not_following" in [alarm.name for alarm in controller.status().alarms])
    counters = controller.status().links["plc"]
    assert counters.requests > 20 and counters.connects == 1
    assert min(counters.round_trip, counters.age, counters.sample_to_output_us.p50) > 0


def test_a_worker_stuck_in_its_driver_is_replaced_and_the_heater_goes_safe(
    make_rig, tmp_path, monkeypatch
):
    trigger = tmp_path / "hang"
    monkeypatch.setattr(wiring, "open_driver", functools.partial(HangingDriver, trigger))
    tables = oven() | {"interlock": []}
    tables["link"]["plc"]["timeout"] = "300ms"
    rig = make_rig(tables)
    controller = rig.start(auto=True)
    rig.await_writes()
    stuck = controller.status().links["plc"].pid
    trigger.touch()
    until(lambda: controller.status().links["plc"].reason == "its worker is stuck")
    until(lambda: controller.status().links["plc"].pid != stuck)
    assert not psutil.pid_exists(stuck)
    assert rig.await_writes() == [SAFE] * 3 and heater(controller).mode == "safe"


def test_a_relay_switches_between_scans_and_is_left_off(make_rig):
    tables = oven() | {"period": "1s"}
    coil = {"link": "plc", "table": "coil", "address": 0}
    tables["mv"]["heater"] = {"limits": [0, 100], "safe": 0, "cycle": "200ms", "io": coil}
    rig = make_rig(tables)
    rig.device.set({"heater": 0})
    controller = rig.start()
    controller.submit(Command(output={"heater": 60}))
    until(lambda: len(rig.sent()) > 2 * controller.status().scan.scans + 6)
    controller.stop()
    assert set(rig.sent()) == {0, 1} and rig.sent()[-1] == 0


def test_random_commands_and_faults_keep_the_output_within_its_limits_and_rate(make_rig):
    tables = oven() | {"runtime": {"resume": "auto", "fail_after": "100ms"}}
    tables["mv"]["heater"]["rate"] = 50
    rig, dice, batches = make_rig(tables), random.Random(5), []
    controller = rig.start()
    controller.subscribe(batches.append)
    controller.submit(Command(mode={"heater": "auto"}))
    actions = [
        lambda: rig.device.set({"temp": dice.choice([0, 40, 90, math.nan, 3e38])}),
        lambda: rig.device.set({"level": dice.choice([0, 50, 50, 50])}),
        lambda: rig.device.inject(LinkFaults(busy=dice.choice([0, 0, 0.5]))),
        lambda: rig.device.inject(LinkFaults(disconnected=dice.random() < 0.3)),
        lambda: controller.submit(Command(setpoint={"temp": dice.uniform(0, 90)})),
        lambda: controller.submit(Command(reset=True, mode={"heater": "auto"})),
        lambda: controller.submit(
            Command(reset=True, mode={"heater": "manual"}, output={"heater": dice.uniform(0, 100)})
        ),
    ]
    for _ in range(80):
        with contextlib.suppress(InputError):
            dice.choice(actions)()
        await_scans(controller, 2)
    rig.device.inject(LinkFaults())
    controller.stop()

    records = np.concatenate(batches)
    value, mode, found = (records[name][:, 0] for name in ("value", "mode", "found"))
    moves = np.fmin(
        np.abs(np.diff(value)), np.abs(value - found)[1:]
    )  # Or from the device's value.
    assert np.all((value >= 0) & (value <= 100)) and len(set(mode)) == 3
    assert np.all((moves <= 50 * 0.02 + 1e-9) | (value[1:] == SAFE))
    assert set(rig.sent()) <= {SAFE, FOUND, *value.astype("f4").tolist()}
    assert replay(rig.project).identical


def test_a_missing_secret_stops_the_start(tmp_path):
    tables = oven() | {"monitor": {}, "interlock": []}
    tables["link"]["plc"] = {
        "protocol": "opcua",
        "url": "opc.tcp://127.0.0.1:1",
        "security": "SignAndEncrypt",
        **dict.fromkeys(("certificate", "private_key", "server_certificate"), "absent.pem"),
    }
    tables["pv"]["temp"]["io"] = {"link": "plc", "node": "ns=2;i=1"}
    tables["mv"]["heater"]["io"] = {"link": "plc", "node": "ns=2;i=2"}
    project = make_project(tables)
    with pytest.raises(InputError, match=r"absent\.pem"):
        start(project, data=tmp_path)
