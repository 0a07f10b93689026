"""One alarm's states, as Part 9 of the OPC UA specification has them.

An occurrence begins when the alarm becomes active or graver, and must then be acknowledged. An
EventId is the occurrence and a count, so any event of the present occurrence can be acknowledged,
and none of an earlier one.

A reading, a delay's end, a reload and Enable all go through `_evaluate`. It works the state out
afresh, and sends an event if that differs from what the last event told the clients.
"""

import secrets
import time
from collections.abc import Callable
from typing import Any

from opcua_bridge.alarms.definition import Definition
from opcua_bridge.alarms.detector import Detector, includes
from opcua_bridge.model.clock import Clock
from opcua_bridge.model.events import AlarmRefusal, AlarmState
from opcua_bridge.model.follower import Follower
from opcua_bridge.model.reading import GOOD, OVER, UNDER, Quality, Reading

_OCCURRENCE_DIGITS = 24  # of the EventId in hex; the other 8 are the count
_RECENT = 0.1  # seconds
_UNREAD = Quality.BadWaitingForInitialData
_MEASURED = (GOOD, OVER, UNDER)  # The value of any other reading says nothing of the present.

Emit = Callable[[AlarmState, bool], None]  # It gets each new state, and whether that is an event.


class Alarm:
    def __init__(
        self, name: str, definition: Definition, kept: AlarmState | None, clock: Clock, emit: Emit
    ) -> None:
        """`kept` is its last event from before a restart. It follows nothing until `start`."""
        self.definition = definition
        self._clock = clock
        self._emit = emit
        self.last_event = kept or _idle(name, definition)
        self._reading: Reading | None = None
        self._follower = Follower(self._take)
        self._detector = self._new_detector(self.last_event)
        self.state = self.last_event._replace(quality=int(_UNREAD))
        self.state = self._present_state(time.time())

    def start(self) -> None:
        if self.definition.source:
            self._follower.follow(self.definition.source)
        else:
            self.station_changed()

    def stop(self) -> None:
        self._follower.cancel()
        self._detector.suspend()

    def redefine(self, definition: Definition) -> None:
        """Go on with what a reload has made of it."""
        settings_changed = definition.settings != self.definition.settings
        self.definition = definition
        if settings_changed:
            self._detector.suspend()
            self._detector = self._new_detector(
                self.last_event._replace(level=self._detector.level)
            )
        self.start()
        if self._reading:  # The new limits apply to the value that stands.
            self._take(self._reading._replace(time=time.time()))
        else:
            self.state = self._present_state(time.time())
            self._emit(self.state, False)

    def station_changed(self) -> None:
        """Give the offline alarm its input. A station that is out of service is not missed."""
        station = self.definition.station
        if not station.settings.enabled:
            self._take(Reading(True, GOOD, time.time()))
        elif station.announced is not None:
            self._take(Reading(station.announced, GOOD, time.time()))
        elif self._reading:  # A reload has restarted its line.
            self._take(Reading(None, _UNREAD, time.time()))

    def acknowledge(self, user: str, event: str, comment: str) -> None:
        self._check(event)
        if self.state.acknowledged:
            raise AlarmRefusal("BadConditionBranchAlreadyAcked")
        state = _commented(self.state, user, comment) if comment else _acted_on(self.state, user)
        self._send_event(state._replace(acknowledged=True), time.time())

    def comment(self, user: str, event: str, comment: str) -> None:
        self._check(event)
        self._send_event(_commented(self.state, user, comment), time.time())

    def enable(self, user: str, enabled: bool) -> None:
        """A disabled alarm still follows its tag, so that Enable can tell the truth at once.

        One that waits to be acknowledged still does when it is enabled again.
        """
        if enabled == self.state.enabled:
            raise AlarmRefusal(f"BadConditionAlready{'Enabled' if enabled else 'Disabled'}")
        now = time.time()
        self.state = self.state._replace(enabled=enabled)
        self._send_event(_acted_on(self._present_state(now), user), now)

    def _new_detector(self, before: AlarmState) -> Detector:
        settings = self.definition.settings
        detector = Detector(settings, before.level, self._delay_ended, self._clock)
        detector.limits_are_new = settings.limits != before.limits
        return detector

    def _take(self, reading: Reading) -> None:
        if reading.quality in _MEASURED and reading.value != reading.value:
            reading = Reading(None, Quality.BadSensorFailure, reading.time)  # NaN passes no limit.
        had_a_measurement = self._reading and self._reading.quality in _MEASURED
        self._reading = reading
        if reading.quality in _MEASURED:
            source = self.definition.source
            self._detector.feed(source.tag.plain(reading.value) if source else reading.value)
            # A value that was held comes back with the time at which it was first written.
            is_old = not had_a_measurement and time.time() - reading.time > _RECENT
            self._evaluate(time.time() if is_old else reading.time)
        else:
            self._detector.suspend()
            self._evaluate(time.time())  # A held reading has the time of its old value.

    def _delay_ended(self) -> None:
        self._evaluate(time.time())

    def _evaluate(self, when: float) -> None:
        state = self._present_state(when)
        if self._is_news(state):
            self._send_event(state, when)
        elif state != self.state:
            self.state = state
            self._emit(state, False)

    def _present_state(self, when: float) -> AlarmState:
        """Return the state with what the file, the input and the detector now say."""
        state = self.state
        settings = self.definition.settings
        level = self._detector.level if state.enabled else ""
        quality = self._reading.quality if self._reading else _UNREAD
        changes: dict[str, Any] = {"limits": settings.limits, "level": level}
        changes["message"] = self._message(level)
        if quality != state.quality:
            as_before_restart = state.quality == _UNREAD and quality == self.last_event.quality
            changes["quality"] = int(quality)
            changes["quality_at"] = state.quality_at if as_before_restart else when
        if settings.severity != state.severity:
            changes |= {"severity": settings.severity, "last_severity": state.severity}
            changes["severity_at"] = when
        if _direction(level) != _direction(state.level):
            changes["transition_at"] = when
        state = state._replace(**changes)
        if includes(self.state.level, level):
            return state
        return _new_occurrence(state, when, self._measured_value())

    def _measured_value(self) -> float | None:
        """Return its tag's present value, if it has a tag and that value is known."""
        source = self.definition.source
        reading = self._reading
        if not (source and reading and reading.quality in _MEASURED):
            return None
        value: float = source.tag.plain(reading.value)
        return value

    def _message(self, level: str) -> str:
        """Return the text for the operator. Only a measured value shows a return to normal."""
        state = self.state
        if not state.enabled:
            return _disabled(state)
        if level:
            return self.definition.message(level)
        if self._reading and self._reading.quality in _MEASURED:
            return self.definition.message("") if state.active_at else f"{state.name} is not active"
        was_judged_inactive = not state.level and state.message not in ("", _disabled(state))
        if was_judged_inactive:
            return state.message
        return f"{state.name} cannot be judged, since its input has no value"

    def _is_news(self, state: AlarmState) -> bool:
        """Whether a client's list of alarms would be wrong without an event."""
        told = self.last_event
        if not (told.retained or state.retained):
            return False
        still_unread = state.quality == self.state.quality == _UNREAD
        if state.quality != told.quality and not still_unread:  # A restart alone is no event.
            return True
        return _as_listed(state) != _as_listed(told)

    def _send_event(self, state: AlarmState, when: float) -> None:
        occurrence_began = not _same_occurrence(state.id, self.last_event.id)
        event_id = state.id if occurrence_began else _next_id(state.id)
        self.state = self.last_event = state._replace(id=event_id, time=when)
        self._emit(self.state, True)

    def _check(self, event: str) -> None:
        if not self.state.enabled:
            raise AlarmRefusal("BadConditionDisabled")
        latest = self.state.id
        if len(event) != len(latest) or not _same_occurrence(event, latest) or event > latest:
            raise AlarmRefusal("BadEventIdUnknown")


def retired(state: AlarmState) -> AlarmState:
    """Return the event that has clients drop an alarm which the file no longer has."""
    now = time.time()
    return state._replace(
        id=_next_id(state.id),
        time=now,
        message=f"{state.name} has been removed",
        quality=int(Quality.BadOutOfService),
        quality_at=now,
        enabled=True,
        level="",
        acknowledged=True,
        transition_at=now if state.level else state.transition_at,
    )


def _idle(name: str, definition: Definition) -> AlarmState:
    return AlarmState(
        id=_first_id(),
        time=time.time(),
        name=name,
        limits=definition.settings.limits,
        severity=definition.settings.severity,
        message="",
        quality=int(_UNREAD),
    )


def _new_occurrence(state: AlarmState, when: float, value: float | None) -> AlarmState:
    return state._replace(
        id=_first_id(),
        acknowledged=False,
        active_at=when,
        trip_value=value,
        comment="",
        comment_at=0.0,
        user="",
    )


def _commented(state: AlarmState, user: str, comment: str) -> AlarmState:
    return state._replace(user=user, comment=comment, comment_at=time.time())


def _acted_on(state: AlarmState, user: str) -> AlarmState:
    """A comment stays under its author's name (Part 9, 5.5.2)."""
    return state if state.comment else state._replace(user=user)


def _disabled(state: AlarmState) -> str:
    return f"{state.name} is disabled"


def _direction(level: str) -> str:
    """HighHigh and High are one spell of being active, but Low after High is another."""
    return {"HighHigh": "High", "LowLow": "Low"}.get(level, level)


def _as_listed(state: AlarmState) -> tuple[object, ...]:
    return state.id, state.level, state.limits, state.severity, state.message


def _first_id() -> str:
    return secrets.token_hex(_OCCURRENCE_DIGITS // 2) + "0" * 8


def _next_id(event_id: str) -> str:
    count = (int(event_id[_OCCURRENCE_DIGITS:], 16) + 1) % 2**32
    return f"{event_id[:_OCCURRENCE_DIGITS]}{count:08x}"


def _same_occurrence(one: str, other: str) -> bool:
    return one[:_OCCURRENCE_DIGITS] == other[:_OCCURRENCE_DIGITS]
