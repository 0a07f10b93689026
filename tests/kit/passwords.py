"""Passwords for tests that need a user, and are not about hashing."""

from argon2 import PasswordHasher

_CHEAPEST = PasswordHasher(time_cost=1, memory_cost=8, parallelism=1)


def quick_hash(password):
    """Return a real argon2 hash that costs almost nothing to make or to check."""
    return _CHEAPEST.hash(password)
