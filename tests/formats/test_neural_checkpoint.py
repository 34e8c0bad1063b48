"""A neural model's checkpoint: what is stored keeps opening, and damage is named."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

from torchcky.errors import InputError
from torchcky.formats.container import pack
from torchcky.formats.kinds import model_from_bytes, model_to_bytes
from torchcky.formats.loading import load_model
from torchcky.formats.neural_checkpoint import pack_neural
from torchcky.neural.head import Head

STORED = Path(__file__).with_name("stored") / "neural.safetensors"


def test_the_stored_model_gives_the_scores_that_it_always_gave():
    model = load_model(STORED)
    assert (model.encoder, model.labels) == ("some/encoder", ("ROOT", "NP", "S", "N", "V"))
    assert model_to_bytes(model) == STORED.read_bytes()
    scores = Head.of(model)(torch.arange(8.0).view(1, 2, 4).sin(), torch.tensor([2]))
    assert scores.chains[0, 1].tolist() == pytest.approx([0.0, 1.814, 1.5781], abs=1e-3)
    assert scores.tags[0, 1].tolist() == pytest.approx([-1.98, -0.1486], abs=1e-3)


def test_saving_rounds_nothing():
    model = load_model(STORED)
    weights = {name: each.astype(np.float32) / 3 for name, each in model.weights.items()}
    found = model_from_bytes(model_to_bytes(replace(model, weights=weights)))
    assert all(np.array_equal(found.weights[name], each) for name, each in weights.items())


@pytest.mark.parametrize(
    ("name", "array"),
    [
        ("sizes", [4, 3, 2, 3, 0]),
        ("sizes", [4, 3, 500_000, 3, 2]),
        ("chains.offsets", [0, 1, 3]),
        ("head.to_tags.bias", [0.0, np.nan]),
        ("head.to_tags.bias", [0.0]),
    ],
)
def test_damage_is_refused(name, array):
    tensors = pack_neural(load_model(STORED)) | {name: np.array(array)}
    with pytest.raises(InputError, match="corrupt"):
        Head.of(model_from_bytes(pack("neural", tensors, {})))


def test_it_is_described_without_torch_or_its_encoder():
    code = (
        "import sys; from torchcky.cli.main import run; sys.modules['torch'] = None;"
        "sys.exit(run(['info', sys.argv[1], '--device', 'cpu']))"
    )
    done = subprocess.run([sys.executable, "-c", code, STORED], capture_output=True, text=True)
    assert "some/encoder" in done.stdout, done.stderr
