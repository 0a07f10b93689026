"""Another master on the line. Replies name no address, so ours cannot be shown from its."""

import logging
import math

log = logging.getLogger(__name__)

QUIET = 12.0  # a master panel may wait out a 5 s timeout, and then pause for 5 s
LONGEST_QUIET = 300.0
RELAPSE = 600.0  # a master that is back this soon asks less often than we had assumed

REASON = (
    "another master is using this line, or two devices have the same station number; "
    "no reply is believed until that has stopped"
)


class Contention:
    def __init__(self, line: str) -> None:
        self.until = -math.inf  # on the loop's clock
        self._line = line
        self._quiet = QUIET

    def notice(self, evidence: str, now: float) -> bool:
        """True if this is news."""
        news = now >= self.until
        if news:
            relapse = now - self.until < RELAPSE
            self._quiet = min(2 * self._quiet, LONGEST_QUIET) if relapse else QUIET
            log.warning(
                "%s heard %s: %s for %g s. Disconnect the other master, or let the converter take "
                "only one client.",
                self._line,
                evidence,
                REASON,
                self._quiet,
            )
        self.until = now + self._quiet
        return news

    def inherit(self, other: "Contention") -> None:
        self.until, self._quiet = other.until, other._quiet
