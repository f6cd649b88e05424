"""The scan's punctuality at 1 kHz while consoles watch it, and while nobody does."""

import contextlib
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit

import httpx

from benchmarks.figure import Figure
from benchmarks.live import controlling, hvac, project_file

_LIVE_CLIENTS = 5


def _watch(address: str, seconds: float) -> int:
    """Do what an open trend does: follow the stream, and fetch history every three seconds."""
    heard, until = 0, time.monotonic() + seconds
    with (
        httpx.Client(base_url=address, timeout=30, trust_env=False) as client,
        client.stream("GET", "api/stream") as stream,
    ):
        for _ in filter(None, stream.iter_lines()):
            heard += 1
            if heard % 6 == 3:
                query = {"signal": ["y1", "y1.sp", "u1"], "from": time.time() - 60, "points": 500}
                client.get("api/history", params=query).raise_for_status()
            if time.monotonic() > until:
                return heard
    raise RuntimeError("the stream ended early")


def _stall(address: str, path: str) -> socket.socket:
    connection = socket.socket()
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1)
    connection.connect(("127.0.0.1", urlsplit(address).port))
    connection.sendall(f"GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())
    return connection


def measure(dry_run: bool) -> list[Figure]:
    seconds = 0.5 if dry_run else 12
    with project_file(hvac("1ms")) as path:
        with controlling(path) as controller:
            time.sleep(seconds)
            alone = controller.remote.stop()
        with controlling(path) as controller, contextlib.ExitStack() as stack:
            address = controller.remote.status().services["console"]
            # A stream takes minutes to fill the kernel's buffers; the script does so at once.
            for stalled in ("/api/stream", "/static/plotly.js"):
                stack.enter_context(_stall(address, stalled))
            with ThreadPoolExecutor(_LIVE_CLIENTS) as pool:
                clients = [pool.submit(_watch, address, seconds) for _ in range(_LIVE_CLIENTS)]
            heard = min(client.result() for client in clients)
            watched = controller.remote.stop()
    before, after = alone.lateness_us.p99, watched.lateness_us.p99
    return [
        Figure(
            "1 kHz, five live clients and a stalled one: 99th percentile of lateness",
            after,
            "µs",
            at_most=max(1.5 * before, 100),
            detail=f"{before:.3g} µs with none; the target is 1.5 times that, or 100 µs. "
            f"{watched.overruns} against {alone.overruns} overruns; each client got {heard} "
            f"statuses; {'with' if watched.realtime else 'without'} SCHED_FIFO",
        )
    ]
