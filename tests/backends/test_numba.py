import pytest

from tests.backends.suite import BackendSuite
from torchcky.backends.numba.backend import NumbaBackend
from torchcky.backends.protocol import Resources


class TestNumba(BackendSuite):
    @pytest.fixture
    def make_backend(self):
        return lambda grammar, resources=None: NumbaBackend(grammar, resources or Resources())
