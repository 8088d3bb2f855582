import gymnasium
import jax
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from numpy.testing import assert_allclose, assert_array_equal

import jaxsum.gym
from jaxsum._bridges import episodes

import oracle

NAME, GAINS = "jaxsum/Scheduler-v0", np.array([4, 1, 0.25])


@pytest.mark.filterwarnings("error")
def test_gymnasiums_own_check():
    check_env(gymnasium.make(NAME, gains=GAINS).unwrapped)


@pytest.mark.parametrize("fairness", [1, pytest.param(2, marks=pytest.mark.exhaustive)])
def test_many_copies_earn_the_exact_rates_and_their_utility(fairness):
    envs = gymnasium.make_vec(NAME, 256, gains=[*GAINS, 0], slots=50, fairness=fairness)
    assert isinstance(envs, jaxsum.gym.SchedulerVectorEnv)
    first, _ = envs.reset(seed=1)
    actions = np.tile([0.2, 0.5, 1, 1, 0.6], (256, 1))
    observations, rewards, _, truncated, _ = zip(
        *(envs.step(actions) for _ in range(51)), strict=True
    )
    assert np.flatnonzero(np.all(truncated, 1)).tolist() == [49]
    assert all(x in envs.observation_space for x in observations)
    throughputs = observations[49][:, 4:7]
    truth = oracle.evaluate(GAINS, 0.6, 10, "weighted", "zf", weights=actions[0, :3]).user_rates
    assert (abs(throughputs.mean(0) - truth) < 4 * throughputs.std(0) / 16).all()
    floored = throughputs + 1e-3
    utility = np.exp(np.log(floored).mean(1)) if fairness == 1 else 1 / (1 / floored).mean(1)
    assert_allclose(np.sum(rewards, 0), utility - 1e-3, 1e-3, 1e-5)
    assert not observations[50][:, 4:].any()
    assert_array_equal(envs.reset(seed=1)[0], first)


def test_bad_input():
    env = gymnasium.make(NAME, gains=GAINS).unwrapped
    env.reset(seed=0)
    for action, message in [
        ([1, 1, 1, 2], "alpha must"),
        ([1, -1, 1, 0], "at least 0"),
        ([1], "3 weights"),
    ]:
        with pytest.raises(ValueError, match=message):
            env.step(action)
    with pytest.raises(ValueError, match="negative gains"):
        gymnasium.make(NAME, gains=[-90, -100])


def restored(spec):
    return gymnasium.envs.registration.EnvSpec.from_json(spec.to_json())


def test_the_registered_spec_can_be_saved():
    assert gymnasium.make_vec(restored(gymnasium.spec(NAME)), 1).spec.max_episode_steps == 1000


@pytest.mark.parametrize(
    ("settings", "length"),
    [
        ({}, 1000),
        ({"slots": 1002}, 1002),
        ({"max_episode_steps": 2}, 2),
        ({"max_episode_steps": 1003}, 1003),
        ({"max_episode_steps": 1000, "slots": 1002}, 1000),
        ({"max_episode_steps": 9, "slots": 4}, 4),
        ({"max_episode_steps": -1}, None),
    ],
)
def test_episodes_end_where_they_were_asked_to(settings, length, monkeypatch):
    def step(*arguments, served=[], real=episodes._step):  # noqa: B006
        """Only the count of the slots matters here, so the first stands for all."""
        served[:] = served or jax.tree.map(np.asarray, [real(*arguments)[1]])
        return arguments[0], served[0]

    monkeypatch.setattr(episodes, "_step", step)
    single = gymnasium.make(NAME, users=3, **settings)
    vectors = [gymnasium.make_vec(NAME, 1, mode, users=3, **settings) for mode in (None, "sync")]
    assert [x.spec.max_episode_steps for x in vectors] == [length] * 2
    for env in (
        single,
        gymnasium.make(restored(single.spec)),
        gymnasium.make_vec(single.spec, 1),
        *vectors,
        *(gymnasium.make_vec(x.spec) for x in vectors),
        *(gymnasium.make_vec(restored(x.spec)) for x in (single, *vectors)),
    ):
        env.reset(seed=0)
        action = env.action_space.sample()
        assert next((n for n in range(1, 1010) if env.step(action)[3]), None) == length


@pytest.mark.exhaustive
def test_an_environment_on_3gpps_channels():
    envs = gymnasium.make_vec(NAME, 2, scenario="umi", array="2x2x2", user_antennas=2, users=3)
    first, _ = envs.reset(seed=0)
    second, _, _, _, info = envs.step(np.tile([1, 1, 1, 0], (2, 1)))
    assert 0 < abs(second - first)[:, :3].max() < 1, "a walker's channel changes slowly"
    alone = np.log2(1 + 10 ** (first[:, :3] / 10))
    assert_allclose(info["rates"].sum(1), (alone * (info["rates"] > 0)).sum(1), 1e-4)
    with pytest.raises(ValueError, match="needs a scenario"):
        gymnasium.make(NAME, speed_kmh=30)


@pytest.mark.exhaustive
def test_queues_under_max_weight():
    traffic = {"gains": GAINS, "arrivals": [0.8, 0.4, 0], "packet": 2}
    envs = gymnasium.make_vec(NAME, 64, policy=jaxsum.policies.greedy(), **traffic)
    observation, total = envs.reset(seed=0)[0], 0
    for _ in range(400):
        backlog = observation[:, 6:]
        observation, reward, _, _, info = envs.step(backlog / (1 + backlog.max(1, keepdims=True)))
        assert observation in envs.observation_space
        assert (info["rates"] <= backlog).all()
        assert_allclose(reward, (info["rates"] - backlog).sum(1) / 1.2, 1e-4, 1e-5)
        total += reward.mean() / 400
    assert_array_equal(info["backlog"], observation[:, 6:])
    assert_allclose(1 - total, (info["delay"] @ traffic["arrivals"]).mean() / 1.2, 0.02)


@pytest.mark.exhaustive
def test_an_action_of_0_waits_only_with_queues():
    for traffic, is_served in (({}, True), ({"arrivals": 5, "packet": 0}, False)):
        env = gymnasium.make(NAME, gains=GAINS, **traffic)
        env.reset(seed=0)
        assert env.step([0, 0, 0, 0.5])[4]["rates"].any() == is_served
    env = gymnasium.make(NAME, gains=GAINS, policy=lambda h, p: np.ones((2, 3)))
    env.reset(seed=0)
    with pytest.raises(ValueError, match="6 times the cell's power"):
        env.step([1, 1, 1])
