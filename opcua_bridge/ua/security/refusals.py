"""The clients whose certificates were refused of late, for the status page."""

import hashlib
import time

from opcua_bridge.model.plant import RefusedClient

MOST_KEPT = 20
KEPT_FOR = 3600.0  # seconds after a client's latest try


class RefusedClients:
    def __init__(self) -> None:
        self._by_thumbprint: dict[str, RefusedClient] = {}  # The oldest comes first.

    def note(self, certificate: bytes, address: str, objection: str | None) -> None:
        """Take the verdict on a certificate. One that is let in leaves the list."""
        thumbprint = hashlib.sha1(certificate, usedforsecurity=False).hexdigest()
        self._by_thumbprint.pop(thumbprint, None)
        if not objection:
            return
        self._by_thumbprint[thumbprint] = RefusedClient(
            thumbprint=thumbprint, address=address, reason=objection, time=time.time()
        )
        if len(self._by_thumbprint) > MOST_KEPT:
            oldest = next(iter(self._by_thumbprint))
            del self._by_thumbprint[oldest]

    def recent(self) -> list[RefusedClient]:
        now = time.time()
        return [each for each in self._by_thumbprint.values() if now - each.time < KEPT_FOR]
