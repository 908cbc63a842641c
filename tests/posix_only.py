"""The mark for tests that need signals, fork, terminals, limits on resources or symbolic links."""

import os

import pytest

POSIX = pytest.mark.skipif(os.name != "posix", reason="needs POSIX")
