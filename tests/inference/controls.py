"""Controls: a statistical test of a feature is run again with the feature switched off, and must then fail."""

from functools import wraps
from unittest.mock import patch

import pytest

from orchestrator.inference.tuning import Tuning


def tuned(**constants):
    return patch.multiple(Tuning, **constants)


def fails_with(switch):
    """`switch` is a patch. The test must build all that it checks, so that nothing is left from its first run."""

    def controlled(test):
        @wraps(test)
        def both(*arguments, **keywords):
            test(*arguments, **keywords)
            with switch:
                try:
                    test(*arguments, **keywords)
                except AssertionError:
                    return
            pytest.fail("The control passed: this test does not need its feature.")

        return both

    return controlled
