"""Policies, simulators and training on a GPU. Each test also runs on the CPU."""

import gymnasium as gym
import numpy as np
import pytest

import rlci
from rlci.wrappers import CIWrapper, VectorCIWrapper

torch = pytest.importorskip("torch")

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=needs_cuda)])
def device(request):
    return request.param


def generator_states():
    cuda = torch.cuda.get_rng_state_all() if torch.cuda.is_available() else []
    return [each.tolist() for each in (torch.get_rng_state(), *cuda)]


def balancing(device, dtype=torch.float32):
    """A Q network for CartPole whose greedy action follows the sign of the pole's angle."""
    network = torch.nn.Linear(4, 2, bias=False)
    network.weight.data = torch.tensor([[0, 0, -1.0, 0], [0, 0, 1.0, 0]])
    return network.to(device, dtype)


class Coins:
    """A task in Isaac Lab's style. A step pays 1 and the action, and ends it with chance 1/4."""

    is_vector_env, metadata = True, {}
    single_observation_space = gym.spaces.Box(0, 1, (3,))
    single_action_space = gym.spaces.Box(0, 1, (1,))

    def __init__(self, device, num_envs=256):
        self.num_envs, self.generator = num_envs, torch.Generator(device)
        self.observation_space = gym.spaces.Box(0, 1, (num_envs, 3))
        self.action_space = gym.spaces.Box(0, 1, (num_envs, 1))
        self.unwrapped, self.state = self, torch.zeros(num_envs, 3, device=device)

    def reset(self, *, seed=None, options=None):
        if seed is not None:
            self.generator.manual_seed(seed)
        return self.state.uniform_(generator=self.generator), {}

    def step(self, actions):
        assert actions.device == self.state.device
        ended = self.state.uniform_(generator=self.generator)[:, 0] < 0.25
        info = {"success": ended & (self.state[:, 1] < 0.5)}
        return self.state, 1 + actions[:, 0].float(), ended, torch.zeros_like(ended), info

    def close(self):
        pass


def constant(inputs, value, device):
    layer = torch.nn.Linear(inputs, 1, device=device)
    torch.nn.init.zeros_(layer.weight), torch.nn.init.constant_(layer.bias, value)
    return layer


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_a_module_runs_the_episodes_of_the_same_rule_as_a_function(device, dtype):
    keywords = {"gamma": 0.9, "rollouts": 20, "probes": 0, "seed": 1}
    plain = rlci.evaluate(lambda obs: int(obs[2] > 0), "CartPole-v1", **keywords)
    network = balancing(device, dtype)
    check = rlci.evaluate(network, "CartPole-v1", values=network, **keywords)
    assert check.episodes()["return"].tolist() == plain.episodes()["return"].tolist()
    # The network's values are at most the pole's angle, so nearly the whole return is its error.
    assert check.overestimate().estimate == pytest.approx(-plain.policy_value().estimate, abs=0.05)


def test_a_policy_that_samples_is_seeded_and_its_generator_is_handed_back(device):
    def sampling(_):
        return torch.randint(2, (), device=device)

    before = generator_states()
    first = rlci.evaluate(sampling, "CartPole-v1", rollouts=20, seed=1).episodes()
    assert generator_states() == before
    torch.rand(1, device=device)
    assert rlci.evaluate(sampling, "CartPole-v1", rollouts=20, seed=1).episodes().equals(first)


def test_a_simulator_on_the_device_gives_the_known_values(device):
    actor, critic = constant(3, 0.5, device), constant(3, 7.0, device)
    check = rlci.evaluate(actor, Coins(device), 0.9, values=critic, rollouts=2_048, seed=0)
    value = 1.5 / (1 - 0.9 * 0.75)
    results = check.episode_return(0.999), check.policy_value(level=0.999)
    results += check.success_rate(0.999), check.calibration(0.999).bias
    for result, truth in zip(results, (6, value, 0.5, 7 - value), strict=True):
        assert result.status == "ok" and truth in result and result.half_width < 0.2 * truth
    ranges = check.calibration().predict_interval(torch.rand(5, 3, device=device))
    assert np.all(ranges.covers(value))
    gain = rlci.compare(constant(3, 1.0, device), actor, Coins(device), level=0.999)
    assert 2 in gain and gain.low > 0


def test_a_simulator_on_the_device_can_be_wrapped_for_training(device):
    actor = constant(3, 0.5, device)
    envs = VectorCIWrapper(
        Coins(device), 0.9, policy=actor, batched=True, eval_env=lambda: Coins(device), seed=0
    )
    observations, _ = envs.reset(seed=0)
    for _ in range(50):
        observations = envs.step(actor(observations).detach())[0]
    assert observations.device.type == device
    result = envs.episode_return(0.999)
    assert result.status == "ok" and 6 in result


def test_a_simulator_in_jax_gives_the_known_return():
    jax = pytest.importorskip("jax")

    class JaxCoins(Coins):
        def reset(self, *, seed=None, options=None):
            self.key = self.key if seed is None else jax.random.key(seed % 2**31)
            return self.draw(), {}

        def draw(self):
            self.key, used = jax.random.split(self.key)
            return jax.random.uniform(used, (self.num_envs, 3))

        def step(self, actions):
            assert isinstance(actions, jax.Array)
            ended = (state := self.draw())[:, 0] < 0.25
            return state, 1 + actions[:, 0], ended, ended & False, {}

    check = rlci.evaluate(lambda obs: 0 * obs[:, :1] + 0.5, JaxCoins("cpu"), 0.9, batched=True)
    result = check.episode_return(0.999)
    assert result.status == "ok" and 6 in result


@pytest.mark.slow
def test_an_own_loop_trains_the_same_network_with_the_wrapper(device):
    def train(is_watched):
        torch.manual_seed(0)
        network = torch.nn.Sequential(torch.nn.Linear(4, 2), torch.nn.Dropout(0.1)).to(device)
        optimizer, env = torch.optim.SGD(network.parameters(), 0.01), gym.make("CartPole-v1")
        if is_watched:
            eval_env = gym.make("CartPole-v1")
            env = CIWrapper(env, 0.9, values=network, eval_env=eval_env, eval_share=8, probes=0)
        observation, _ = env.reset(seed=0)
        for _ in range(600):
            values = network(torch.as_tensor(observation, device=device))
            action = int(torch.multinomial(values.softmax(0), 1))
            observation, reward, *ends, _ = env.step(action)
            optimizer.zero_grad(), (values[action] - reward).square().backward(), optimizer.step()
            observation = env.reset()[0] if any(ends) else observation
        return env, [each.tolist() for each in network.parameters()]

    (env, watched), (_, plain) = train(True), train(False)
    assert watched == plain
    assert len(env.return_history()) > 1 and env.calibration().bias.status == "ok"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:You are trying to run PPO on the GPU")
@pytest.mark.parametrize("callback_name", ["SB3Callback", "EvalCallback"])
@pytest.mark.parametrize("name", ["DQN", "PPO", "SAC"])
def test_stable_baselines3_trains_the_same_network_with_a_callback(device, name, callback_name):
    sb3 = pytest.importorskip("stable_baselines3")
    task = "Pendulum-v1" if name == "SAC" else "CartPole-v1"
    options = {"n_steps": 128, "n_epochs": 2} if name == "PPO" else {"train_freq": 16}

    def train(callback):
        model = getattr(sb3, name)("MlpPolicy", task, gamma=0.9, seed=0, device=device, **options)
        return [each.tolist() for each in model.learn(384, callback).policy.parameters()]

    keywords = {"eval_freq": 128, "verbose": 0} if callback_name == "EvalCallback" else {}
    env = sb3.common.monitor.Monitor(gym.make(task))
    callback = getattr(rlci.wrappers, callback_name)(env, **keywords)
    assert train(callback) == train(None)
    assert np.isfinite(callback.episode_return().estimate)
    if callback_name == "EvalCallback":
        assert callback.best(rollouts=20).episode_return().status == "ok"


@pytest.mark.slow
def test_workers_run_the_same_episodes(device):
    first, second = (
        rlci.evaluate(balancing(device), "CartPole-v1", rollouts=40, seed=0, jobs=jobs).episodes()
        for jobs in (1, 2)
    )
    assert first.equals(second)


def test_members_are_copied_out_of_processes_forked_after_the_device_was_used(device):
    sb3 = pytest.importorskip("stable_baselines3")
    model = sb3.DQN("MlpPolicy", "CartPole-v1", seed=0, device=device)
    envs = sb3.common.vec_env.SubprocVecEnv([lambda: gym.make("CartPole-v1")], start_method="fork")
    forked, plain = (
        rlci.evaluate(model, env, rollouts=10, probes=0, seed=0).episodes()
        for env in (envs, "CartPole-v1")
    )
    envs.close()
    assert forked["return"].tolist() == plain["return"].tolist()


def test_generators_that_a_forked_process_cannot_use_are_left_alone(monkeypatch):
    """A forked process inherits CUDA's generators, while torch reports CUDA as not initialized."""

    class Inherited:
        def get_state(self):
            raise RuntimeError("CUDA error: initialization error")

    monkeypatch.setattr(torch.cuda, "default_generators", (Inherited(),))
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: False)
    result = rlci.evaluate(balancing("cpu"), "CartPole-v1", rollouts=20, seed=0).episode_return()
    assert result.status == "ok"


def test_scores_and_paths_may_be_tensors(device):
    scores = torch.arange(40.0, device=device, dtype=torch.bfloat16).requires_grad_()
    assert rlci.mean_interval(scores).estimate == rlci.mean_interval(list(scores)).estimate == 19.5
    tracker = rlci.Tracker()
    for score in scores:
        tracker.update(score)
    assert tracker.interval().estimate == pytest.approx(19.5)
