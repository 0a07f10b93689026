"""An alarm as a row of a list, whether it is a present state or an event from history."""

import math

from opcua_bridge.model.events import AlarmState
from opcua_bridge.model.plant import Plant
from opcua_bridge.model.reading import Quality
from opcua_bridge.model.tag import Tag
from opcua_bridge.web.api.request import has_all


def is_found(state: AlarmState, station: str, terms: list[str]) -> bool:
    """Whether it passes a filter. An empty `station` stands for all."""
    if station and state.station != station:
        return False
    return has_all(terms, state.name, state.message, state.comment)


def event_row(plant: Plant, state: AlarmState) -> dict[str, object]:
    """Values and limits are given as a person reads them, with their unit."""
    tag = _tag_of(plant, state)
    return {
        "name": state.name,
        "station": state.station,
        "tag": tag.name if tag else None,
        "message": state.message,
        "severity": state.severity,
        "enabled": state.enabled,
        "active": bool(state.level),
        "level": state.level,
        "acknowledged": state.acknowledged,
        "since": state.active_at,
        "time": state.time,
        "event": state.id,
        "quality": Quality(state.quality).name,
        "limit": _limit(state, tag),
        "trip_value": _shown(state.trip_value, tag),
        "comment": state.comment,
        "user": state.user,
    }


def present_value(plant: Plant, state: AlarmState) -> str | None:
    """An alarm's tag is polled all the time, so this asks nothing of the line."""
    tag = _tag_of(plant, state)
    if not tag:
        return None
    sample = plant.stations[state.station].station.cached(tag.span, max_age=math.inf)
    return _shown(tag.decode(sample).value, tag) if sample else None


def _tag_of(plant: Plant, state: AlarmState) -> Tag | None:
    """An offline alarm has none, and neither has an old event whose tag has been removed."""
    station, _, name = state.name.partition(".")
    entry = plant.stations.get(station)
    return entry.catalog.tags.get(name.removesuffix(".Alarm")) if entry else None


def _shown(value: float | None, tag: Tag | None) -> str | None:
    if value is None:
        return None
    return tag.shown(value) if tag else str(value)


def _limit(state: AlarmState, tag: Tag | None) -> str | None:
    """Name the limit that it is past, or else all that it has."""
    if state.limits:
        passed = [(name, limit) for name, limit in state.limits if name == state.level]
        named = ", ".join(f"{name} {limit:.10g}" for name, limit in passed or state.limits)
        return f"{named} {tag.unit}" if tag and tag.unit else named
    if tag and tag.alarm and tag.alarm.when is not None:
        when = tag.alarm.when
        return f"when {tag.state(when) or tag.text(when)}"
    return None
