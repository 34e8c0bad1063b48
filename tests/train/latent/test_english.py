"""The default model keeps the promises of its card."""

import pytest

from torchcky.formats.loading import load_model, shipped_model
from torchcky.search.engine import Engine
from torchcky.search.request import requests_of
from torchcky.search.settings import Settings
from torchcky.trees.scoring.brackets import corpus_f1
from torchcky.trees.treebank.reader import read_trees


@pytest.fixture(scope="module")
def model():
    return load_model()


def test_it_is_small_and_names_its_sources(model):
    assert shipped_model().stat().st_size < 25e6
    assert model.provenance["licence"] == "CC BY-SA 4.0"
    assert all(corpus in model.provenance["credit"] for corpus in ("GUM", "MASC", "CRAFT"))


def test_it_is_accurate_on_newswire(model, data):
    gold = list(read_trees([data / "treebanks" / "wsj-sample.ptb.gz"]))[::20]
    sentences = [[word for word, tag in tree.tagged() if tag != "-NONE-"] for tree in gold]
    parses = Engine(model, Settings(threads=1)).parse(requests_of(sentences))
    assert {parse.status for parse in parses} == {"ok"}
    assert corpus_f1(gold, [parse.tree for parse in parses]) > 83
