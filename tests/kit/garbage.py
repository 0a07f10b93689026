"""The garbage collector runs rarely in the tests, so what depends on it must ask for it."""

import gc


def collect_recent_garbage():
    """Have each abandoned task report its error, which asyncio does only when it is freed.

    The oldest generation is left out, since visiting it takes longer than most tests.
    """
    gc.collect(generation=1)
