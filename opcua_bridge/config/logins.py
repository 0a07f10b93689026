"""Checking a password, for the OPC UA server and the status page alike."""

import asyncio
import logging
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

from argon2 import PasswordHasher
from argon2.exceptions import InvalidHashError, VerificationError

from opcua_bridge.config.settings import User

log = logging.getLogger(__name__)

FIRST_DELAY = 0.25  # after one failure; it doubles with each further one
LONGEST_DELAY = 8.0
FORGET_AFTER = 600.0
MOST_ADDRESSES = 1000


def hash_password(password: str) -> str:
    return PasswordHasher().hash(password)


@dataclass
class _Caller:
    lock: asyncio.Lock = field(default_factory=asyncio.Lock)
    failures: dict[str, int] = field(default_factory=dict)  # by user; '' for unknown names
    failed_at: float = 0.0
    delay: float = 0.0


class Logins:
    def __init__(self, users: Mapping[str, User]) -> None:
        self.users = users  # replaced on a reload
        self._callers: dict[str, _Caller] = {}
        self._hashing = ThreadPoolExecutor(1, "argon2")  # each hash takes 64 MB

    async def check(self, name: str, password: str, address: str) -> User | None:
        """Attempts from one address go one at a time, and each failure delays the next."""
        loop = asyncio.get_running_loop()
        caller = self._callers[address] = self._callers.pop(address, _Caller())
        if len(self._callers) > MOST_ADDRESSES:
            del self._callers[next(iter(self._callers))]
        async with caller.lock:
            if loop.time() - caller.failed_at > FORGET_AFTER:
                caller.failures.clear()
            await asyncio.sleep(caller.failed_at + caller.delay - loop.time())
            user = self.users.get(name) if name else None
            # Counted beforehand, so that hanging up early does not escape the delay.
            key = name if user else ""
            caller.failures[key] = caller.failures.get(key, 0) + 1
            doublings = min(sum(caller.failures.values()) - 1, 16)
            caller.failed_at = loop.time()
            caller.delay = min(FIRST_DELAY * 2**doublings, LONGEST_DELAY)
            if await loop.run_in_executor(self._hashing, self._verify, user, password):
                del caller.failures[key]
                caller.delay = 0.0
                return user
        # A name that is not a user's may be a password typed into the wrong field.
        log.warning("Login from %s refused for %s", address, user or "an unknown user")
        return None

    def _verify(self, user: User | None, password: str) -> bool:
        """An unknown name takes as long as a known one, so that timing does not list the users."""
        anyone = next((each for each in self.users.values() if each.name), None)
        try:
            checked = user or anyone
            matches = checked is not None and PasswordHasher().verify(
                checked.password_hash, password
            )
        except (VerificationError, InvalidHashError, UnicodeError):
            return False
        return matches and user is not None
