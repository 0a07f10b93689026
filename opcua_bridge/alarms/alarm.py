"""One alarm's states, as Part 9 of the OPC UA specification has them.

An occurrence begins when the alarm becomes active or graver, and must then be acknowledged. An
EventId is the occurrence and a count, so any event of the present occurrence can be acknowledged,
and none of an earlier one.
"""

import secrets
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from opcua_bridge.alarms.detector import Detector
from opcua_bridge.model.events import ON, AlarmRefusal, AlarmSettings, AlarmState
from opcua_bridge.model.reading import GOOD, OVER, UNDER, Quality, Reading, Sample
from opcua_bridge.model.station import Station, Watch
from opcua_bridge.model.tag import Tag

_OCCURRENCE = 24  # hex digits
_SAID = {"HighHigh": "far too high", "High": "too high", "Low": "too low", "LowLow": "far too low"}


class Source(NamedTuple):
    settings: AlarmSettings
    station: Station
    tag: Tag | None  # None for the station's own alarm, whose input is whether it is connected
    interval: float


class Alarm:
    def __init__(
        self,
        name: str,
        source: Source,
        kept: AlarmState | None,
        emit: Callable[[AlarmState, bool], None],
    ) -> None:
        """`emit` gets each new state, and whether it is an event."""
        settings, waiting = source.settings, Quality.BadWaitingForInitialData
        self.source = source
        self.state = kept or AlarmState(_new_id(), time.time(), name, (), 0, "", waiting)
        self.state = self.state._replace(limits=settings.limits, severity=settings.severity)
        self._kept_quality = self.state.quality  # of its last event
        if self.state.enabled:
            self.state = self.state._replace(quality=waiting)
        self._emit = emit
        self._detector: Detector | None = None
        self._watch: Watch | None = None
        emit(self.state, False)
        if self.state.enabled:
            self._start()

    def _start(self) -> None:
        settings, station, tag, interval = self.source
        self._detector = Detector(settings, self.state.level, self._delay_ended)
        if tag:
            self._watch = station.watch(tag.span, interval, self._sampled, eager=True)
        elif station.health.connected or station.health.last_error or not station.settings.enabled:
            self.station_changed()

    def stop(self) -> None:
        if self._watch:
            self._watch.cancel()
        if self._detector:
            self._detector.suspend()
        self._watch = self._detector = None

    def station_changed(self) -> None:
        station = self.source.station
        self._take(
            Reading(station.health.connected or not station.settings.enabled, GOOD, time.time())
        )

    def _sampled(self, sample: Sample) -> None:
        tag = self.source.tag
        assert tag
        value, quality, when = tag.decode(sample)
        quality = quality if value == value else Quality.BadSensorFailure
        self._take(Reading(tag.plain(value), quality, when))

    def _take(self, reading: Reading) -> None:
        if self._detector:
            if reading.quality in (GOOD, OVER, UNDER):
                self._detector.feed(reading.value)
            else:
                self._detector.suspend()
            self._follow(reading.quality, reading.time)

    def _delay_ended(self) -> None:
        self._follow(self.state.quality, time.time())

    def _follow(self, quality: int, when: float) -> None:
        assert self._detector
        state, level = self.state, self._detector.level
        unread = state.quality == Quality.BadWaitingForInitialData
        if unread and (quality, level) == (self._kept_quality, state.level):
            self.state = state._replace(quality=int(quality))  # a restart alone is no event
            self._emit(self.state, False)
            return
        changes: dict[str, Any] = {}
        if quality != state.quality:
            changes |= {"quality": int(quality), "quality_at": when}
        elif level == state.level:
            return
        if level != state.level:
            changes |= {"level": level, "message": self._message(level) if level else state.message}
        if not state.level.startswith(level):  # High after HighHigh is no news
            changes |= {"id": _new_id(), "acknowledged": False, "active_at": when}
            changes |= {"comment": "", "comment_at": 0.0, "user": ""}
        if state.retained or level:
            self._change(time=when, **changes)
        else:
            self.state = state._replace(**changes)
            self._emit(self.state, False)

    def _message(self, level: str) -> str:
        settings, _, tag, _ = self.source
        if settings.message or not tag:
            return settings.message or f"{self.state.station} is offline"
        name = f"{self.state.station}.{tag.name}"
        if level == ON:
            return f"{name} is {tag.state(settings.when) or tag.text(settings.when)}"
        limit = f"{dict(settings.limits)[level]:g} {tag.unit or ''}".rstrip()
        return f"{name} is {_SAID[level]}; its limit is {limit}"

    def acknowledge(self, user: str, event: str, comment: str) -> None:
        self._check(event)
        if self.state.acknowledged:
            raise AlarmRefusal("BadConditionBranchAlreadyAcked")
        remark = {"comment": comment, "comment_at": time.time()} if comment else {}
        self._change(acknowledged=True, user=user, **remark)

    def comment(self, user: str, event: str, comment: str) -> None:
        self._check(event)
        self._change(user=user, comment=comment, comment_at=time.time())

    def enable(self, user: str, enabled: bool) -> None:
        """One that waits to be acknowledged still does when it is enabled again."""
        if enabled == self.state.enabled:
            raise AlarmRefusal(f"BadConditionAlready{'Enabled' if enabled else 'Disabled'}")
        self.stop()
        self._change(enabled=enabled, user=user, level="")
        if enabled:
            self._start()

    def retire(self) -> None:
        """The file no longer has it, so clients must drop it."""
        self.stop()
        if self.state.retained or not self.state.enabled:
            self._change(
                enabled=True, level="", acknowledged=True, quality=int(Quality.BadOutOfService)
            )

    def _check(self, event: str) -> None:
        if not self.state.enabled:
            raise AlarmRefusal("BadConditionDisabled")
        ours = self.state.id
        if len(event) != len(ours) or event[:_OCCURRENCE] != ours[:_OCCURRENCE] or event > ours:
            raise AlarmRefusal("BadEventIdUnknown")

    def _change(self, **changes: Any) -> None:
        count = (int(self.state.id[_OCCURRENCE:], 16) + 1) % 2**32
        event: dict[str, Any] = {
            "id": f"{self.state.id[:_OCCURRENCE]}{count:08x}",
            "time": time.time(),
        }
        self.state = self.state._replace(**event | changes)
        self._emit(self.state, True)


def _new_id() -> str:
    return secrets.token_hex(_OCCURRENCE // 2) + "0" * 8
