"""Tickets, which keep a write over HTTP from coming late, or twice.

A network may hold a request up for any time, and a browser may send it again when a connection
breaks. So the sender first gets a ticket, and sends it with the write. A ticket serves once. The
write's time limit runs from when the ticket was given out, on the bridge's own clock.
"""

import asyncio
import secrets

from aiohttp import web

MOST_UNUSED = 1000


class Tickets:
    def __init__(self) -> None:
        self._issued_at: dict[str, float] = {}  # The oldest comes first.

    def issue(self) -> str:
        if len(self._issued_at) >= MOST_UNUSED:
            oldest = next(iter(self._issued_at))
            del self._issued_at[oldest]
        ticket = secrets.token_urlsafe()
        self._issued_at[ticket] = asyncio.get_running_loop().time()
        return ticket

    def use(self, ticket: str) -> float | None:
        """Return when it was given out. Returns None if it never was, or if it has been used."""
        return self._issued_at.pop(ticket, None)


TICKETS = web.AppKey("tickets", Tickets)
