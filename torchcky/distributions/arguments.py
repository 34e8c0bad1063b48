"""Checks of what callers pass. Each error names the argument and the axes that it should have."""

from collections.abc import Callable, Mapping, Sequence
from math import inf
from typing import Any

import torch
from torch import Tensor

from torchcky.distributions.charts import spans_within, words_within

SPAN_AXES = "sentence first last"


def check_shape(name: str, tensor: Any, forms: Sequence[str], sizes: Mapping[str, int]) -> str:
    """The first of `forms`, such as "sentence position tag", that fits a tensor.

    An axis that `sizes` leaves out may have any size from 1.
    """
    for form in forms if isinstance(tensor, Tensor) else ():
        axes = form.split()
        if len(axes) == tensor.dim() and all(
            size == sizes.get(axis, max(size, 1))
            for axis, size in zip(axes, tensor.shape, strict=True)
        ):
            return form
    expected = " or ".join(_describe(form, sizes) for form in forms)
    found = list(tensor.shape) if isinstance(tensor, Tensor) else type(tensor).__name__
    raise ValueError(f"{name} must be a tensor {expected}, not {found}")


def _describe(form: str, sizes: Mapping[str, int]) -> str:
    axes = (f"{axis}={sizes[axis]}" if axis in sizes else axis for axis in form.split())
    return f"[{', '.join(axes)}]"


def span_sizes(sentences: int, size: int) -> dict[str, int]:
    return {"sentence": sentences, "first": size, "last": size}


def check_scores(
    name: str, scores: Tensor, form: str, used: Callable[[], Tensor] | None = None
) -> None:
    """Refuses NaN and +inf. `used` marks, over the leading axes, what is not padding."""
    # One cheap reduction clears the usual case.
    if scores.detach().sum() < inf:
        return
    wrong = ~(scores < inf)
    if used is not None:
        places = used()
        wrong &= places.view(*places.shape, *[1] * (scores.dim() - places.dim()))
    if wrong.any():
        place = wrong.nonzero()[0].tolist()
        value = scores[tuple(place)].item()
        raise ValueError(f"{name} {_describe(form, {})} holds {value} at {place}")


def working_type(*tensors: Tensor | None) -> torch.dtype:
    """Float64 if any of the tensors is, and otherwise float32: charts need more than 16 bits."""
    double = any(tensor is not None and tensor.dtype == torch.float64 for tensor in tensors)
    return torch.float64 if double else torch.float32


def device_name(device: str | torch.device) -> str:
    """Tensors say that they are on "mps:0", and only CUDA devices go by number here."""
    return {"cpu:0": "cpu", "mps:0": "mps"}.get(str(device), str(device))


def check_device(device: torch.device, **tensors: Tensor | None) -> None:
    for name, tensor in tensors.items():
        if tensor is not None and tensor.device != device:
            raise ValueError(f"{name} is on {tensor.device}, and the other scores on {device}")


def read_lengths(lengths: Tensor | Sequence[int] | None, scores: Tensor) -> Tensor:
    """[sentence], on the device of `scores` [sentence, position, ...]."""
    sentences, size = scores.shape[:2]
    if lengths is None:
        return torch.full((sentences,), size, device=scores.device)
    lengths = torch.as_tensor(lengths, device=scores.device)
    check_shape("lengths", lengths, ["sentence"], {"sentence": sentences})
    whole = lengths.to(torch.int64, copy=True)
    if lengths.dtype == torch.bool or ((whole != lengths) | (whole < 1) | (whole > size)).any():
        raise ValueError(
            f"lengths [sentence] must be whole numbers from 1 to {size}, not {lengths.tolist()}"
        )
    return whole


def read_span_scores(span_scores: Tensor, lengths: Tensor, sizes: Mapping[str, int]) -> Tensor:
    """[sentence, first, last, label], with a label axis of 1 if they came without one."""
    form = check_shape("span_scores", span_scores, [f"{SPAN_AXES} label", SPAN_AXES], sizes)
    check_device(lengths.device, span_scores=span_scores)
    check_scores("span_scores", span_scores, form, lambda: spans_within(lengths, sizes["last"]))
    return span_scores[..., None] if form == SPAN_AXES else span_scores


def read_tag_scores(scores: Tensor, lengths: Tensor, size: int, tags: int) -> Tensor:
    """[sentence, position, tag], with -inf over the padding."""
    form, within = "sentence position tag", words_within(lengths, size)
    sizes = {"sentence": len(lengths), "position": size, "tag": tags}
    check_shape("tag_scores", scores, [form], sizes)
    check_device(lengths.device, tag_scores=scores)
    check_scores("tag_scores", scores, form, lambda: within)
    return scores.masked_fill(~within[..., None], -inf)


def read_mask(
    mask: Tensor, lengths: Tensor, sizes: Mapping[str, int], last_axes: Sequence[str]
) -> Tensor:
    """[sentence, first, last, any], with a last axis of 1 if it came without one.

    It may end with the longest sentence where the scores go on, as those of `masks` do.
    """
    forms = [SPAN_AXES, *(f"{SPAN_AXES} {axis}" for axis in last_axes)]
    if isinstance(mask, Tensor) and mask.dim() == 4:
        mask = mask.squeeze(-1)
    longest = int(lengths.max())
    if isinstance(mask, Tensor) and mask.shape[1:3] == (longest, longest):
        missing = sizes["last"] - longest
        mask = torch.nn.functional.pad(mask, (0, 0) * (mask.dim() - 3) + (0, missing) * 2)
    form = check_shape("mask", mask, forms, sizes)
    if mask.dtype != torch.bool:
        raise ValueError(f"mask {_describe(form, {})} must be boolean, not {mask.dtype}")
    return (mask[..., None] if form == SPAN_AXES else mask).to(lengths.device, copy=True)


def read_labels(labels: Sequence[str] | None, count: int) -> tuple[str, ...]:
    if labels is None:
        return tuple(map(str, range(count)))
    # A node with the empty label would be taken for a helper, and left out of trees.
    names = {label for label in labels if isinstance(label, str) and label}
    if not len(labels) == len(names) == count:
        raise ValueError(f"labels must be [label={count}] distinct strings, none of them empty")
    return tuple(labels)


def read_words(words: Sequence[Sequence[str]] | None, lengths: Tensor) -> list[Sequence[str]]:
    if words is None:
        positions = list(map(str, range(int(lengths.max()))))
        return [positions[:length] for length in lengths.tolist()]
    if [len(sentence) for sentence in words] != lengths.tolist():
        raise ValueError(f"words must be [sentence, position], of the lengths {lengths.tolist()}")
    if not all(isinstance(word, str) for sentence in words for word in sentence):
        raise ValueError("words [sentence, position] must be strings")
    return list(words)


def check_count(name: str, count: int) -> None:
    if not hasattr(count, "__index__") or count < 1:
        raise ValueError(f"{name} must be a whole number from 1, not {count!r}")
