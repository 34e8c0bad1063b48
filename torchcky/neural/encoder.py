"""A frozen pretrained encoder, which gives a vector for each word."""

import hashlib
import zlib
from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import groupby
from threading import Lock
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import torch
from torch import Tensor

from torchcky.errors import InputError
from torchcky.neural import int8
from torchcky.neural.model import NeuralModel
from torchcky.neural.pretrained import load_pretrained
from torchcky.neural.recasing import in_usual_case
from torchcky.neural.spelling import as_typed

_BANDS = 3
"""The layers are summed in this many runs of neighbours, whose sums stand side by side."""
_LONGEST_WINDOW = 512
_CPU_PIECES, _GPU_PIECES = 512, 16384
"""In one batch. A CPU is fastest while the batch stays in its cache."""
_SAMPLE = (
    "The owls that nested in Mr. Reed's barn (built in 1872) didn't hunt last night, although "
    'mice were plentiful. "Why would they wait?" she asked; prices rose 4.5% to $30 million.'
)
"""Part of every fingerprint, so it cannot change."""


class Encoder:
    """It is no torch module, so that a `state_dict` holds only what is trained."""

    def __init__(self, name: str, device: str = "cpu") -> None:
        """`name` is on the hub or is a folder."""
        self.device = torch.device(device)
        self._tokenizer, self._network = load_pretrained(name)
        # The tokenizer keeps the options of its last call.
        self._tokenizer_lock = Lock()
        config = self._network.config
        self.width: int = _BANDS * config.hidden_size
        # Some encoders keep their first two positions for padding.
        positions = getattr(config, "max_position_embeddings", _LONGEST_WINDOW) - 2
        self._window = min(self._tokenizer.model_max_length, positions, _LONGEST_WINDOW)
        sample = self._tokenizer(_SAMPLE, truncation=True, max_length=self._window)["input_ids"]
        self.fingerprint = self._fingerprint(sample)
        self._is_rounded = self.device.type == "cpu" and int8.is_supported()
        if self._is_rounded:
            int8.quantise(self._network, lambda: self._encode_batch([sample]))
        elif self.device.type != "cpu":
            self._network.half().to(self.device)

    def _fingerprint(self, sample: list[int]) -> str:
        """Of the tokenizer and the weights, whatever names and order the library gives those."""
        sums = sorted(zlib.crc32(each.contiguous().numpy()) for each in self._network.parameters())
        return hashlib.sha256(ascii((sample, sums)).encode()).hexdigest()[:16]

    def in_usual_case(self, tokens: Sequence[str]) -> Sequence[str]:
        return in_usual_case(tokens, self._pieces_of)

    def _pieces_of(self, word: str) -> list[int]:
        """In the middle of a sentence."""
        with self._tokenizer_lock:
            pieces = self._tokenizer(" " + as_typed([word]).text, add_special_tokens=False)
        return list(pieces["input_ids"])

    def encode(self, sentences: Sequence[Sequence[str]]) -> list[Tensor]:
        """[word, width] for each sentence: the mean over the pieces that overlap the word.

        A sentence that is longer than the encoder's window is read a window at a time.
        """
        typed = list(map(as_typed, sentences))
        with self._tokenizer_lock:
            windows = self._tokenizer(
                [each.text for each in typed],
                truncation=True,
                max_length=self._window,
                return_overflowing_tokens=True,
                return_offsets_mapping=True,
            )
        pieces, owners = windows["input_ids"], windows["overflow_to_sample_mapping"]
        states: dict[int, Tensor] = {}
        for rows in self._batches(pieces):
            states.update(zip(rows, self._encode_batch([pieces[row] for row in rows]), strict=True))
        vectors = []
        for sentence, group in groupby(range(len(pieces)), owners.__getitem__):
            rows = list(group)
            offsets = [offset for row in rows for offset in windows["offset_mapping"][row]]
            shares = _shares(typed[sentence].places, offsets).to(self.device, non_blocking=True)
            vectors.append(shares @ torch.cat([states.pop(row) for row in rows]))
        return vectors

    def _batches(self, pieces: list[list[int]]) -> Iterator[list[int]]:
        """Rounding would magnify the last bits that padding changes, so integers go unpadded."""
        room = _CPU_PIECES if self.device.type == "cpu" else _GPU_PIECES
        batch: list[int] = []
        for row in sorted(range(len(pieces)), key=lambda row: -len(pieces[row])):
            longest = len(pieces[batch[0] if batch else row])
            is_full = (len(batch) + 1) * longest > room
            if batch and (is_full or (self._is_rounded and len(pieces[row]) < longest)):
                yield batch
                batch = []
            batch.append(row)
        yield batch

    @torch.no_grad()
    def _encode_batch(self, pieces: list[list[int]]) -> list[Tensor]:
        """[piece, width] for each window. The longest comes first."""
        numbers = np.full((len(pieces), len(pieces[0])), self._tokenizer.pad_token_id or 0)
        present = np.zeros_like(numbers)
        for row, window in enumerate(pieces):
            numbers[row, : len(window)], present[row, : len(window)] = window, 1
        output: Any = self._network(
            input_ids=torch.from_numpy(numbers).to(self.device),
            attention_mask=torch.from_numpy(present).to(self.device),
            output_hidden_states=True,
        )
        layers = output.hidden_states[1:]
        # An encoder with fewer layers than there are bands gives some of them twice.
        bands = np.array_split(np.arange(max(len(layers), _BANDS)) % len(layers), _BANDS)
        sums = [reduce(torch.add, (layers[layer].float() for layer in band)) for band in bands]
        states = torch.cat(sums, -1)
        return [states[row, : len(window)] for row, window in enumerate(pieces)]


_in_use: WeakValueDictionary[tuple[str, str, str], Encoder] = WeakValueDictionary()


def encoder_of(model: NeuralModel, device: str, source: str | None = None) -> Encoder:
    """A model's encoder, which all its users share. `source` is another name or folder for it."""
    name = source or model.encoder
    encoder = _in_use.get((name, model.fingerprint, device)) or Encoder(name, device)
    if (encoder.fingerprint, encoder.width) != (model.fingerprint, model.sizes.encoded):
        raise InputError(
            f"the model was trained on a different encoder: {name} has the fingerprint "
            f"{encoder.fingerprint}, and it needs {model.encoder} with {model.fingerprint}"
        )
    _in_use[name, model.fingerprint, device] = encoder
    return encoder


def _shares(words: list[tuple[int, int]], pieces: list[tuple[int, int]]) -> Tensor:
    """[word, piece], from where each starts and ends. A word that has no piece gets zeros."""
    (starts, ends), (piece_starts, piece_ends) = np.array(words).T, np.array(pieces).T
    overlaps = np.maximum(starts[:, None], piece_starts) < np.minimum(ends[:, None], piece_ends)
    return torch.from_numpy(overlaps / overlaps.sum(1, keepdims=True).clip(1)).float()
