"""Torch modules as policies and values, in every form in which their owners call them."""

import copy
from functools import partial

import gymnasium as gym
import numpy as np
import pytest

import rlci
from rlci.evaluation.prepare import prepare
from rlci.evaluation.seeding import global_generators, preserved, reseed
from rlci.wrappers import CIWrapper

torch = pytest.importorskip("torch")
pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit")
POLE = partial(gym.make, "CartPole-v1")


def short_pole():
    return POLE(max_episode_steps=12)


def plain_episodes(policy, env, gamma=0.99, **options):
    return rlci.evaluate(policy, env, gamma, **{"rollouts": 20, "probes": 0} | options)


def linear(*rows):
    layer = torch.nn.Linear(len(rows[0]), len(rows), bias=False)
    layer.weight.data = torch.tensor(rows)
    return layer


class Lambda(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.forward = function


SCORES = linear([0.0, 0.0, -1.0, 0.0], [0.0, 0.0, 1.0, 0.0])


@pytest.mark.parametrize(
    "module",
    [
        torch.nn.Sequential(SCORES, torch.nn.Dropout(0.9)),
        Lambda(lambda x: SCORES(x).argmax(1)),
        Lambda(lambda x: torch.distributions.Categorical(logits=1e9 * SCORES(x))),
        Lambda(lambda observation: int(observation[2] > 0)),
    ],
)
def test_a_module_acts_in_evaluation_mode_and_is_left_alone(module):
    expected = plain_episodes(lambda o: int(o[2] > 0), POLE, 1, rollouts=4).episodes()["return"]
    assert plain_episodes(module, POLE, 1, rollouts=4).episodes()["return"].equals(expected)
    assert all(each.training for each in module.modules()) and SCORES.weight.grad is None


@pytest.mark.parametrize(
    ("module", "expected"),
    [
        (torch.nn.Embedding.from_pretrained(torch.arange(64.0).reshape(16, 4)), 3),
        (linear(*torch.eye(16)[:4].flip(0).tolist()), 1),
        (Lambda(lambda x: 7.0 + 0 * x), 7),
        (Lambda(lambda x, action: (action + 1.0, action + 9.0)), 4),
    ],
)
def test_a_module_gives_values_in_any_usual_form(module, expected):
    lake = gym.make("FrozenLake-v1", max_episode_steps=3)
    check = plain_episodes(lambda _: 3, lake, 1, rollouts=2, values=module)
    assert check.policy_value().learner == expected


def test_a_discrete_part_of_a_dict_goes_into_an_embedding():
    space = gym.spaces.Dict(x=POLE().observation_space, task=gym.spaces.Discrete(3))
    env = gym.wrappers.TransformObservation(short_pole(), lambda x: {"x": x, "task": 2}, space)
    embedding = torch.nn.Embedding.from_pretrained(torch.tensor([[0.0], [0.0], [1.0]]))
    module = Lambda(lambda both: SCORES(both["x"]) * embedding(both["task"]))
    assert plain_episodes(module, env, 1, rollouts=2).episode_return().estimate == 12


def test_a_function_leaves_the_batch_statistics_of_its_module_alone():
    norm = torch.nn.BatchNorm1d(1)

    def policy(observation):
        return int(norm(torch.as_tensor(observation)[:, None])[2] > 0)

    plain_episodes(policy, POLE, 1, rollouts=2, values=lambda o, a: policy(o))
    assert norm.training and norm.num_batches_tracked == 0 and norm.running_mean == 0


def test_a_module_that_ends_in_a_softmax_samples_from_its_probabilities():
    scores = linear([0.0, 0.0, 0.0, 0.0], [0.0, 0.0, 20.0, 5.0])
    returns = [
        plain_episodes(module, partial(POLE, max_episode_steps=50), 1, greedy=False).episodes()
        for module in (scores, torch.nn.Sequential(scores, torch.nn.Softmax(-1)))
    ]
    assert returns[0]["return"].equals(returns[1]["return"])


def test_a_recurrent_module_is_reset_and_gets_batches_of_one():
    class Recurrent(torch.nn.Module):
        """Pushes right in the first three steps of an episode."""

        def reset(self):
            self.hidden = torch.zeros(1, 1)

        def forward(self, batch):
            self.hidden = self.hidden + torch.ones_like(batch[:, :1])
            return torch.cat([self.hidden, torch.full((1, 1), 3.5)], dim=1)

    episodes = (check := plain_episodes(Recurrent(), "CartPole-v1", 1)).episodes()
    env = gym.make("CartPole-v1")
    for seed, length in zip(episodes["seed"], episodes["length"], strict=True):
        env.reset(seed=seed)
        ends = [env.step(int(step < 3))[2] for step in range(length)]
        assert ends == [False] * (length - 1) + [True]
    assert check.episode_return().status == "ok"


def test_a_function_may_hold_compiled_objects_while_torch_is_loaded():
    pytest.importorskip("Box2D")
    env = gym.make("LunarLander-v3", max_episode_steps=5)
    env.reset()
    check = plain_episodes(lambda _: env.action_space.sample(), env, 1)
    assert check.episode_return().status == "ok"


def test_a_frozen_script_module_acts():
    frozen = torch.jit.freeze(torch.jit.script(linear([0.0] * 4, [0.0, 0.0, 1.0, 0.0]).eval()))
    for policy in (frozen, lambda o: frozen(torch.as_tensor(o)).argmax()):
        assert plain_episodes(policy, short_pole, 1, rollouts=2).episode_return().estimate == 12


def test_a_mode_that_a_function_sets_is_restored():
    network = torch.nn.Sequential(SCORES, torch.nn.Dropout())
    plain_episodes(lambda o: network.eval()(torch.as_tensor(o)).argmax(), POLE, 1, rollouts=2)
    assert all(each.training for each in network.modules())


def test_a_module_that_does_not_fit_gets_an_adapter():
    with pytest.raises(ValueError, match="Pass a function from an observation"):
        plain_episodes(torch.nn.Linear(7, 2), POLE)
    with pytest.raises(ValueError, match="cannot read values"):
        plain_episodes(lambda _: 0, POLE, values=torch.nn.Linear(4, 5))


class Critic(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = linear([0.0, 0.0, 0.0, 1.0])

    def forward(self, observations, actions):
        return self.layer(torch.cat([observations, actions], 1))


def never_compile(*_):
    raise AssertionError("each size of batch would be compiled anew")


@pytest.mark.parametrize(
    "convert",
    [
        lambda module, _: module.bfloat16(),
        lambda module, _: torch.compile(module, backend=never_compile),
        lambda module, _: torch.nn.DataParallel(module),
        lambda module, inputs: torch.jit.trace(module, inputs),
    ],
)
def test_actors_and_critics_are_called_in_any_form(convert):
    class Constant(torch.nn.Linear):
        def __init__(self):
            super().__init__(3, 1)
            self.weight.data[:], self.bias.data[:] = 0, 0.5

    actor = convert(Constant(), (torch.zeros(2, 3),))
    critic = convert(Critic(), (torch.zeros(2, 3), torch.zeros(2, 1)))
    pendulum = gym.make("Pendulum-v1", max_episode_steps=3)
    with torch.autocast("cpu"):
        check = plain_episodes(actor, pendulum, 1, rollouts=2, values=critic)
    expected = plain_episodes(lambda _: [0.5], pendulum, 1, rollouts=2).episode_return()
    assert check.episode_return().estimate == pytest.approx(expected.estimate)
    assert check.policy_value().learner == 0.5


def test_a_squashed_gaussian_takes_its_squashed_mean():
    kinds = torch.distributions
    actor = Lambda(
        lambda x: kinds.TransformedDistribution(
            kinds.Normal(1 + 0 * x[:, :1], 1), kinds.TanhTransform()
        )
    )
    policy = prepare(actor, "Pendulum-v1", 1, greedy=True)[0]
    assert policy.act([0], [np.zeros(3)], None).actions[0] == pytest.approx(np.tanh(1))


def test_autocast_keeps_its_gradients_after_an_evaluation():
    network = torch.nn.Linear(4, 2)
    with torch.autocast("cpu"):
        plain_episodes(network, short_pole, 1, rollouts=2)
        network(torch.ones(1, 4)).sum().backward()
    assert network.weight.grad is not None


@pytest.mark.parametrize("as_function", [False, True])
def test_a_distributed_module_does_not_broadcast(as_function, monkeypatch):
    fake = pytest.importorskip("torch.testing._internal.distributed.fake_pg")
    torch.distributed.init_process_group("fake", rank=0, world_size=2, store=fake.FakeStore())
    try:
        layers = torch.nn.Sequential(torch.nn.BatchNorm1d(4).eval(), copy.deepcopy(SCORES))
        network = torch.nn.parallel.DistributedDataParallel(layers)
        monkeypatch.setattr(torch.distributed, "_broadcast_coalesced", never_compile)
        act = torch.no_grad()(lambda o: network(torch.as_tensor(o)[None]).argmax())
        policy = act if as_function else network
        in_training = CIWrapper(POLE(), 0.5, policy=policy, eval_env=short_pole, probes=0)
        for check in (in_training, plain_episodes(policy, short_pole, 1, rollouts=2)):
            assert check.episode_return().estimate == 12
        assert network.will_sync_module_buffers()
    finally:
        torch.distributed.destroy_process_group()


def test_a_network_that_gives_nan_is_refused_however_it_is_called():
    network = linear([np.nan] * 4, [0.0] * 4)
    for policy in (network, lambda o: network(torch.as_tensor(o)).argmax()):
        with pytest.raises(ValueError, match="gave NaN"):
            plain_episodes(policy, POLE, 1)
    policy = prepare(network, POLE, 1)[0]
    policy.start(None, np.random.default_rng(0), 3)
    policy.act(None, torch.zeros(3, 4), None)
    with pytest.raises(ValueError, match="gave NaN"):
        policy.check()
    unused = plain_episodes(lambda o: int(network is not None), short_pole, 1)
    assert unused.episode_return().status == "ok" and not network._forward_hooks


def test_a_batch_of_tensors_is_sampled_from_its_legal_actions():
    scores = Lambda(lambda x: torch.tensor([0.0, 1.0, 9.0]) + 0 * x[:, :1])
    policy = prepare(scores, "Acrobot-v1", 1, greedy=False)[0]
    policy.start(None, np.random.default_rng(0), count := 10_000)
    torch.manual_seed(0)
    actions = policy.act(None, torch.zeros(count, 6), np.tile([True, True, False], (count, 1)))[0]
    chance = np.e / (1 + np.e)
    assert actions.dtype == torch.long and actions.max() == 1
    assert abs(actions.float().mean() - chance) < 4 * np.sqrt(chance * (1 - chance) / count)


def test_later_batches_stay_on_their_device():
    """Nothing can be read from a tensor on the meta device, so a trip to the host would raise."""
    network = copy.deepcopy(SCORES)
    policy = prepare(network, POLE, 1, greedy=False)[0]
    policy.start(None, np.random.default_rng(0), 3)
    policy.act(None, torch.zeros(3, 4), None), policy.check()
    network.to("meta")
    with policy.frozen():
        assert policy.act(None, torch.zeros(3, 4, device="meta"), None).actions.is_meta


def test_the_generators_of_mps_and_xpu_are_seeded_and_handed_back(monkeypatch):
    mps, xpu = torch.Generator(), torch.Generator()
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.setattr(torch.mps, "get_rng_state", mps.get_state)
    monkeypatch.setattr(torch.mps, "set_rng_state", mps.set_state)
    monkeypatch.setattr(torch.mps, "manual_seed", mps.manual_seed)
    monkeypatch.setattr(torch.xpu, "default_generators", (xpu,))
    monkeypatch.setattr(torch.xpu, "is_initialized", lambda: True)
    before = mps.initial_seed(), xpu.initial_seed()
    with preserved(global_generators()):
        reseed(global_generators(), (0,))
        assert mps.initial_seed() != before[0] and xpu.initial_seed() != before[1]
    assert (mps.initial_seed(), xpu.initial_seed()) == before
