"""Small Stable-Baselines3 models of every family. Importing this skips a test file without them."""

import copy

import gymnasium as gym
import numpy as np
import pytest

torch = pytest.importorskip("torch")
sb3 = pytest.importorskip("stable_baselines3")
contrib = pytest.importorskip("sb3_contrib")
vec_env = pytest.importorskip("stable_baselines3.common.vec_env")


class Masked(gym.Wrapper):
    """Offers `rule(env.unwrapped)` as its mask, and refuses the other actions."""

    def __init__(self, env, rule):
        super().__init__(env)
        self.rule = rule

    def action_masks(self):
        return np.array(self.rule(self.unwrapped), bool)

    def step(self, action):
        assert self.action_masks()[action]
        return self.env.step(action)


def masked_pole():
    return Masked(gym.make("CartPole-v1"), lambda base: [True, base.state[2] > -0.05])


ON_POLICY = {"n_steps": 8, "batch_size": 8, "n_epochs": 1}
ALGORITHMS = {
    "DQN": (sb3.DQN, "CartPole-v1", {}),
    "QRDQN": (contrib.QRDQN, "CartPole-v1", {}),
    "SAC": (sb3.SAC, "Pendulum-v1", {}),
    "TD3": (sb3.TD3, "Pendulum-v1", {}),
    "DDPG": (sb3.DDPG, "Pendulum-v1", {}),
    "TQC": (contrib.TQC, "Pendulum-v1", {}),
    "PPO": (sb3.PPO, "Pendulum-v1", ON_POLICY),
    "A2C": (sb3.A2C, "CartPole-v1", {"n_steps": 8}),
    "CrossQ": (contrib.CrossQ, "Pendulum-v1", {}),
    "TRPO": (contrib.TRPO, "CartPole-v1", {"n_steps": 8, "batch_size": 8, "n_critic_updates": 1}),
    "MaskablePPO": (contrib.MaskablePPO, masked_pole, ON_POLICY),
    "RecurrentPPO": (contrib.RecurrentPPO, "CartPole-v1", ON_POLICY),
}
OFF_POLICY = {"learning_starts": 16, "train_freq": 8, "batch_size": 8, "buffer_size": 10_000}
VALUE_STATES = ("PPO", "A2C", "TRPO", "MaskablePPO", "RecurrentPPO")


def make_model(name, env=None, **options):
    algorithm, _, own = ALGORITHMS[name]
    options = {"seed": 0, "policy_kwargs": {"net_arch": [8]}} | (own or OFF_POLICY) | options
    if name == "RecurrentPPO":
        options["policy_kwargs"] = options["policy_kwargs"] | {"lstm_hidden_size": 4}
    env = env or make_env(name)
    is_dict = isinstance(getattr(env, "observation_space", None), gym.spaces.Dict)
    kind = "MultiInput" if is_dict else "Mlp"
    return algorithm(kind + ("Lstm" if name == "RecurrentPPO" else "") + "Policy", env, **options)


def make_env(name):
    made = ALGORITHMS[name][1]
    return gym.make(made) if isinstance(made, str) else made()


def own_value(model, observation, action):
    """The value by the model's own interface."""
    name, policy = type(model).__name__, model.policy
    inputs = policy.obs_to_tensor(np.array([observation], np.float32))[0]
    with torch.no_grad():
        if name == "RecurrentPPO":
            blank = inputs.new_zeros(1, 1, 4)
            return policy.predict_values(inputs, (blank, blank), inputs.new_ones(1)).item()
        if name in VALUE_STATES:
            return policy.predict_values(inputs).item()
        if name in ("DQN", "QRDQN"):
            network = policy.q_net if name == "DQN" else policy.quantile_net
            return network(inputs)[..., action].mean().item()
        critic = copy.deepcopy(policy.critic).eval()  # CrossQ's batch statistics must stay
        critics = critic(inputs, inputs.new_tensor([[float(action) / 2]]))  # torques span -2 to 2
        return critics.mean().item() if name == "TQC" else min(critic.item() for critic in critics)


def assert_same_training(model, other):
    ours, theirs = model.policy.state_dict(), other.policy.state_dict()
    assert all(torch.equal(ours[name], theirs[name]) for name in ours)
    modes = [[module.training for module in each.policy.modules()] for each in (model, other)]
    assert modes[0] == modes[1]


def with_picture(env):
    """Dict observations: the environment's own as "x", and an image that depends on them."""
    ramp = np.arange(36 * 40).reshape(36, 40, 1)
    return gym.wrappers.TransformObservation(
        env,
        lambda x: {"x": x, "image": ((ramp + int(500 * x[2])) % 256).astype(np.uint8)},
        gym.spaces.Dict(
            x=env.observation_space, image=gym.spaces.Box(0, 255, ramp.shape, np.uint8)
        ),
    )
