"""Fixtures for every test: the command line, free ports, and system programs."""

import json
import os
import shutil
import socket
import subprocess
import sys
from dataclasses import dataclass

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=50,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@dataclass
class Finished:
    status: int
    stdout: str
    stderr: str

    @property
    def json(self):
        return json.loads(self.stdout)


@pytest.fixture
def cli(tmp_path):
    """Runs `loopwright` as a program in `tmp_path`, expecting `status` and no traceback."""

    def run(*arguments, status=0, timeout=240, **options):
        done = subprocess.run(
            [sys.executable, "-m", "loopwright", *map(str, arguments)],
            **{"cwd": tmp_path, **options},
            capture_output=True,
            text=True,
            timeout=timeout,
        )
        assert "Traceback" not in done.stderr, done.stderr
        assert status is None or done.returncode == status, done.stdout + done.stderr
        return Finished(done.returncode, done.stdout, done.stderr)

    return run


@pytest.fixture
def free_port():
    """Gives a loopback port that nothing listens on."""

    def find():
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            return probe.getsockname()[1]

    return find


@pytest.fixture(scope="session")
def lacking():
    """Skips the test for something that this system lacks; under .ci/run, fails it."""

    def skip(reason):
        if os.environ.get("LOOPWRIGHT_REQUIRE_PROGRAMS"):
            pytest.fail(reason)
        pytest.skip(reason)

    return skip


@pytest.fixture(scope="session")
def program(lacking):
    """Gives the path of a system program that the test needs."""
    return lambda name: shutil.which(name) or lacking(f"{name} is not installed")
