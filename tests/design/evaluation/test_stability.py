"""The argument principle against eigenvalues and closed forms."""

import math

import numpy as np
import pytest
from closed_loops import gains, lag, plant, random_loop, ratio, spectral_radius, state_space
from scipy.linalg import block_diag

from loopwright.api.design import evaluate, tune
from loopwright.design.evaluation.loop import Loop
from loopwright.design.evaluation.stability import is_stable

EITHER_WAY = pytest.mark.parametrize("continuous", [False, True])


def stable(project, settings, continuous=False):
    return is_stable(Loop.of(project, settings, continuous=continuous))


def test_random_loops_agree_with_the_eigenvalues():
    verdicts = []
    for seed in range(300):
        project, settings = random_loop(np.random.default_rng(seed))
        verdicts.append(stable(project, settings))
        assert verdicts[-1] == (spectral_radius(project, settings) < 1 - 1e-9), seed
    assert 100 < sum(verdicts) < 200


def test_random_loops_are_judged_rightly_a_hair_either_side_of_their_limit():
    tried = 0
    for seed in range(300, 340):
        project, settings = random_loop(np.random.default_rng(seed))

        def raised(gain, project=project):
            return project.replace(model=project.model.perturbed(gain=gain))

        low, high = 1, 300
        if (
            spectral_radius(project, settings) > 1 - 1e-4
            or spectral_radius(raised(high), settings) < 1
        ):
            continue
        while high / low > 1.001:
            middle = math.sqrt(low * high)
            works = spectral_radius(raised(middle), settings) < 1
            low, high = (middle, high) if works else (low, middle)
        assert stable(raised(low), settings) and not stable(raised(high), settings), seed
        tried += 1
    assert tried > 10


@pytest.mark.filterwarnings("ignore::loopwright.core.errors.LoopwrightWarning")
@pytest.mark.parametrize("method", ["dahlin", "lq-pi"])
def test_model_based_laws_on_wrong_plants_agree_with_the_eigenvalues(method):
    rows = [
        [lag(2, 6, delay=1), lag(-1, 8, delay=2.3), lag(0.5, 3, delay=0.4)],
        [lag(1, 5, delay=3), lag(-2, 4, 1, delay=1.5), lag(0.7, 9)],
    ]
    project = plant(rows, 0.5, pv={"y1": {"filter": 0.8, "scale": 3}}, mv={"u2": {"scale": 0.5}})
    settings, rng, verdicts = tune(project, method), np.random.default_rng(0), []
    for gain, lags, delay in np.exp(rng.uniform([-0.5, -1, -1], [1.7, 0.7, 1.3], (30, 3))):
        wrong = project.replace(model=project.model.perturbed(gain=gain, lag=lags, delay=delay))
        verdicts.append(stable(wrong, settings))
        assert verdicts[-1] == (spectral_radius(wrong, settings) < 1 - 1e-9)
        if method == "lq-pi":
            rest = is_stable(Loop.of(wrong, settings).holding([2]))
            assert rest == (spectral_radius(wrong, settings, ["u3"]) < 1 - 1e-9)
    assert any(verdicts) and not all(verdicts)


@pytest.mark.parametrize(
    ("element", "limit"),
    [
        (lag(1, 1, 1, 1), 8),
        (ratio([1], [1, 0], delay=2), math.pi / 4),
        (lag(1, 100, delay=0.001), 100 * math.pi / 0.002),
        (lag(2, delay=1), 0.5),
        (ratio([1], np.convolve([1, 1], [1, 2e-5, 1])), 4e-5),
    ],
    ids=["three lags", "integrator", "tiny delay", "pure delay", "sharp resonance"],
)
def test_the_continuous_loop_has_its_textbook_ultimate_gain(element, limit):
    assert stable(plant(element), gains(only=(0.995 * limit,)), continuous=True)
    assert not stable(plant(element), gains(only=(1.005 * limit,)), continuous=True)


def test_sampling_limits_a_gain_that_is_unlimited_without_it():
    project, limit = plant(lag(1, 5), 1), 1 / math.tanh(0.1)
    assert stable(project, gains(only=(0.999 * limit,)))
    assert not stable(project, gains(only=(1.001 * limit,)))
    assert stable(project, gains(only=(1e6,)), continuous=True)


@EITHER_WAY
def test_an_unstable_plant_needs_enough_gain(continuous):
    project = plant(ratio([1], [5, -1], delay=0.5))
    verdicts = [stable(project, gains(only=(kp,)), continuous) for kp in (0.99, 1.01, 5, 20)]
    assert verdicts == [False, True, True, False]


@EITHER_WAY
@pytest.mark.parametrize("ki", [1e-12, 1e-6, 1e-2])
def test_the_sign_of_even_the_weakest_integral_decides(ki, continuous):
    assert stable(plant(lag(1, 10, delay=1)), gains(only=(1, ki)), continuous)
    assert not stable(plant(lag(1, 10, delay=1)), gains(only=(1, -ki)), continuous)


@EITHER_WAY
def test_poles_left_on_the_axis_are_not_stable(continuous):
    singular = plant([[lag(0.1, 5), lag(0.2, 7)], [lag(0.3, 4), lag(0.6, 9)]])
    assert not stable(singular, gains(u1_y1=(1, 0.1), u2_y2=(1, 0.1)), continuous)
    assert not stable(plant(ratio([1], [1, 0])), gains(only=(0, 1)), continuous)
    assert not stable(plant(ratio([1, 0], [1, 2, 1])), gains(only=(1, 1)), continuous)
    level_left_open = plant([[lag(1, 5)], [ratio([1], [1, 0])]])
    assert not stable(level_left_open, gains(only=(1, 0.1)), continuous)


@EITHER_WAY
@pytest.mark.parametrize("den", [[1, 0], [4, -1]], ids=["integrator", "unstable"])
def test_a_pole_that_elements_share_counts_once(den, continuous):
    row = plant([[ratio([1], den, 0.1), ratio([2], den, 0.3)]])
    assert stable(row, gains(u1_y1=(0.5, 0.05), u2_y1=(0.7, 0.02)), continuous)
    column = plant([[ratio([1], den, 0.1)], [ratio([2e-9], den, 0.3)]])
    assert stable(column, gains(only=(2, 0.1)), continuous)


@EITHER_WAY
def test_a_nearly_shared_unstable_pole_counts_twice(continuous):
    column = plant([[ratio([1], [4, -1])], [ratio([1e-12], [4.0001, -1])]])
    assert not stable(column, gains(only=(2, 0.1)), continuous)


@EITHER_WAY
def test_equal_unstable_poles_of_separate_loops_count_twice(continuous):
    project = plant([[ratio([1], [4, -1]), lag(0.1, 3)], [None, ratio([1], [4, -1])]])
    assert stable(project, gains(u1_y1=(2, 0.1), u2_y2=(2, 0.1)), continuous)
    assert not stable(project, gains(u1_y1=(2, 0.1)), continuous)


@EITHER_WAY
@pytest.mark.parametrize("seed", range(5))
def test_a_double_integrator_in_any_coordinates(seed, continuous):
    turn = np.random.default_rng(seed).normal(size=(3, 3))
    a = turn @ [[0, 1, 0], [0, 0, 1], [0, 0, -20]] @ np.linalg.inv(turn)
    project = state_space(a, turn @ [[0], [0], [20]], np.linalg.inv(turn)[:1], 0.01)
    assert stable(project, gains(only=(1, 0.1, 2, 0.05)), continuous)
    assert not stable(project, gains(only=(1, 0.1)), continuous)


def test_a_stated_state_that_runs_away_unseen_is_unstable():
    def with_hidden(pole):
        return state_space(block_diag(-1, pole), [[1], [1]], [[1, 0]])

    assert stable(with_hidden(-0.1), gains(only=(1, 1)))
    assert not stable(with_hidden(0.1), gains(only=(1, 1)))


@EITHER_WAY
def test_twin_loops_near_their_limit_do_not_alias(continuous):
    element = ratio([1], [1, 0], delay=2)
    project, limit = plant([[element, lag(1e-6, 1)], [None, element]], 0.001), math.pi / 4
    for share in (0.999, 1.001):
        settings = gains(u1_y1=(share * limit,), u2_y2=(share * limit,))
        assert stable(project, settings, continuous) == (share < 1)


@pytest.mark.parametrize(
    ("element", "loops"), [(lag(1, 5, delay=1), 25), (ratio([1], [1, 0.02, 1], 0.2), 16)]
)
def test_many_like_loops_do_not_turn_the_phase_unseen(element, loops):
    weak = lag(1e-6, 1)
    rows = [[{i: element, i + 1: weak}.get(j) for j in range(loops)] for i in range(loops)]
    terms = {f"u{k}_y{k}": (0.01, 0.001) for k in range(1, loops + 1)}
    assert spectral_radius(plant(element), gains(only=(0.01, 0.001))) < 1
    assert stable(plant(rows), gains(**terms))
    for wrong in range(1, 4):
        terms[f"u{wrong}_y{wrong}"] = (0.01, -0.001)
        assert not stable(plant(rows), gains(**terms))


@EITHER_WAY
def test_absurd_gains_are_unstable_and_still_get_figures(continuous):
    project = plant(lag(1e30, 10, delay=100), 0.001)
    found = evaluate(project, gains(only=(1e30, 1e30)), continuous=continuous)
    assert not found.stable and found.ise is None and found.mt > 0.9
