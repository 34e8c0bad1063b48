"""`auto` beside a GPU that is broken, wrong, full or slow."""

import re
import subprocess
import sys
from types import SimpleNamespace

import pytest
import torch

from tests.cli.commands import CATALAN, numbered_sentences, saved, torchcky
from tests.search.coarse_to_fine.models import random_latent
from torchcky import InputError, Parser
from torchcky.backends import choice
from torchcky.backends.cpu.backend import NumbaBackend
from torchcky.formats.loading import load_model
from torchcky.search import dispatch, plain, self_check, trials
from torchcky.search.dispatch import Dispatcher
from torchcky.search.large import solver as large
from torchcky.search.request import requests_of
from torchcky.search.settings import Settings

CPU, GPU = "numba on cpu", "torch on cuda"
WINDOW = requests_of([["ko", "mu", "ko"]] * 10)


@pytest.fixture
def grammar(tmp_path):
    return saved(tmp_path, "grammar", CATALAN)


@pytest.fixture
def listed(monkeypatch):
    """Four GPUs, without Triton, that are tried after 40 words."""
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setattr(choice, "find_spec", lambda name: None)
    monkeypatch.setattr(dispatch, "_GRAMMAR_WORDS", 40)
    yield
    self_check.fault_of.cache_clear()
    self_check.warn_of_fault.cache_clear()


@pytest.fixture
def gpu(listed, monkeypatch):
    """The GPU's work is Numba's, after `fault(trees)`. A batch takes `seconds`, or 1 on a CPU."""
    state = SimpleNamespace(fault=lambda trees: trees, seconds=0.1, clock=0.0, sentences=0)

    class Pretended(NumbaBackend):
        name = "torch"

        def viterbi(self, batch):
            state.sentences += len(batch.lengths)
            state.clock += state.seconds - 1
            return state.fault(super().viterbi(batch))

    def make_backend(grammar, name, resources):
        return (NumbaBackend if name == "numba" else Pretended)(grammar, resources)

    def clock():
        state.clock += 1
        return state.clock

    monkeypatch.setattr(plain, "make_backend", make_backend)
    monkeypatch.setattr(dispatch, "working_time", clock)
    return state


def raising(error):
    def fault(trees):
        raise error

    return fault


def dispatcher(grammar, **options):
    return Dispatcher(load_model(grammar), Settings(threads=1, **options))


def scores(parses):
    return [parse.logprob for parse in parses]


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (raising(RuntimeError("Failed to find C compiler.\nSet CC")), "Failed to find C compiler."),
        (raising(subprocess.CalledProcessError(1, "gcc")), "Command 'gcc' returned"),
        (raising(torch.OutOfMemoryError("CUDA out of memory")), "CUDA out of memory"),
        (lambda trees: [tree._replace(score=tree.score - 0.01) for tree in trees], "wrong answer"),
        (lambda trees: [trees[0]._replace(score=tree.score) for tree in trees], ""),
    ],
)
def test_an_unusable_gpu_costs_one_warning_or_one_error(gpu, grammar, fault, cause):
    command, text = ("parse", "-g", grammar, "--threads", 1), "ko mu ko\n" * 100
    expected = torchcky(*command, "--device", "cpu", stdin=text).output
    gpu.fault = fault
    outcome = torchcky(*command, stdin=text)
    assert (outcome.status, outcome.output) == (0, expected)
    warning, summary = outcome.errors.splitlines()
    assert "warning: the device cuda cannot be used" in warning and cause in warning
    assert summary.endswith(f"backend {CPU}")
    assert torchcky(*command, "--device", "cuda", stdin=text).is_refusal(cause)


@pytest.mark.skipif(torch.backends.cuda.is_built(), reason="this torch may really use a GPU")
@pytest.mark.parametrize("search", ["auto", "coarse-to-fine"])
def test_a_gpu_that_torch_itself_cannot_start(listed, grammar, search, caplog):
    command = "parse", "-g", grammar, "--threads", 1, "--search", search
    outcome = torchcky(*command, stdin=numbered_sentences(40))
    assert (outcome.status, outcome.errors.count("cannot be used")) == (0, 1)
    assert Parser.load(grammar, device="auto").binary_weights.device.type == "cpu"
    with pytest.raises(InputError, match="the device cuda cannot be used"):
        Parser.load(grammar, device="cuda")


def test_a_gpu_is_woken_only_once_the_input_has_proved_long(gpu, grammar):
    auto, expected = dispatcher(grammar), scores(dispatcher(grammar, device="cpu").parse(WINDOW))
    assert scores(auto.parse(WINDOW)) == expected
    assert (auto.backends, gpu.sentences) == ({CPU}, 0)
    assert scores(auto.parse(WINDOW)) == pytest.approx(expected)
    checked = 3
    assert (auto.backends, gpu.sentences) == ({CPU, GPU}, checked + 7)


def test_a_few_lines_do_not_import_torch_for_a_listed_gpu(grammar):
    program = f"""
import sys
from torchcky.backends import choice
from torchcky.cli.main import run
choice._DRIVER_FILES = ("/",)
status = run(["parse", "-g", {str(grammar)!r}])
sys.exit(status or not choice.gpu_listed() or "torch" in sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", program], input=b"ko\n", capture_output=True)
    assert (done.returncode, done.stdout) == (0, b"(X ko)\n")


@pytest.mark.parametrize(("seconds", "kept"), [(0.1, GPU), (5, CPU)])
def test_the_faster_device_is_kept(gpu, grammar, seconds, kept):
    auto, gpu.seconds = dispatcher(grammar), seconds
    for _ in range(6):
        auto.parse(WINDOW)
    assert auto.backends == {CPU, GPU}
    assert str(auto.engine.place) == kept


@pytest.mark.parametrize("device", ["auto", "cuda"])
def test_lack_of_memory_sends_one_window_to_numba(gpu, grammar, device, caplog):
    engine = dispatcher(grammar, device=device, backend="torch")
    gpu.fault = raising(torch.OutOfMemoryError())
    found = scores(engine.parse(WINDOW))
    assert engine.backends == {CPU}
    gpu.fault = list
    assert scores(engine.parse(WINDOW)) == pytest.approx(found)
    assert engine.backends == {CPU, GPU} and not caplog.messages


def test_a_gpu_that_fails_later_is_given_up_only_if_auto_chose_it(gpu, grammar, caplog):
    auto, named = dispatcher(grammar), dispatcher(grammar, device="cuda")
    expected = scores(auto.parse(WINDOW * 2))[:10]
    gpu.fault = raising(RuntimeError("an illegal memory access"))
    assert scores(auto.parse(WINDOW)) == scores(auto.parse(WINDOW)) == expected
    assert len(caplog.messages) == 1
    with pytest.raises(InputError, match="cuda failed: an illegal memory access"):
        named.parse(WINDOW)


@pytest.mark.parametrize("options", [{"search": "beam"}, {"search": "rounded"}, {"kbest": 2}])
@pytest.mark.parametrize("device", ["auto", "cuda"])
def test_what_only_the_cpu_can_do_is_done_there(gpu, grammar, device, options):
    engine = dispatcher(grammar, device=device, **options)
    assert {parse.status for parse in engine.parse(WINDOW * 3)} == {"ok"}
    assert (engine.backends, gpu.sentences) == ({CPU}, 0)


@pytest.mark.parametrize(
    "options", [{"search": "exhaustive", "decode": "max-rule"}, {"confidence": True}]
)
def test_a_latent_grammars_forests_are_read_on_the_cpu(listed, options):
    engine = Dispatcher(random_latent(0), Settings(device="cuda", **options))
    assert {parse.status for parse in engine.parse(WINDOW)} == {"ok"}
    assert engine.backends == {CPU}


def test_a_very_large_grammar_stays_on_the_cpu(gpu, grammar, monkeypatch):
    monkeypatch.setattr(large, "LARGE", 1)
    auto = dispatcher(grammar)
    auto.parse(WINDOW * 3)
    assert auto.backends == {CPU}


def test_info_checks_and_times_every_device(gpu, grammar, monkeypatch):
    monkeypatch.setattr(trials, "_BATCH_SIZES", (20,))
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)

    def checks():
        self_check.fault_of.cache_clear()
        outcome = torchcky("info", grammar, "--check")
        return outcome.status, " ".join(outcome.output.split()).split(" check: ")[1:]

    status, (cpu, *gpus) = checks()
    assert status == 0 and re.fullmatch(r"numba on cpu passed, [\d,.]+ sentences/s", cpu)
    assert [row.split()[2:4] for row in gpus] == [["cuda:0", "passed,"], ["cuda:1", "passed,"]]
    assert all(re.search(r"CPU, whose trees it gives for \d+ of 20$", row) for row in gpus)
    gpu.fault = raising(RuntimeError("no kernel image"))
    status, rows = checks()
    assert (status, rows[2]) == (1, "torch on cuda:1 failed: no kernel image")


def test_workers_take_the_gpus_in_turn(listed):
    devices = [choice.resolve("auto", gpu=place).device for place in range(6)]
    assert devices == ["cuda", "cuda:1", "cuda:2", "cuda:3", "cuda:0", "cuda:1"]
    assert choice.resolve("cuda:2", gpu=1).device == "cuda:2"


@pytest.mark.parametrize("search", ["exhaustive", "coarse-to-fine"])
@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_sound_backends_pass_the_self_check(backend, search):
    assert self_check.fault_of(choice.Place("cpu", backend), search) is None
