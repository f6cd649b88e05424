"""Every way out writes the safe values, judged by what the device received."""

import os
import signal

import psutil
import pytest
from live_rig import FOUND, SAFE, await_scans, is_gone, oven, tag
from waiting import until

from loopwright.core.command import Command
from loopwright.core.errors import LoopwrightError, UnreachableError
from loopwright.drivers import LinkFaults


def test_the_end_of_the_duration_writes_safe_values_and_holds_those_that_hold(make_rig, cli):
    tables = oven()
    tables["mv"]["fan"] = {"limits": [0, 10], "safe": "hold", "io": tag("holding", 2)}
    rig = make_rig(tables)
    rig.device.set({"fan": 7})
    result = cli("run", rig.path, "--auto", "--duration", "2s", "--json").json
    assert result["outputs"] == "safe"
    assert result["scans"] + result["overruns"] <= 100
    assert set(result["lateness_us"]) == {"p50", "p99", "p999", "max"}
    assert result["ise"]["temp"] == pytest.approx(10**2 * 0.02 * result["scans"], rel=0.05)
    assert rig.sent()[0] == FOUND and rig.sent()[-2] > FOUND and rig.sent()[-1] == SAFE
    assert set(rig.sent("fan")) == {7}


@pytest.mark.parametrize(
    ("number", "to_all"), [(signal.SIGINT, False), (signal.SIGHUP, False), (signal.SIGTERM, True)]
)
def test_a_signal_writes_safe_values(rig, number, to_all):
    program = rig.launch("--auto")
    rig.await_writes()
    for process in reversed(program.family) if to_all else [program.supervisor]:
        process.send_signal(number)
    status, result = program.finish()
    assert (status, rig.sent()[-1]) == (0, SAFE)
    assert number.name in result["ended"]


def test_a_killed_supervisor_ends_in_safe_values_even_if_the_others_were_stopped(rig):
    program = rig.launch("--auto")
    rig.await_writes()
    for process in program.family:
        process.suspend()
    until(lambda: all(each.status() == psutil.STATUS_STOPPED for each in program.family))
    program.supervisor.kill()
    program.finish()
    assert rig.sent()[-1] == SAFE


def test_the_workers_alone_catch_a_hung_scan(rig):
    program = rig.launch("--auto")
    rig.await_writes()
    program.supervisor.suspend()
    program.scan.suspend()
    until(lambda: rig.sent()[-1] == SAFE)
    program.supervisor.resume()
    status, result = program.finish()
    assert status == 1 and "hung" in result["error"] and rig.sent()[-1] == SAFE


@pytest.mark.parametrize(("number", "word"), [(signal.SIGKILL, "died"), (signal.SIGSTOP, "hung")])
def test_a_scan_that_dies_or_hangs_ends_in_safe_values(rig, number, word):
    controller = rig.start(auto=True)
    rig.await_writes()
    status = controller.status()
    family = [psutil.Process(pid) for pid in (status.scan.pid, status.links["plc"].pid)]
    assert controller.scan_alive
    os.kill(status.scan.pid, number)
    with pytest.raises(LoopwrightError, match=f"the scan {word}.*safe values were written"):
        controller.wait(60)
    assert rig.sent()[-1] == SAFE and not controller.scan_alive
    assert all(map(is_gone, family))
    with pytest.raises(UnreachableError):
        controller.submit(Command(setpoint={"temp": 60}))


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSTOP])
def test_a_worker_is_replaced_while_running_and_on_the_way_out(make_rig, number):
    rig = make_rig(oven() | {"interlock": [], "runtime": {"resume": "auto"}})
    controller = rig.start(auto=True)
    rig.await_writes()
    first = psutil.Process(controller.status().links["plc"].pid)
    first.send_signal(number)
    until(lambda: (link := controller.status().links["plc"]).restarts == 1 and link.up)
    assert min(rig.await_writes()) >= FOUND and is_gone(first)

    os.kill(controller.status().links["plc"].pid, number)
    assert controller.stop().outputs == "safe"
    assert rig.sent()[-1] == SAFE


def test_an_exception_in_the_calling_program_writes_safe_values(rig):
    def fail():
        with rig.start(auto=True):
            rig.await_writes()
            raise KeyError

    with pytest.raises(KeyError):
        fail()
    assert rig.sent()[-1] == SAFE


def test_an_exception_in_the_supervisor_writes_safe_values(rig):
    controller = rig.start(auto=True)
    rig.await_writes()
    controller.subscribe(lambda records: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        controller.wait(60)
    assert rig.sent()[-1] == SAFE


def test_safe_values_are_sent_until_a_busy_device_takes_them(rig):
    controller = rig.start(auto=True)
    rig.await_writes()
    rig.device.inject(LinkFaults(busy=1))
    controller.request_stop("of a test")
    until(lambda: not controller.scan_alive)
    rig.device.inject(LinkFaults())
    assert controller.wait(60).outputs == "safe" and rig.sent()[-1] == SAFE


def test_safe_values_that_are_not_confirmed_give_status_3(make_rig):
    tables = oven()
    tables["link"]["plc"]["timeout"] = "1s"
    rig = make_rig(tables)
    program = rig.launch("--auto")
    rig.await_writes()
    rig.device.inject(LinkFaults(disconnected=True))
    program.supervisor.terminate()
    status, result = program.finish()
    assert status == 3 and "safe values of heater were not confirmed" in result["error"]


def test_an_ending_can_leave_the_outputs_at_what_was_last_commanded(rig):
    controller = rig.start()
    controller.submit(Command(output={"heater": 44}))
    assert controller.stop(leave_outputs=True).outputs == "left"
    assert set(rig.sent()) == {44}


def test_a_pause_of_all_processes_trips_no_watchdog_and_is_not_integrated(make_rig):
    rig = make_rig(oven() | {"interlock": [], "runtime": {"fail_after": "5min"}})
    program = rig.launch("--auto")
    rig.await_writes()
    family = program.supervisor, program.worker, program.scan
    for process in family:
        process.suspend()
    with pytest.raises(psutil.TimeoutExpired):
        program.supervisor.wait(1.5)
    for process in reversed(family):
        process.resume()
    await_scans(program.remote, 20)
    program.supervisor.send_signal(signal.SIGTSTP)
    until(lambda: "Ctrl-Z" in program.errors)
    result = program.remote.stop()
    assert result.overruns >= 70
    assert max(rig.sent()) <= FOUND + 0.01 * 10 * 0.02 * result.scans
