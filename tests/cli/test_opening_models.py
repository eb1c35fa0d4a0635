"""Saved models open whatever their replay buffer was."""

import pytest
from sb3_support import make_model

from rlci.cli.sb3_models import open_model


@pytest.mark.slow
def test_a_model_opens_after_others_with_special_buffers(tmp_path):
    lean = {"handle_timeout_termination": False}
    settings = [{"optimize_memory_usage": True, "replay_buffer_kwargs": lean}, {}]
    if hasattr(make_model("DQN"), "n_steps"):
        settings.insert(1, {"n_steps": 3})
    for options in settings:
        (model := make_model("DQN", **options)).save(tmp_path / "model")
        opened = open_model(tmp_path / "model")
        assert opened.policy.parameters_to_vector() == pytest.approx(
            model.policy.parameters_to_vector()
        )
