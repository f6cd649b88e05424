"""Closed-loop control of a 3 x 4 plant over loopback, with the plant as a separate program."""

import time

from benchmarks.figure import Figure
from benchmarks.live import controlling, hvac, program, project_file


def _closed_loop(protocol: str, title: str, rate: int, seconds: float) -> list[Figure]:
    period = 1e6 / rate
    with (
        project_file(hvac(f"{period:g}us", protocol)) as path,
        program("plant", path),
        controlling(path) as controller,
    ):
        first = controller.remote.status().scan
        time.sleep(seconds)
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
            detail=f"{slots:,} slots, {overruns} missed",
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
