import gzip
import json
import os
import pickle
import threading
from pathlib import Path

import numpy as np
import pytest
import safetensors
import safetensors.numpy

from tests.cli.commands import OWLS, started
from tests.formats.models import assert_same, grammar_of, odd_grammar, parse
from torchcky.errors import InputError
from torchcky.formats import checkpoint, container
from torchcky.formats.checkpoint import pack_grammar
from torchcky.formats.container import pack
from torchcky.formats.kinds import model_from_bytes, model_to_bytes
from torchcky.formats.loading import load_model
from torchcky.formats.saving import save_model

STORED = Path(__file__).with_name("stored")
TENSORS = pack_grammar(odd_grammar())


def refusal(folder, data):
    (path := folder / "model.safetensors").write_bytes(data)
    with pytest.raises(InputError) as caught:
        load_model(path)
    assert caught.value.file == str(path)
    return caught.value.cause


def test_equal_models_give_equal_bytes_and_come_back_whole():
    data = model_to_bytes(odd_grammar())
    assert_same(odd_grammar(), model_from_bytes(data))
    assert {model_to_bytes(model_from_bytes(data)) for _ in range(5)} == {data}


def test_a_checkpoint_is_versioned_safetensors_that_a_new_process_parses_with(tmp_path):
    save_model(grammar_of(OWLS), path := tmp_path / "owls")
    with safetensors.safe_open(path, "numpy") as file:
        assert file.metadata()["format_version"] == "1"
        assert file.get_tensor("binary").tolist() == [[0, 1, 2]]
    with started("parse", "-g", path) as process:
        assert process.communicate(b"owls hunt\n")[0] == b"(S (N owls) (V hunt))\n"


def test_the_stored_checkpoint_of_format_version_1_still_loads():
    grammar = load_model(STORED / "version-1.safetensors")
    assert_same(odd_grammar(), grammar)
    (result,) = parse(grammar, "if ko o'er ko")
    assert result.brackets == "(S if (# ko) o'er (, ko))"
    assert result.logprob == pytest.approx(np.log(0.25), abs=1e-5)


def test_every_truncation_is_refused_by_name(tmp_path):
    data = model_to_bytes(odd_grammar())
    for size in [*range(12), *range(12, len(data), 61), len(data) - 1]:
        assert "truncated" in refusal(tmp_path, data[:size])


def test_no_changed_bit_goes_unnoticed():
    data = model_to_bytes(odd_grammar())
    random = np.random.default_rng(0)
    for place in random.integers(len(data), size=500):
        changed = bytearray(data)
        changed[place] ^= 1 << random.integers(8)
        with pytest.raises(InputError):
            model_from_bytes(bytes(changed))


def test_newer_and_foreign_files_are_refused_by_name(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(container, "FORMAT_VERSION", 2)
        newer = model_to_bytes(odd_grammar())
    assert "version 2, newer" in refusal(tmp_path, newer)
    assert "not a torchcky" in refusal(tmp_path, safetensors.numpy.save({"x": np.zeros(3)}))
    assert "kind 'other'" in refusal(tmp_path, pack("other", TENSORS, {}))
    assert "Java" in refusal(tmp_path, gzip.compress(b"\xac\xed\x00\x05sr\x00 edu.berkeley"))
    assert "corrupt" in refusal(tmp_path, pickle.dumps({"weights": [0.5]}))


@pytest.mark.parametrize(
    "entry", [None, [], {}, {"dtype": "BF16", "shape": [1], "data_offsets": [0, 2]}]
)
def test_a_strange_header_is_refused(tmp_path, entry):
    metadata = {"format": "torchcky", "format_version": "1"}
    header = json.dumps({"__metadata__": metadata, "x": entry}).encode()
    assert "corrupt" in refusal(tmp_path, len(header).to_bytes(8, "little") + header + b"ab")


def _invalid_forms(name, tensor):
    yield tensor[None]
    yield tensor.astype(np.int64 if tensor.dtype.kind == "f" else np.float32)
    if name not in ("binary", "unary"):
        yield tensor[:-1]
    if tensor.dtype.kind == "f":
        values = [np.nan, np.inf, -1e300]
    else:
        tensor = tensor if name.endswith("text") else tensor.astype(np.int64)
        values = [255] if name.endswith("text") else [-1, 1000, 1 << 32]
    for value in values:
        for place in (0, tensor.size // 2, -1):
            changed = tensor.copy()
            changed.flat[place] = value
            yield changed


@pytest.mark.parametrize("name", TENSORS)
def test_every_array_is_checked_even_under_a_right_checksum(name):
    without = {other: tensor for other, tensor in TENSORS.items() if other != name}
    changes = [{}, *[{name: tensor} for tensor in _invalid_forms(name, TENSORS[name])]]
    for change in changes:
        with pytest.raises(InputError, match="corrupt"):
            model_from_bytes(pack("grammar", without | change, {}))


@pytest.mark.parametrize("name", ["binary", "unary", "lexicon.tags", "symbols.text"])
def test_repeats_are_refused(name):
    size = TENSORS["symbols.offsets"][-1] if name == "symbols.text" else None
    repeated = np.full_like(TENSORS[name], 1)[:size]
    with pytest.raises(InputError, match="twice"):
        model_from_bytes(pack("grammar", TENSORS | {name: repeated}, {}))


def test_a_divergent_cycle_is_refused_but_an_unweighted_one_is_not(tmp_path):
    cyclic = grammar_of("S -> T | 'ko'\nT -> S")
    assert_same(cyclic, model_from_bytes(model_to_bytes(cyclic)))
    weighted = pack_grammar(cyclic) | {"lexicon.weights": np.array([-1.0])}
    assert "diverges" in refusal(tmp_path, pack("grammar", weighted, {}))


@pytest.mark.parametrize("bound", ["MOST_RULES", "MOST_SYMBOLS"])
def test_the_bounds_on_size_hold(tmp_path, monkeypatch, bound):
    monkeypatch.setattr(checkpoint, bound, 5)
    assert "over 5" in refusal(tmp_path, model_to_bytes(odd_grammar()))


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="no named pipes")
@pytest.mark.parametrize("encode", [str.encode, lambda text: model_to_bytes(grammar_of(text))])
def test_a_model_may_come_through_a_pipe(tmp_path, encode):
    os.mkfifo(path := tmp_path / "pipe")
    threading.Thread(target=path.write_bytes, args=[encode(OWLS)], daemon=True).start()
    assert_same(grammar_of(OWLS), load_model(path))
