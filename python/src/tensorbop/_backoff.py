"""The pause before another attempt."""

import random

# Not the module's generator, whose sequence belongs to the caller's experiment.
_random = random.SystemRandom()


def jitter(pause: float) -> float:
    """Returns between half of `pause` and all of it, so that clients do not return together."""
    return pause * _random.uniform(0.5, 1)
