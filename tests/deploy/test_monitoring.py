import json
import re
import subprocess
import urllib.request
from pathlib import Path

from live_rig import Rig, await_scans, oven

from loopwright.runtime.alarms.board import PRIORITIES

DEPLOY = Path(__file__).parents[2] / "deploy"
RULES = DEPLOY / "monitoring/loopwright-alerts.yml"
DASHBOARD = DEPLOY / "monitoring/loopwright-dashboard.json"


def succeeds(*command):
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_prometheus_accepts_its_configuration_and_the_dashboards_queries(program, tmp_path):
    promtool = program("promtool")
    assert "rules found" in succeeds(
        promtool, "check", "config", DEPLOY / "container/prometheus.yml"
    )
    panels = json.loads(DASHBOARD.read_text())["panels"]
    rules = [{"record": "panel", "expr": target["expr"]} for p in panels for target in p["targets"]]
    (tmp_path / "panels.yml").write_text(json.dumps({"groups": [{"name": "x", "rules": rules}]}))
    assert f"{len(rules)} rules" in succeeds(
        promtool, "check", "rules", "--lint=none", tmp_path / "panels.yml"
    )


def test_a_lost_link_alerts_for_its_own_controller_and_not_at_once(program, tmp_path):
    series = [
        {"series": 'loopwright_link_up{instance="a", link="plc"}', "values": "1 0x20"},
        {"series": 'loopwright_link_up{instance="b", link="plc"}', "values": "1x21"},
    ]
    alert = {
        "exp_labels": {"instance": "a", "link": "plc", "severity": "critical"},
        "exp_annotations": {"summary": "a has lost the link plc"},
    }
    checks = [
        {"eval_time": time, "alertname": "LoopwrightLinkDown", "exp_alerts": alerts}
        for time, alerts in (("20s", []), ("1m", [alert]))
    ]
    test = {"interval": "10s", "input_series": series, "alert_rule_test": checks}
    file = {"rule_files": [str(RULES)], "evaluation_interval": "10s", "tests": [test]}
    (tmp_path / "test.yml").write_text(json.dumps(file))
    assert "SUCCESS" in succeeds(program("promtool"), "test", "rules", tmp_path / "test.yml")


def test_rules_and_dashboard_use_only_what_a_controller_exports(tmp_path):
    rig = Rig(tmp_path, oven())
    try:
        controller = rig.start(serve=True)
        await_scans(controller)
        address = controller.status().services["console"].rstrip("/")
        with urllib.request.urlopen(f"{address}/metrics") as reply:
            exported = set(re.findall(r"^# TYPE (\w+)", reply.read().decode(), re.MULTILINE))
    finally:
        rig.close()
    text = RULES.read_text() + DASHBOARD.read_text()
    assert set() < set(re.findall(r"loopwright_\w+", text)) <= exported
    assert set() < set(re.findall(r'kind="(\w+)"', text)) <= set(PRIORITIES)


def test_the_compose_file_is_valid(program):
    listed = succeeds(
        program("docker-compose"), "-f", DEPLOY / "container/compose.yml", "config", "--services"
    )
    assert sorted(listed.split()) == ["controller", "plant", "prometheus"]
