"""A bound on the refusals that a property test accepts, since refusing everything is no pass."""

import inspect
from functools import wraps


def refusing_at_most(share, error):
    """Wraps a Hypothesis test, in which an example that raises `error` counts as a refusal."""

    def decorate(test):
        inner, refused = test.hypothesis.inner_test, []

        @wraps(inner)
        def example(*arguments, **keywords):
            refused.append(False)
            try:
                inner(*arguments, **keywords)
            except error:
                refused[-1] = True

        @wraps(test)
        def whole(**fixtures):
            refused.clear()
            test(**fixtures)
            assert sum(refused) <= share * len(refused), f"{sum(refused)} of {len(refused)} refused"

        test.hypothesis.inner_test = example
        whole.__signature__ = inspect.signature(test)
        return whole

    return decorate
