import difflib

import numpy as np
import pytest
from recorded import csv_text, first_order, ramp, record, steps

from loopwright.api.identify import identify, save_fit_report, save_model
from loopwright.api.projects import load_project
from loopwright.core.errors import InputError

TIME = np.arange(0, 300, 0.5)
MVS = {"u": steps(TIME, (20, 10), (150, -10)), "v": steps(TIME, (80, 10), (220, -10))}
PLANT = {
    "y": {"u": first_order(2, 12, 3), "v": first_order(-0.5, 18, 6)},
    "z": {"v": first_order(1, 9, 1.5)},
}
HEAD = """\
# Rig 3. Ask the night shift before changing anything.
format = 1
time_unit = "min"
period = "500ms"

[pv.y]   # the top
unit    = "K"     # checked in May
nominal = 25      # a guess

# The second loop
[pv.z]

# Outputs
[mv.u]
limits = [0,   100]

[mv.v]
"""
TAIL = '\n# Tuning\n[design]\nmethod = "simc"  # for now\n'
MODELS = {
    "none": "",
    "empty": "\n[model]  # to come\n",
    "dotted": "\n[model]\ny.u = { gain = 1, lags = [1] }  # data sheet\nz.u = { gain = 9 }\n",
    "a table per PV": "\n[model.y]\n# main\nu = { gain = 1 }\n\n[model.z]\nu = { gain = 9 }\n",
    "a table per element": "\n[model.y.u]\nnum = [1]\nden = [1, 1]\ndelay = 4  # measured\n",
    "inline rows": "\n[model]\ny = { u = { gain = 1 } }  # all of it\n",
}


@pytest.fixture
def file(tmp_path):
    path = tmp_path / "steps.csv"
    path.write_text(csv_text(record(TIME, MVS, PLANT)))
    return path


@pytest.mark.parametrize("layout", MODELS)
def test_an_existing_project_gets_the_model_in_its_unit_and_keeps_the_rest(file, tmp_path, layout):
    path, before = tmp_path / "rig.toml", HEAD + MODELS[layout] + TAIL
    path.write_text(before)
    save_model(identify(file, project=load_project(path)), path)
    project, after = load_project(path), path.read_text()

    elements = {at: (x.gain, *x.lags, x.delay) for at, x in project.model.elements.items()}
    assert elements == {
        ("y", "u"): pytest.approx((2, 0.2, 0.05), rel=1e-3),
        ("y", "v"): pytest.approx((-0.5, 0.3, 0.1), rel=1e-3),
        ("z", "v"): pytest.approx((1, 0.15, 0.025), rel=1e-3),
    }
    assert [x.nominal for x in project.signals.values()] == pytest.approx(
        [20, 20, 40, 40], abs=0.01
    )
    assert project.pv["y"].first_setpoint == 25
    for comment in (line[line.index("#") :] for line in before.splitlines() if "#" in line):
        assert comment in after
    assert "# The second loop\n[pv.z]" in after and "# Tuning\n[design]" in after
    lost = [x for x in difflib.ndiff(before.splitlines(), after.splitlines()) if x[0] == "-"]
    assert all(any(word in x for word in ("nominal", "gain", "num", "den", "delay")) for x in lost)


def test_fitting_one_element_leaves_the_others_and_the_line_ends(file, tmp_path):
    path = tmp_path / "rig.toml"
    path.write_bytes((HEAD + MODELS["dotted"]).replace("\n", "\r\n").encode())
    save_model(identify(file, mv="v", pv="z", project=load_project(path)), path)
    assert set(load_project(path).model.elements) == {("y", "u"), ("z", "u"), ("z", "v")}
    assert b"\n" not in path.read_bytes().replace(b"\r\n", b"")


def test_a_model_for_another_project_changes_nothing(file, tmp_path):
    path = tmp_path / "rig.toml"
    path.write_text(HEAD)
    with pytest.raises(InputError, match="another time unit"):
        save_model(identify(file, mv="v", pv="z"), path)
    with pytest.raises(InputError, match="--pv 'y=w'"):
        identify(file, pv="w=z", project=load_project(path))
    assert path.read_text() == HEAD


def test_a_slope_is_per_minute_if_the_files_times_are_minutes(tmp_path):
    text = csv_text(record(TIME, {"u": MVS["u"]}, {"level": {"u": ramp(0.02, 3)}}))
    (tmp_path / "a.csv").write_text(text.replace("time", "Time (min)"))
    project = save_model(identify(tmp_path / "a.csv", mv="2", pv="3"), tmp_path / "new.toml")
    element = project.model.given["level", "u"]
    assert (project.time_unit, project.period) == ("min", 30)
    assert (*element.num, *element.den, element.delay) == pytest.approx((0.02, 1, 0, 3), rel=1e-3)


def test_names_stay_text_in_the_project_and_the_page(tmp_path):
    name = '</script><img src=x> "a.b"'
    trend = record(TIME, {"u": MVS["u"]}, {name: {"u": first_order(2, 12, 3)}})
    found = identify(trend, mv="u", pv=name)
    assert save_model(found, tmp_path / "new.toml").pvs == (name,)
    save_fit_report(found, tmp_path / "fit.html")
    assert "<img src=x>" not in (tmp_path / "fit.html").read_text("utf-8")


def test_the_command_writes_a_project_that_design_takes(cli, file):
    columns = "--mv", "u", "--mv", "3", "--pv", "y", "--pv", "z"
    result = cli("identify", file, *columns, "-o", "new.toml", "--plot", "fit.html", "--json").json
    element = result["model"]["y"]["u"]
    assert (element["gain"], *element["lags"], element["delay"]) == pytest.approx(
        (2, 12, 3), rel=1e-3
    )
    assert (list(result["model"]["z"]), result["warnings"], result["time_unit"]) == (["v"], [], "s")
    assert result["rmse"]["y"] < 1e-3
    assert cli("design", "new.toml", "--json").json["stable"]


def test_the_command_never_writes_over_its_input(cli, file):
    before = file.read_text()
    done = cli("identify", file, "--mv", "u", "--pv", "y", "--plot", file, "--json", status=2)
    assert "input" in done.json["error"] and file.read_text() == before
