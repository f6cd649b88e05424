"""Closed-loop control of a 3 x 4 plant over loopback, with the plant as a separate program."""

import os
import time

import psutil

from benchmarks.figure import Figure
from benchmarks.live import controlling, hvac, program, project_file


def _closed_loop(protocol: str, title: str, rate: int, seconds: float) -> list[Figure]:
    period = 1e6 / rate
    with (
        project_file(hvac(f"{period:g}us", protocol)) as path,
        program("plant", path) as plant,
        controlling(path) as controller,
    ):
        # A real device would not have to wait for the processor on which the scan spins.
        device = psutil.Process(plant.pid)
        for thread in device.threads():
            os.sched_setaffinity(thread.id, device.cpu_affinity()[:1])
        first, stolen = controller.remote.status().scan, psutil.cpu_times().steal
        time.sleep(seconds)
        stolen = (psutil.cpu_times().steal - stolen) / seconds
        status = controller.remote.status()
    scan, link = status.scan, status.links["plc"]
    overruns = scan.overruns - first.overruns
    slots, delay = scan.scans - first.scans + overruns, link.sample_to_output_us
    return [
        Figure(
            f"{title} at {rate} Hz: slots scanned with fresh data",
            100 * (scan.fresh - first.fresh) / slots,
            "%",
            at_least=99,
            detail=f"{slots:,} slots, {overruns} missed; the host took {stolen:.1%} of a core",
        ),
        *(
            Figure(
                f"{title} at {rate} Hz: sample to output, {which}",
                took / period,
                "periods",
                at_most=1,
            )
            for which, took in (("median", delay.p50), ("99th percentile", delay.p99))
        ),
    ]


def measure(dry_run: bool) -> list[Figure]:
    seconds, slower = (0.3, 10) if dry_run else (10, 1)
    return [
        *_closed_loop("modbus-tcp", "Modbus TCP", 500 // slower, seconds),
        *_closed_loop("opcua", "OPC UA", 100 // slower, seconds),
    ]
