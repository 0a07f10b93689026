"""What an event item keeps while its client does not publish, and how it tells of a loss."""

import pytest
from asyncua import ua

from tests.kit.alarms import REFRESH, Operator, select
from tests.kit.client import BOTH, node, until, write_value
from tests.kit.passwords import quick_hash

Ids = ua.ObjectIds

FIELDS = ("EventType", "Retain", "NewValue", "Message", "")
ALARM = Ids.OffNormalAlarmType
WRITE = Ids.AuditWriteUpdateEventType
START = Ids.RefreshStartEventType
END = Ids.RefreshEndEventType
OVERFLOW = Ids.EventQueueOverflowEventType
READ_ONLY = {"name": "ReadOnly", "address": 900}
LINE = {"timeout_ms": 10_000}  # A busy machine must not add the events of an outage.
PASSWORD_HASH = quick_hash("secret")


def alarm_tags(count):
    return [
        {"name": f"A{n}", "address": f"{n // 16}.{n % 16:02}", "poll_ms": 10, "alarm": {"when": 1}}
        for n in range(count)
    ]


async def start_with_active_alarms(site, count, **settings):
    site.panel.memory[:100] = [0xFFFF] * 100
    await site.start(tags=[*alarm_tags(count), READ_ONLY], line=LINE, **settings)
    alarms = site.bridge.plant.alarms
    await until(lambda: sum(state.retained for state in alarms.values()) == count)


class View:
    """One event item, whose client publishes only when a test says so."""

    def __init__(self, site, scada, discard_oldest):
        self.site = site
        self.scada = scada
        self._discard_oldest = discard_oldest

    @classmethod
    async def open(cls, site, *user, queue=100, discard_oldest=True, most=0):
        view = cls(site, await site.connect(*user), discard_oldest)
        view.subscription = await view.scada.subscribe(
            keep_alive=1, MaxNotificationsPerPublish=most
        )
        (result,) = await view.scada.monitor(
            view.subscription, [Ids.Server], attribute="EventNotifier", **view._settings(queue)
        )
        view.item = result.MonitoredItemId
        return view

    def _settings(self, queue):
        return {"queue": queue, "filter": select(FIELDS), "discard_oldest": self._discard_oldest}

    async def modify(self, queue):
        parameters = self.scada.parameters(Ids.Server, **self._settings(queue))
        response = await self.scada.ask(
            "ModifyMonitoredItems",
            SubscriptionId=self.subscription,
            TimestampsToReturn=BOTH,
            ItemsToModify=[ua.MonitoredItemModifyRequest(self.item, parameters)],
        )
        response.Results[0].StatusCode.check()

    async def refresh(self):
        status = await Operator(self.scada).call(Ids.ConditionType, REFRESH, self.subscription)
        assert status == "Good"

    async def write(self, values):
        """Each is refused, and makes one audit event."""
        await self.scada.write_all([write_value("Press1.ReadOnly", value) for value in values])
        await self.site.bridge.server.writes.recorded()

    async def drain(self):
        """Publish until the queue is empty, and return all that has arrived so far."""
        while (await self.scada.publish()).MoreNotifications:
            pass
        return [dict(zip(FIELDS, each, strict=True)) for each in self.scada.seen[Ids.Server]]

    async def types(self):
        return [each["EventType"].Identifier for each in await self.drain()]


def chatter(site, count):
    """Announce so many events of one alarm, each with its number as its message."""
    plant = site.bridge.plant
    for number in range(count):
        plant.tell(plant.alarms["Press1.A0.Alarm"]._replace(message=str(number)))


async def reload_until_announced(site, count, **settings):
    """Reload, and wait for so many alarms to be announced as gone."""
    gone = []

    def note(event):
        if not getattr(event, "retained", True):
            gone.append(event)

    site.bridge.plant.event_listeners.append(note)
    await site.reload(line=LINE, **settings)
    await until(lambda: len(gone) == count)


def dropped(events):
    return [each[""] for each in events if each["Retain"] is False]


async def test_a_refresh_survives_a_modification_of_its_item(site):
    await start_with_active_alarms(site, 323)
    view = await View.open(site)
    await view.refresh()
    await view.modify(queue=100)
    assert await view.types() == [START, *[ALARM] * 323, END]


@pytest.mark.parametrize("discard_oldest", [True, False])
async def test_audit_events_push_out_neither_an_alarm_nor_a_marker(site, discard_oldest):
    await start_with_active_alarms(site, 1)
    view = await View.open(site, discard_oldest=discard_oldest)
    await view.refresh()
    await view.write(range(200))
    await view.refresh()
    refresh = [START, ALARM, END]
    if discard_oldest:
        assert await view.types() == [OVERFLOW, *refresh, *[WRITE] * 100, *refresh]
    else:
        assert await view.types() == [*refresh, *[WRITE] * 100, OVERFLOW, *refresh]


@pytest.mark.parametrize("discard_oldest", [True, False])
async def test_a_chattering_alarm_overflows_but_leaves_the_markers(site, discard_oldest):
    await start_with_active_alarms(site, 1)
    view = await View.open(site, discard_oldest=discard_oldest)
    await view.refresh()
    chatter(site, 10_000)
    events = await view.drain()
    types = [each["EventType"].Identifier for each in events]
    numbers = [int(each["Message"].Text) for each in events if each["Message"].Text.isdigit()]
    if discard_oldest:
        assert types == [OVERFLOW, START, END, *[ALARM] * 103]
        assert numbers == list(range(10_000 - 103, 10_000))
    else:
        assert types == [START, ALARM, END, *[ALARM] * 102, OVERFLOW]
        assert numbers == list(range(102))


@pytest.mark.parametrize(
    ("discard_oldest", "values"),
    [(True, [None, *range(50, 150)]), (False, [*range(100), None])],
)
async def test_a_smaller_queue_size_tells_of_what_it_drops(site, discard_oldest, values):
    await site.start(tags=[READ_ONLY], line=LINE)
    view = await View.open(site, queue=1000, discard_oldest=discard_oldest)
    await view.write(range(150))
    await view.modify(queue=100)
    events = await view.drain()
    assert [each["NewValue"] for each in events] == values
    assert events[values.index(None)]["EventType"] == node(OVERFLOW)


async def test_the_overflow_event_stays_when_there_is_room_again(site):
    await site.start(tags=[READ_ONLY], line=LINE)
    view = await View.open(site, discard_oldest=False, most=50)
    await view.write(range(150))
    await view.scada.publish()
    await view.write([150])
    assert await view.types() == [*[WRITE] * 100, OVERFLOW, WRITE]


async def test_every_alarm_that_a_reload_removes_is_reported(site):
    await start_with_active_alarms(site, 1000)
    view = await View.open(site)
    await reload_until_announced(site, 1000, tags=[READ_ONLY])
    events = await view.drain()
    assert len(set(dropped(events))) == 1000
    assert OVERFLOW not in await view.types()


@pytest.mark.parametrize(
    ("discard_oldest", "values", "flagged"), [(True, [2, 3], 2), (False, [0, 3], 3)]
)
async def test_a_smaller_queue_of_values_sets_the_overflow_bit(
    site, scada, discard_oldest, values, flagged
):
    word = "Press1.D0100"
    subscription = await scada.subscribe()
    (created,) = await scada.monitor(subscription, [word])
    queue = site.bridge.server.pool.subscriptions[subscription].group.items[1].queue
    for value in range(4):
        site.panel.memory[100] = value
        await until(lambda value=value: len(queue) > value)
    parameters = scada.parameters(word, queue=2, discard_oldest=discard_oldest)
    await scada.ask(
        "ModifyMonitoredItems",
        SubscriptionId=subscription,
        TimestampsToReturn=BOTH,
        ItemsToModify=[ua.MonitoredItemModifyRequest(created.MonitoredItemId, parameters)],
    )
    await scada.publish()
    assert scada.values(word) == values
    assert [each.Value.Value for each in scada.seen[word] if each.StatusCode.value] == [flagged]


def with_user(**rights):
    user = {"name": "kim", "password_hash": PASSWORD_HASH, "access": "read", **rights}
    return {"anonymous": "read", "users": [user]}


async def test_a_removed_stations_alarms_end_for_those_who_could_see_them_to_the_last(site):
    await start_with_active_alarms(site, 2, server=with_user())
    operator = await View.open(site)
    barred = await View.open(site, "kim", "secret")
    for view in (operator, barred):
        await view.refresh()
        assert (await view.types()).count(ALARM) == 2
    never_shown = await View.open(site)
    await site.reload(
        tags=[*alarm_tags(2), READ_ONLY], line=LINE, server=with_user(stations={"Press1": "none"})
    )
    await reload_until_announced(site, 2, name="Press2", tags=[READ_ONLY], server=with_user())
    gone = {node("Press1.A0.Alarm"), node("Press1.A1.Alarm")}
    assert set(dropped(await operator.drain())) == gone
    assert dropped(await barred.drain()) == []
    assert dropped(await never_shown.drain()) == []
