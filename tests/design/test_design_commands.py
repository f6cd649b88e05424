import re
import shutil
import tomllib

import pytest

from loopwright.api.design import tune
from loopwright.api.projects import example_path, load_project
from loopwright.core.errors import InputError
from loopwright.core.settings_file import read_settings


@pytest.fixture
def column(tmp_path):
    for name in ("wood-berry", "wood-berry.boyd"):
        shutil.copy(example_path(name), tmp_path)
    return "wood-berry.toml"


def test_design_writes_settings_that_evaluate_agrees_with(cli, column, tmp_path):
    options = ["--set", "lambda.top=4", "--set", "lambda.bottom=12", "--set", "etf=rnga"]
    designed = cli("design", column, "--method", "etf-imc", *options, "--json").json
    assert designed["options"]["lambda"] == {"top": 4, "bottom": 12}
    stored = tomllib.loads((tmp_path / "wood-berry.settings.toml").read_text())
    assert stored["integrity"] == {"unstable_without": [], "groups": []}
    assert stored["design"]["options"]["etf"] == "rnga"
    judged = cli("evaluate", column, "--studies", "--json").json
    for key in ("stable", "ise", "ise_total", "ise_load", "ms", "mt", "effort", "gamma"):
        assert judged[key] == designed[key] is not None
    assert judged["studies"]["setpoint"]["top"]["settling"] > 1


def test_a_failed_design_leaves_the_files_as_they_were(cli, column, tmp_path):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    wild = ["--method", "etf-imc", "--set", "lambda=0.01", "-o", "wood-berry.boyd.toml"]
    assert "unstable" in cli("design", column, *wild, "--json", status=1).json["error"]
    cli("design", column, "-o", column, status=2)
    assert "KEY=VALUE" in cli("design", column, "--set", "lambda", status=2).stderr
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_hand_written_settings_are_kept_when_a_design_takes_their_place(cli, column, tmp_path):
    by_hand = (tmp_path / "wood-berry.boyd.toml").read_bytes()
    shown = cli("design", column, "--method", "blt", "-o", "wood-berry.boyd.toml")
    assert "The loop is stable" in shown.stdout and "0.3738" in shown.stdout
    assert (tmp_path / "wood-berry.boyd.toml.bak").read_bytes() == by_hand


def test_match_improves_on_the_present_settings_and_keeps_them(cli, column, tmp_path):
    present = cli("design", column, "--method", "blt", "--json").json
    before = (tmp_path / present["settings"]).read_bytes()
    better = cli("design", column, "--match", present["settings"], "--json").json
    assert better["ise_total"] < 0.8 * present["ise_total"] and better["ms"] < 1.005 * present["ms"]
    assert (tmp_path / "wood-berry.settings.toml.bak").read_bytes() == before


def test_evaluate_reports_integrity_and_exits_1_when_unstable(cli, column):
    boyd = "evaluate", column, "--settings", "wood-berry.boyd.toml"
    shown = cli(*boyd, "--studies")
    assert "unstable with reflux in manual" in shown.stdout and "gains +30%" in shown.stdout
    found = cli(*boyd, "--drop", "reflux", "--json", status=1).json
    assert (found["stable"], found["ise"], found["ise_total"]) == (False, None, None)
    assert found["ms"] > 1


def test_analyze_prints_the_arrays_even_of_a_plant_that_it_cannot_pair(cli, column, tmp_path):
    assert "2.009" in cli("analyze", column).stdout
    lines = ['format = 1\ntime_unit = "s"\nperiod = "1s"\n[pv.a]\n[pv.b]\n[mv.u]\n[model]']
    lines += ["a.u = { gain = 1, lags = [5] }", "b.u = { gain = 1, lags = [9] }"]
    (tmp_path / "tall.toml").write_text("\n".join(lines))
    found = cli("analyze", "tall.toml", "--json", status=1).json
    assert found["pairing"] is None and "a and b cannot" in found["error"]
    assert found["rga"] == [[pytest.approx(0.5)], [pytest.approx(0.5)]]


def test_compare_ranks_the_files_named_and_writes_its_report(cli, column, tmp_path):
    found = cli("compare", column, "wood-berry.boyd.toml", "--method", "blt", "--json").json
    assert [design["name"] for design in found["designs"]] == ["wood-berry.boyd.toml", "blt"]
    assert "Singular values" in (tmp_path / found["report"]).read_text()


def test_a_designed_file_with_a_changed_gain_counts_as_hand_written(cli, column, tmp_path):
    path = tmp_path / "wood-berry.settings.toml"
    cli("design", column, "--method", "etf-imc")
    edited = re.sub(r"kp = 0\.\d+", "kp = 3", path.read_text())
    path.write_text(edited)
    assert "the loop is unstable" in cli("plc", column).stderr
    cli("design", column, "--method", "etf-imc")
    assert (tmp_path / "wood-berry.settings.toml.bak").read_text() == edited
    assert read_settings(path).origin.method == "etf-imc"


def test_an_option_per_pv_may_be_a_list():
    project = load_project(example_path("wood-berry"))
    listed = tune(project, "etf-imc", {"lambda": [4, 12]})
    assert listed.gains == tune(project, "etf-imc", {"lambda": {"top": 4, "bottom": 12}}).gains
    with pytest.raises(InputError, match="one number per PV"):
        tune(project, "etf-imc", {"lambda": [4]})
