import contextlib
import os
import signal

from site_rig import running_rig
from waiting import until

from loopwright.core.errors import LoopwrightError
from loopwright.drivers import LinkFaults
from loopwright.runtime.site import denials


def test_wrong_tokens_are_logged_once_a_minute_with_a_count(rig, monkeypatch):
    def guess():
        wrong = {"Authorization": "Bearer almost-the-secret"}
        assert rig.http.post("/api/command", json={}, headers=wrong).status_code == 401

    for _ in range(30):
        guess()
    later = denials.now() + denials.QUIET
    monkeypatch.setattr(denials, "now", lambda: later)
    guess()
    until(lambda: len(rig.events(kind="refused")) >= 2)
    second, first = rig.events(kind="refused")
    assert first["who"] == "127.0.0.1 via http" and "token was missing or wrong" in first["text"]
    assert "29 more" in second["text"] and "secret" not in first["text"] + second["text"]


def test_health_fails_once_the_scan_is_gone(tmp_path):
    with contextlib.suppress(LoopwrightError), running_rig(tmp_path) as rig:
        until(lambda: rig.http.get("/health").status_code == 200)
        status = rig.controller.status()
        # The console stays up for as long as the safe values go unconfirmed.
        rig.device.inject(LinkFaults(disconnected=True))
        os.kill(status.scan.pid, signal.SIGKILL)
        until(lambda: not rig.controller.scan_alive)
        answer = rig.http.get("/health")
        rig.device.inject(LinkFaults())
    assert (answer.status_code, answer.json()) == (503, {"ok": False})
