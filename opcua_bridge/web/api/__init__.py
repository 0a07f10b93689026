"""The JSON routes that the page's script asks for.

Other programs may use them too, so docs/operating.md lists them.
"""

from aiohttp import web

from opcua_bridge.web.api import actions, alarm_history, alarms, status, tags, trace, trend, values

ROUTES = [
    web.get("/api/alarm-history", alarm_history.list_events),
    web.get("/api/alarms", alarms.list_alarms),
    web.get("/api/memory", values.read_memory),
    web.get("/api/status", status.report_status),
    web.get("/api/tags", tags.list_tags),
    web.get("/api/trace", trace.list_frames),
    web.get("/api/trend", trend.read_trend),
    web.get("/api/values", values.read_values),
    web.get("/api/words", values.read_words),
    web.post("/api/acknowledge", actions.acknowledge),
    web.post("/api/check-write", actions.check_writes),
    web.post("/api/values", values.read_named_values),
    web.post("/api/write", actions.write),
]
