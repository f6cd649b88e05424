import pytest

import loopwright as lw

UNIT_STEPS = {
    "duration": 160,
    "seed": 1,
    "plant": {"noise": {"top": 0.02, "bottom": 0.02}},
    "event": [{"at": 0, "setpoint": {"top": 97.25}}, {"at": 80, "setpoint": {"bottom": 1.5}}],
}


@pytest.mark.filterwarnings("ignore:The loop is unstable with")
def test_over_modbus_and_with_noise_the_full_pi_has_at_most_half_the_ise_of_blt():
    project = lw.load_project(lw.example_path("wood-berry")).replace(period=12.0)
    blt = lw.load_settings(project, lw.example_path("wood-berry.blt"))
    full = lw.tune(project, "optimal", {"match": blt, "structure": "full"})
    totals = []
    for settings in (full, blt):
        (trial,) = lw.hil(project, settings, UNIT_STEPS).results
        assert trial.passed, trial.problems
        totals.append(sum(trial.outcome.ise.values()))
    assert totals[0] <= totals[1] / 2
