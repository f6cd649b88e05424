"""A long run at 1 kHz over Modbus, with faults. Memory must stay flat, and no record be lost."""

import argparse
import contextlib
import itertools
import math
import os
import signal
import sys
import time

import numpy as np

from benchmarks.figure import Figure
from benchmarks.live import Controller, controlling, hvac, project_file
from loopwright.api.history import replay
from loopwright.api.plant import serve_plant
from loopwright.api.projects import load_project
from loopwright.core.command import Command
from loopwright.core.settings_file import load_settings
from loopwright.core.units import parse_duration

_SETTLING = 60.0
_BETWEEN_FAULTS = 5.0


def _scenario(seconds: float) -> dict:
    """Faults on the plant's side, one every few seconds."""
    kinds = itertools.cycle([("y1", "nan"), ("plc", "disconnect"), ("y2", "freeze")])
    times = np.arange(2, seconds, 2.3 * _BETWEEN_FAULTS).tolist()
    events = [
        {"at": at, "fault": {"on": on, "kind": kind, "lasts": 1.5}}
        for at, (on, kind) in zip(times, kinds, strict=False)
    ]
    return {"duration": 100 * seconds + 600, "plant": {"noise": {"y1": 0.01}}, "event": events}


def _disturb(controller: Controller, settings, number: int) -> None:
    """Faults and commands on the controller's side."""
    remote = controller.remote
    remote.submit(Command(setpoint={"y1": math.sin(number)}))
    match number % 5:
        case 0 | 2:
            with contextlib.suppress(ProcessLookupError):
                os.kill(
                    remote.status().links["plc"].pid,
                    signal.SIGSTOP if number % 5 else signal.SIGKILL,
                )
        case 1:
            controller.supervisor.suspend()
            time.sleep(2)
            controller.supervisor.resume()
        case 3:
            remote.load(settings)
        case 4:
            remote.undo()
            remote.acknowledge()


def soak(seconds: float) -> list[Figure]:
    memory = []
    with project_file(hvac("1ms", "modbus-tcp") | {"runtime": {"resume": "auto"}}) as path:
        project = load_project(path)
        with serve_plant(project, _scenario(seconds)), controlling(path) as controller:
            began = time.monotonic()
            for number in itertools.count():
                _disturb(controller, load_settings(project), number)
                time.sleep(_BETWEEN_FAULTS)
                memory.append((elapsed := time.monotonic() - began, controller.megabytes()))
                print(f"{elapsed:5.0f} s: {memory[-1][1]:.1f} MB", file=sys.stderr)
                if elapsed >= seconds:
                    break
            result = controller.remote.stop()
        again = replay(project)
    settled = [size for at, size in memory if at >= min(_SETTLING, seconds / 2)]
    third = max(len(settled) // 3, 1)
    growth = np.median(settled[-third:]) - np.median(settled[:third])
    scans = f"of {result.scans:,}; {result.overruns:,} overruns"
    return [
        Figure("Most memory, all processes", max(size for _, size in memory), "MB", at_most=600),
        Figure("Growth after the first minute", growth, "MB", at_most=5),
        Figure("Records missing", result.scans - again.scans, "", at_most=0, detail=scans),
        Figure("Scans that replay differently", again.differing, "", at_most=0),
    ]


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.soak", description=__doc__)
    parser.add_argument("duration", nargs="?", default="10min", type=parse_duration)
    figures = soak(parser.parse_args().duration)
    for figure in figures:
        verdict = "met" if figure.met else "MISSED"
        value = f"{figure.value:.4g} {figure.unit}{figure.detail}"
        print(f"{figure.what}: {value} ({figure.target}: {verdict})")
    return 0 if all(figure.met for figure in figures) else 1


if __name__ == "__main__":
    sys.exit(main())
