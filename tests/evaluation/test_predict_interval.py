"""`predict_interval` on real evaluations: observations and values in all their forms."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

import rlci
from rlci.evaluation.visited import returns_to_go

from support import assert_same

GAMMA = 0.9


class Shrinking(gym.Env):
    """The state falls by a tenth at each step, and pays itself, so that V(x) = x / 0.19."""

    observation_space, action_space = spaces.Box(0, 2, (1,), np.float64), spaces.Discrete(2)

    def __init__(self, show=None, space=None):
        self.show = show or (lambda x: np.array([x]))
        self.observation_space = space or self.observation_space

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.np_random.uniform(1, 2)
        return self.show(self.x), {}

    def step(self, action):
        reward, self.x = self.x + action, 0.9 * self.x
        # The last step pays all that would have followed.
        has_ended = self.x < 0.4
        return (
            self.show(self.x),
            reward + has_ended * GAMMA * true_value(self.x),
            has_ended,
            False,
            {},
        )


def true_value(x):
    return x / (1 - 0.9 * GAMMA)


def critic(observation, action):
    return 1.5 * true_value(observation[0]) + np.sin(5 * observation[0])


def evaluate(env=None, values=critic, policy=lambda _: 0, rollouts=40):
    return rlci.evaluate(policy, env or Shrinking(), GAMMA, values, rollouts=rollouts, probes=0)


STATES = np.linspace(0.5, 1.5, 50)[:, None]
TRUTH = true_value(STATES[:, 0])


@pytest.fixture(scope="module")
def check():
    return evaluate()


def test_on_a_deterministic_task_the_range_holds_q_and_is_narrow(check):
    steps, calibration = check.steps, check.calibration()
    result = calibration.predict_interval(STATES)
    assert (result.status == "ok").all() and result.covers(TRUTH).mean() >= 0.9
    assert np.median(result.half_width) < calibration.error_bound / 50
    np.testing.assert_allclose(result.learner, [critic(each, 0) for each in STATES])
    assert "single return" in result.quantity and "not at each one" in result.notes[0]
    assert check.steps == steps and result.n == 40
    narrower = calibration.predict_interval(STATES, 0.5)
    assert (narrower.half_width < result.half_width).all()


def test_remote_and_broken_observations_are_unvisited(check):
    result = check.calibration().predict_interval([[1.0], [0.05], [9.0], [np.nan]])
    assert result.status.tolist() == ["ok", *["unvisited"] * 3]
    assert np.isnan(result.estimate[1:]).all() and np.isinf(result.low[1:]).all()


def test_one_observation_or_none_will_do_and_other_shapes_are_refused(check):
    calibration = check.calibration()
    assert_same(calibration.predict_interval(STATES[7]), calibration.predict_interval(STATES)[7])
    assert calibration.predict_interval([]).shape == (0,)
    with pytest.raises(ValueError, match=r"of shape \(1,\); got of shape \(4, 3\)"):
        calibration.predict_interval(np.zeros((4, 3)))
    with pytest.raises(ValueError, match="one number for each"):
        calibration.predict_interval(STATES, values=np.zeros((50, 2)))


def test_it_needs_no_critic():
    calibration = evaluate(values=None).calibration()
    result = calibration.predict_interval(STATES)
    assert result.covers(TRUTH).mean() >= 0.9 and result.half_width.max() < 0.1
    assert result.learner is None and calibration.bias.status == "unvisited"
    assert calibration.to_frame().empty and "values=" in repr(calibration)
    with pytest.raises(ValueError, match="recorded no values"):
        calibration.predict_interval(STATES, values=TRUTH)


@pytest.mark.parametrize("rollouts", [2, 18])
def test_too_few_episodes_give_no_bounds(rollouts):
    result = evaluate(rollouts=rollouts).calibration().predict_interval([1.0])
    assert result.status == "sparse" and result.high == np.inf
    assert "at least 19" in result.advice["sparse"]


def test_a_saved_file_gives_the_same_ranges_with_values(check, tmp_path):
    live = check.calibration().predict_interval(STATES)
    check.save(tmp_path / "check.rlci")
    check.calibration().save(tmp_path / "calibration.rlci")
    for loaded in (
        rlci.load(tmp_path / "check.rlci").calibration(),
        rlci.load(tmp_path / "calibration.rlci"),
        pickle.loads(pickle.dumps(check.calibration())),
    ):
        for values in (live.learner, critic, lambda observation: critic(observation, 0)):
            assert_same(loaded.predict_interval(STATES, values=values), live)
        alone = loaded.predict_interval(STATES)
        assert alone.learner is None and alone.covers(TRUTH).mean() >= 0.9


def test_a_critic_that_has_learned_since_does_not_shift_the_ranges():
    shift = [0.0]
    calibration = evaluate(values=lambda x, a: critic(x, a) + shift[0] * x[0]).calibration()
    before, shift[0] = calibration.predict_interval(STATES), 3.0
    after = calibration.predict_interval(STATES)
    np.testing.assert_allclose(after.learner - before.learner, 3 * STATES[:, 0])
    assert (after.status == "ok").all() and after.covers(TRUTH).mean() >= 0.9


def test_asking_leaves_a_policy_that_counts_its_calls_as_it_was():
    calls = [0]

    def counting(observation):
        calls[0] += 1
        return 0

    calibration = evaluate(policy=counting, rollouts=20).calibration()
    before = calls[0]
    assert np.isfinite(calibration.predict_interval(STATES).learner).all() and calls == [before]


def test_a_q_that_knew_the_random_action_does_not_narrow_the_range():
    """The first action decides half of the return's luck, and a new state's is not known."""
    generator = np.random.default_rng(0)

    def q(observation, action):
        return true_value(observation[0]) + action

    class OneStep(Shrinking):
        def step(self, action):
            return self.show(self.x), q([self.x], action), True, False, {}

    check = evaluate(OneStep(), q, lambda _: int(generator.integers(2)), 200)
    state = generator.bit_generator.state
    result = check.calibration().predict_interval(STATES + 0.5)
    assert generator.bit_generator.state == state
    truth = true_value(STATES[:, 0] + 0.5)
    assert result.covers([truth, truth + 1]).mean() >= 0.9


def test_wide_observations_go_by_the_value_and_allow_for_its_change(tmp_path):
    image, shift = spaces.Box(0, 2, (16, 16), np.float64), [0.0]
    env = Shrinking(lambda x: np.full((16, 16), x), image)
    check = evaluate(env, lambda x, _: 2 * x[0, 0] + shift[0])
    images, calibration = STATES[..., None] * np.ones((16, 16)), check.calibration()
    result = calibration.predict_interval(images)
    assert calibration.ranges.states.observations is None and "value alone" in repr(result)
    assert result.covers(TRUTH).mean() >= 0.9 and result.half_width.max() < 0.1
    assert calibration.predict_interval(5 * images[-1]).status == "unvisited"

    shift[0] = 0.02
    changed = calibration.predict_interval(images)
    assert changed.covers(TRUTH).mean() >= 0.9 and "learned since" in repr(changed)

    check.save(tmp_path / "check.rlci")
    loaded = rlci.load(tmp_path / "check.rlci").calibration()
    assert_same(loaded.predict_interval(images, values=result.learner), result)
    assert_same(loaded.predict_interval(images[3, 0], values=result.learner[3]), result[3])
    assert_same(loaded.predict_interval(images, values=lambda x, _: 2 * x[0, 0]), result)
    with pytest.raises(ValueError, match="depend on the action"):
        loaded.predict_interval(images, values=lambda x, action: 2 * x[0, 0] + action)
    blind = loaded.predict_interval(images)
    assert np.ptp(blind.low) == 0 and blind.covers(TRUTH).all() and "same range" in repr(blind)


@pytest.mark.parametrize("shape", [(1,), (16, 16)])
def test_a_vector_environment_keeps_its_critic_at_hand(shape):
    space = spaces.Box(0, 2, shape, np.float64)
    envs = gym.vector.SyncVectorEnv([lambda: Shrinking(lambda x: np.full(shape, x), space)] * 8)
    check = evaluate(envs, lambda x, _: 2 * x.flat[0])
    result = check.calibration().predict_interval([np.full(shape, x) for x in STATES[:, 0]])
    np.testing.assert_allclose(result.learner, 2 * STATES[:, 0])
    assert result.covers(TRUTH).mean() >= 0.9 and result.half_width.max() < 0.1


@pytest.mark.parametrize("shape", [(1,), (16, 16)])
@pytest.mark.parametrize("is_vector", [False, True])
@pytest.mark.parametrize("reads_env", [False, True])
def test_a_critic_is_not_asked_about_an_action_that_a_mask_may_forbid(shape, is_vector, reads_env):
    class Masked(Shrinking):
        def action_masks(self):
            return np.array([True, self.x > 1.3])

        def step(self, action):
            return self.show(self.x), q(self.x, action), True, False, {}

    def q(observation, action):
        x = np.ravel(observation)[0]
        return x + action * (0.5 if x <= 1.3 else -0.5)

    def make():
        return Masked(lambda x: np.full(shape, x), spaces.Box(0, 2, shape, np.float64))

    def policy(observations):
        masks = np.array(env.unwrapped.call("action_masks") if is_vector else [env.action_masks()])
        return np.where(masks, [[q(each, 0), q(each, 1)] for each in observations], -1).argmax(1)

    env = gym.vector.VectorWrapper(gym.vector.SyncVectorEnv([make] * 10)) if is_vector else make()
    keywords = {"rollouts": 200, "probes": 0, "batched": reads_env}
    check = rlci.evaluate(policy if reads_env else None, env, GAMMA, q, **keywords)
    truth = np.linspace(1, 2, 100)
    result = check.calibration().predict_interval([np.full(shape, x) for x in truth])
    assert result.covers(truth).mean() >= 0.9
    assert result.learner is None and "Pass values=" in repr(result)


def test_dicts_and_tuples_are_taken_one_by_one_or_stacked():
    def show(x):
        return {"z": (int(x > 1), np.array([x, -x])), "a": np.array([x], np.float32)}

    pair = spaces.Tuple([spaces.Discrete(2), spaces.Box(-2, 2, (2,), np.float64)])
    space = spaces.Dict({"z": pair, "a": spaces.Box(0, 2, (1,))})
    calibration = evaluate(Shrinking(show, space), lambda x, _: x["z"][1][0]).calibration()
    listed = [show(x) for x in STATES[:, 0]]
    result = calibration.predict_interval(listed)
    assert result.covers(TRUTH).mean() >= 0.9 and result.learner.tolist() == STATES[:, 0].tolist()
    stacked = {"a": np.float32(STATES), "z": (STATES[:, 0] > 1, STATES * [1, -1])}
    assert_same(calibration.predict_interval(stacked), result)
    assert_same(calibration.predict_interval(listed[3]), result[3])


def test_a_numbered_state_is_unvisited_unless_it_was_seen():
    env = Shrinking(lambda x: 2 * int(500 * x), spaces.Discrete(2_000))
    calibration = evaluate(env, None).calibration()
    seen = int(calibration.ranges.states.observations[5, 0])
    assert calibration.predict_interval([seen, seen + 1]).status.tolist() == ["ok", "unvisited"]


def test_a_training_run_keeps_only_its_latest_observations():
    options = {"policy": lambda _: 0, "values": critic, "eval_env": Shrinking, "probes": 0}
    env = rlci.wrappers.CIWrapper(Shrinking(), GAMMA, rollouts=30, **options)
    for step in range(1, 201):
        env.reset(seed=step), env.step(0)
        if step % 100 == 0:
            env.evaluate()
    result = env.calibration().predict_interval(STATES)
    assert result.covers(TRUTH).mean() >= 0.9 and result.learner is not None
    kept = [view for each in env.monitor.snapshots.kept for view in each.views]
    assert kept and all(view.episodes.visited.observations is None for view in kept)
    earlier = env.calibration(step=150).predict_interval(STATES, values=result.learner)
    assert earlier.covers(TRUTH).mean() >= 0.9 and "value alone" in repr(earlier)


@pytest.mark.slow
def test_a_callback_answers_with_its_models_values():
    sb3, torch = pytest.importorskip("stable_baselines3"), pytest.importorskip("torch")
    model = sb3.DQN("MlpPolicy", Shrinking(), gamma=GAMMA, learning_starts=50, seed=0)
    callback = rlci.wrappers.SB3Callback(eval_env=Shrinking(), probes=0, rollouts=30)
    model.learn(200, callback=callback)
    state = torch.get_rng_state()
    result = callback.calibration().predict_interval(torch.tensor(STATES, requires_grad=True))
    assert torch.equal(torch.get_rng_state(), state) and (result.status == "ok").mean() > 0.9
    expected = model.q_net.cpu()(torch.tensor(STATES)).max(dim=1).values.detach()
    np.testing.assert_allclose(result.learner, expected, rtol=1e-5)


def test_early_costs_do_not_leak_into_the_returns_of_late_states():
    """The first steps cost much and later ones nothing, in an episode that never ends."""

    class Settling(Shrinking):
        def step(self, action):
            reward, self.x = -100 * self.x, 0.5 * self.x
            return self.show(self.x), reward, False, False, {}

    env = gym.wrappers.TimeLimit(Settling(), 200)
    check = rlci.evaluate(lambda _: 0, env, 0.98, lambda x, a: 0.0, rollouts=20, probes=0)
    result = check.calibration().predict_interval([0.0])
    assert abs(result.estimate) < 1e-3 and 0 in result


@pytest.mark.parametrize("gamma", [0, 0.3, 1])
def test_returns_to_go_follow_their_recursion_past_underflow_and_lost_lives(gamma):
    rewards, bonuses = np.random.default_rng(0).normal(size=(2, 900))
    found = returns_to_go(rewards, bonuses, gamma, [3, 700], 5.0)
    following = np.append(found[1:] + bonuses[1:], 5.0)
    following[[2, 699]] = 0
    np.testing.assert_allclose(found, rewards + gamma * following, atol=1e-9)
