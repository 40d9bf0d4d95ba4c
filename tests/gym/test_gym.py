import numpy as np
import pytest
import torch

import diffinv as di
from tests import real

gymnasium = pytest.importorskip("gymnasium")
NAME = "diffinv.gym:diffinv/Inverter-v0"


def _complex(pairs):
    return pairs[:, 0].astype(float) + 1j * pairs[:, 1]


def _holding_action(observation):
    """The action whose current at rest is the setpoint's."""
    action = _complex(observation[:, 2:4]) * _complex(observation[:, 6:8]) / 2
    return np.stack([action.real, action.imag], -1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("mode", ["PQ", "PV2", "QV2"])
def test_passes_gymnasiums_checks(mode):
    from gymnasium.utils.env_checker import check_env

    check_env(gymnasium.make(NAME, mode=mode).unwrapped)


def test_vector_form_behaves_as_gymnasiums_own_vectoriser_across_resets():
    ours, theirs = (
        gymnasium.wrappers.vector.RecordEpisodeStatistics(
            gymnasium.make_vec(NAME, 1, vectorization_mode=way, t_end=3e-3)
        )
        for way in ("vector_entry_point", "sync")
    )
    assert isinstance(ours.unwrapped, di.gym.InverterVectorEnv)
    assert (ours.observation_space, ours.action_space) == (
        theirs.observation_space,
        theirs.action_space,
    )
    np.testing.assert_array_equal(ours.reset(seed=3)[0], theirs.reset(seed=3)[0])
    ours.action_space.seed(0)
    for _ in range(9):
        action = ours.action_space.sample()
        (*found, info), (*expected, other) = ours.step(action), theirs.step(action)
        for a, b in zip(found, expected, strict=True):
            np.testing.assert_array_equal(a, b, strict=True)
        assert info.keys() == other.keys()
        assert found[0] in ours.observation_space
    assert list(ours.length_queue) == [3, 3]


def test_current_and_reward_follow_the_circuits_closed_form():
    R, L, period = np.array([0.8, 0.0, 3.0]), 1.5e-3, 2e-3
    env = di.gym.InverterVectorEnv(3, di.Inverter(R, L, 120.0, 10 / 3), period=period, penalty=7)
    before, _ = env.reset(seed=0)
    action = np.array([[0.9, -0.3], [0.1, 0.2], [-5.0, 1.0]])
    after, reward, _, _, info = env.step(action)

    Z, t = R + 2j * np.pi * 60 * L, period * np.arange(1, 11)[:, None] / 10
    drop, goal = 2 * abs(Z) * _complex(action.clip(-1, 1)), _complex(before[:, 2:4])
    x = drop / Z + (_complex(before[:, :2]) - drop / Z) * np.exp(-Z / L * t)
    error = (1 + drop / 36) * x.conj() - (1 + Z * goal / 36) * goal.conj()
    cost = abs(error) ** 2 + 7 * np.maximum(abs(x) - 1, 0) ** 2
    np.testing.assert_allclose(_complex(after[:, :2]), x[-1], atol=1e-6)
    np.testing.assert_allclose(info["peak_current"], abs(x).max(0), atol=1e-6)
    np.testing.assert_allclose(reward, -cost.mean(0), rtol=1e-5)


@pytest.mark.parametrize("lcl", [False, True])
def test_every_setpoint_can_be_held_within_the_limit(lcl):
    inverter = di.LCLInverter(0.4, 1.5e-3, 1e-6, 0.9, 2e-3, 120.0, 10 / 3, 60.0) if lcl else None
    env = di.gym.InverterVectorEnv(200, inverter, mode="PV2")
    observation, _ = env.reset(seed=1)
    for _ in range(100):
        observation, reward, _, truncated, info = env.step(_holding_action(observation))
    assert truncated.all()
    assert reward.min() > -1e-8
    assert 0.999 < info["peak_current"].max() < 1.0001


def test_bad_input_is_named_and_loses_nothing():
    env = di.gym.InverterVectorEnv(2)
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step(np.zeros((2, 2)))
    env.reset(seed=0)
    for actions, message in ((np.zeros(2), r"got shape \(2,\)"), (np.full((2, 2), np.nan), "NaN")):
        with pytest.raises(ValueError, match=message):
            env.step(actions)
    assert np.isfinite(env.step(np.zeros((2, 2)))[0]).all()
    with pytest.raises(ValueError, match=r"batch shape \(\) or \(2,\); got \(3,\)"):
        di.gym.InverterVectorEnv(2, di.Inverter(np.ones(3), 1e-3, 120.0, 3.0))
    with pytest.raises(ValueError, match="Did you mean 'PV2'"):
        di.gym.InverterVectorEnv(mode="PV")


def test_takes_what_training_scripts_pass():
    env, many = (
        gymnasium.make(NAME, render_mode=None),
        gymnasium.make_vec(NAME, 2, render_mode=None),
    )
    assert env.render_mode is many.render_mode is None
    rewards = []
    for action in ([0.5, 0.0], torch.tensor([0.5, 0.0], requires_grad=True)):
        env.reset(seed=0)
        rewards.append(env.step(action)[1])
    assert rewards[0] == rewards[1]
    with pytest.raises(TypeError, match="render_mode must be None"):
        di.gym.InverterEnv(render_mode="human")


def _limited(agent):
    return di.Firmware(di.CurrentLimiter(agent), v_max=1.3 * real.E, noise=0.002)


def _faulted(random):
    return di.Grid.sag(random.uniform(0.3, 0.9), at=0.005, kind="C")


@pytest.mark.filterwarnings("error")
def test_a_real_inverter_passes_the_checks_and_its_limiter_holds_any_agent():
    from gymnasium.utils.env_checker import check_env

    options = {"inverter": real.l_filter(scr=10), "firmware": _limited, "grid": _faulted}
    check_env(gymnasium.make(NAME, **options).unwrapped)
    env = di.gym.InverterVectorEnv(32, **options)
    env.reset(seed=0)
    env.action_space.seed(0)
    peaks = np.array([env.step(env.action_space.sample())[4]["peak_current"] for _ in range(30)])
    assert 0.95 < peaks.max() < 1.3


def test_a_real_inverter_acts_late_and_settles_where_the_circuit_says():
    inverter = real.l_filter(scr=None, x_over_r=None, r_pu=0.1)  # the lock is on the source
    env = di.gym.InverterVectorEnv(2, inverter, period=1e-4, firmware=di.Firmware)
    action, seen = np.array([[0.3, 0.2], [-0.1, 0.4]]), []
    for scale in (0, 1):
        env.reset(seed=0)
        seen.append([env.step(scale * action)[0][:, :2] for _ in range(3)])
    # One period of delay, one to take effect, and only then a sample.
    assert [np.array_equal(*pair) for pair in zip(*seen, strict=True)] == [True, True, False]

    env = di.gym.InverterVectorEnv(2, inverter, period=0.1, firmware=di.Firmware)
    env.reset(seed=0)
    observation, Z = env.step(action)[0], 0.1 + 0.15j
    expected = 2 * abs(Z) * _complex(action) / Z
    np.testing.assert_allclose(_complex(observation[:, :2]), expected, atol=2e-3)
    np.testing.assert_allclose(_complex(observation[:, 6:]), 1, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": di.Grid.sag(0.5, 0.01)}, "grid needs a real inverter"),
        ({"firmware": di.Firmware(di.PQDroop())}, "must be a function that wraps the agent"),
        ({"firmware": di.SafetyFilter}, "got SafetyFilter"),
        ({"firmware": di.Firmware, "period": 2.5e-4}, "whole multiple"),
        ({"firmware": di.Firmware, "grid": di.Grid.sag(np.ones(3), 0.01)}, r"got \(3,\)"),
    ],
)
def test_a_real_inverter_is_checked(options, message):
    with pytest.raises(ValueError, match=message):
        di.gym.InverterVectorEnv(2, **options).reset()
