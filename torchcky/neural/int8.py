"""An encoder's linear layers in 8-bit integers, which an x86 CPU multiplies twice as fast.

Each token is rounded on a scale of its own, so that no result depends on the rest of its batch.
A few channels of a transformer are far larger than the others, and would use up that scale. Part
of their size is first moved into the weights (Xiao et al. 2023, "SmoothQuant").
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn

_LARGEST_INPUT, _INPUT_ZERO = 127, 128
_LARGEST_WEIGHT = 63
"""AVX2 adds pairs of products in 16 bits, which larger weights could overflow."""
_TINY = 1e-12


def is_supported() -> bool:
    vectors = torch.backends.cpu.get_cpu_capability()
    return vectors in ("AVX2", "AVX512") and hasattr(torch.ops.onednn, "qlinear_pointwise")


class Int8Linear(nn.Module):
    def __init__(self, linear: nn.Linear, sample: Tensor) -> None:
        """`sample` [token, channel] holds some typical inputs."""
        super().__init__()
        sizes = sample.square().mean(0).sqrt()
        # Powers of two, so that the last bits of the sample do not matter.
        self._damping = (sizes / sizes.median().clamp(min=_TINY)).clamp(min=1).rsqrt()
        self._damping = self._damping.log2().round().exp2()
        weight = linear.weight / self._damping
        self._steps = weight.abs().amax(1).clamp(min=_TINY) / _LARGEST_WEIGHT
        rounded = weight.div_(self._steps[:, None]).round_().to(torch.int8)
        self._packed = torch.ops.onednn.qlinear_prepack(rounded, None)
        self._weight_zeros = torch.zeros(len(weight), dtype=torch.int64)
        self._bias = torch.zeros(len(weight)) if linear.bias is None else linear.bias.clone()

    def forward(self, inputs: Tensor) -> Tensor:
        rows = inputs.flatten(0, -2) * self._damping
        largest = torch.maximum(rows.amax(1, keepdim=True), -rows.amin(1, keepdim=True))
        steps = largest.clamp_(min=_TINY) / _LARGEST_INPUT
        # Conversion truncates, so a half is added.
        rounded = rows.div_(steps).add_(_INPUT_ZERO + 0.5).to(torch.int16).to(torch.uint8)
        products = torch.ops.onednn.qlinear_pointwise(
            qx=rounded,
            x_scale=1.0,
            x_zero_point=_INPUT_ZERO,
            qw=self._packed,
            w_scale=self._steps,
            w_zero_point=self._weight_zeros,
            bias=None,
            output_scale=1.0,
            output_zero_point=0,
            output_dtype=torch.float32,
            post_op_name="none",
            post_op_args=[],
            post_op_algorithm="",
        )
        return products.mul_(steps).add_(self._bias).unflatten(0, inputs.shape[:-1])


def quantise(network: nn.Module, run_sample: Callable[[], object]) -> None:
    """Replaces the linear layers through which `run_sample` sends some typical text."""
    samples: dict[nn.Module, Tensor] = {}

    def record(layer: nn.Module, inputs: tuple[Tensor, ...]) -> None:
        samples[layer] = inputs[0].flatten(0, -2)

    layers = {name: each for name, each in network.named_modules() if type(each) is nn.Linear}
    hooks = [layer.register_forward_pre_hook(record) for layer in layers.values()]
    run_sample()
    for hook, (name, layer) in zip(hooks, layers.items(), strict=True):
        hook.remove()
        if layer in samples:
            network.set_submodule(name, Int8Linear(layer, samples[layer]))
