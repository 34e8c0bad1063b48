from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pytest

from tests.train.latent.samples import MIXED, train_on
from torchcky.errors import InputError
from torchcky.formats.container import pack, pack_strings
from torchcky.formats.kinds import model_from_bytes, model_to_bytes
from torchcky.formats.latent_checkpoint import pack_latent
from torchcky.formats.loading import load_model
from torchcky.grammar.latent.blocks import split_blocks


@pytest.fixture(scope="module")
def model():
    """Two small grammars, in a file written at format version 1."""
    return load_model(Path(__file__).with_name("version1.safetensors"))


def assert_same(one, other):
    for field in fields(one):
        first, second = getattr(one, field.name), getattr(other, field.name)
        if field.name == "members":
            for pair in zip(first, second, strict=True):
                assert_same(*pair)
        elif field.name == "lexicon":
            assert_same(first, second)
        elif isinstance(first, np.ndarray):
            np.testing.assert_array_equal(first, second, field.name)
        else:
            assert first == second


def test_a_version_1_file_still_reads(model):
    assert model.symbols == ("ROOT", "X", "T")
    assert model.unary_paths == ((), (1,))
    assert model.provenance == {"licence": "MIT"}
    first, second = model.members
    assert first.substates.tolist() == [1, 2, 1]
    assert second.splits.tolist() == [[0] * 18, [0, *range(16), 0]]
    (block,) = split_blocks(model.binary, first.substates, first.binary_blocks)
    assert block.tolist() == [[[0.25, 0], [0, 0.125]], [[0, 0], [0.5, 0]]]
    assert np.flatnonzero(second.binary_blocks).tolist() == list(range(1000, 1600))
    assert set(second.binary_blocks[1000:1600]) == {0.25}
    assert first.lexicon.words == ("ko", "mü", "UNK")
    assert first.lexicon.weights.tolist() == [-0.1, -0.2, -0.3, -0.4]
    assert first.lexicon.tags[first.lexicon.item_tags].tolist() == [1, 2, 3, 2]
    assert (first.lexicon.unknown, first.lexicon.backoff) == ("unicode", 0.5)
    assert second.lexicon.words == ("ko",)


def test_only_a_file_of_release_1_0_keeps_its_lighter_pruning(model):
    assert model.prunes_lightly
    assert not model_from_bytes(model_to_bytes(train_on(MIXED))).prunes_lightly


def test_round_trips_lose_nothing(model):
    for original in (model, train_on(MIXED, grammars=2), train_on(["(ROOT owl)"])):
        assert_same(original, model_from_bytes(model_to_bytes(original)))


@pytest.mark.parametrize("run", [0, 1, 254, 255, 256, 510, 2048])
def test_runs_of_every_length_round_trip(model, run):
    blocks = np.zeros(4096, np.float32)
    blocks[run : 2 * run] = np.random.default_rng(0).random(run) + 0.1
    changed = replace(model, members=(replace(model.members[1], binary_blocks=blocks),))
    assert_same(changed, model_from_bytes(model_to_bytes(changed)))


def test_a_converted_dump_loses_nothing(data):
    dump = load_model(data / "berkeley" / "sm5")
    assert_same(dump, model_from_bytes(model_to_bytes(dump)))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"substates": [[1, 0, 1]]}, "no substate"),
        ({"substates": [[2, 2, 1]]}, "start symbol"),
        ({"substates": [[1, 4096, 1]]}, "places for rules"),
        ({"substates": np.zeros((0, 3), int)}, "0 grammars"),
        ({"unary": [[0, 1], [2, 2]]}, "both sides"),
        ({"unary_paths.symbols": [3]}, "out of range"),
        ({"unary_paths.offsets": [0, 1]}, "shape"),
        ({"members.0.splits": [[0, 0, 1, 0]]}, "hierarchy"),
        ({"members.0.splits": [[0, 0, 0, 0], [0, 1, 2, 0]]}, "hierarchy"),
        ({"members.0.splits": [[0, 0, 0, 0], [0, 0, 2, 0], [0, 0, 1, 0]]}, "hierarchy"),
        ({"members.0.binary.runs": [0, 3, 9]}, "8 places"),
        ({"members.0.binary.runs": [0, 4, 4]}, "one value"),
        ({"members.0.binary.runs": [255]}, "8 places"),
        ({"members.0.binary.values": [0.5, -0.5, 0.5]}, "weight out of range"),
        ({"members.1.binary.codes": [1] * 600}, "out of range"),
        ({"members.0.lexicon.tags": [1, 2, 4]}, "out of range"),
        ({"members.0.lexicon.tags": [1, 3, 2]}, "out of order"),
        ({"members.0.lexicon.values": [0, 0, 0, np.nan]}, "NaN"),
        ({"members.0.lexicon.runs": [9], "members.0.lexicon.values": np.zeros(0)}, "empty"),
        (pack_strings("members.0.lexicon.unknown", ["runes"]), "newer torchcky"),
    ],
)
def test_inconsistent_arrays_are_refused(model, changes, cause):
    tensors = pack_latent(model) | {name: np.array(value) for name, value in changes.items()}
    with pytest.raises(InputError, match=cause):
        model_from_bytes(pack("latent", tensors, {}))


def test_every_array_is_needed(model):
    tensors = pack_latent(model)
    for name in tensors:
        rest = {other: tensor for other, tensor in tensors.items() if other != name}
        with pytest.raises(InputError, match="corrupt"):
            model_from_bytes(pack("latent", rest, {}))
