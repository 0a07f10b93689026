import asyncio
import gc

import pytest
from asyncua import ua

from opcua_bridge.ua import limits
from opcua_bridge.ua.monitoring.data_item import DataItem
from tests.kit.client import BOTH, Scada, node, until

WORD = "Press1.D0100"
Ids = ua.ObjectIds


def deadband(kind="Absolute", size=0, trigger="StatusValue"):
    return ua.DataChangeFilter(ua.DataChangeTrigger[trigger], ua.DeadbandType[kind], size)


async def step(site, values, word=100):
    """Each value is polled, and has reached the items, before the next is set."""
    for site.panel.memory[word] in values:
        site.panel.requests.clear()
        await until(lambda: len(site.panel.requests) >= 3)


async def drain(scada):
    """Publish until a keep-alive shows that there is no more."""
    while (await scada.publish()).NotificationMessage.NotificationData:
        pass


async def test_intervals_and_queue_sizes_are_revised(scada):
    subscription = await scada.subscribe(interval=500)
    asked = {
        (250, 5): (250, 5),
        (0, 0): (100, 1),
        (-1, 10**6): (500, 1000),
        (1, 1): (10, 1),
        (1234, 1): (1300, 1),
    }
    for (interval, queue), revised in asked.items():
        (result,) = await scada.monitor(subscription, [WORD], interval=interval, queue=queue)
        assert (result.RevisedSamplingInterval, result.RevisedQueueSize) == revised
    (unknown,) = await scada.monitor(subscription, ["Press1.Nothing"])
    assert unknown.StatusCode.name == "BadNodeIdUnknown"


@pytest.mark.parametrize(
    ("queue", "discard_oldest", "values", "overflows"),
    [
        (3, True, [3, 4, 5], [1, 0, 0]),
        (3, False, [0, 1, 5], [0, 0, 1]),
        (1, True, [5], [0]),
        (1, False, [5], [0]),
    ],
)
async def test_a_full_queue_discards_as_asked_and_sets_the_overflow_bit(
    site, scada, queue, discard_oldest, values, overflows
):
    await scada.monitor(await scada.subscribe(), [WORD], queue=queue, discard_oldest=discard_oldest)
    await step(site, range(6))
    await drain(scada)
    assert scada.values(WORD) == values
    assert [each.StatusCode.value for each in scada.seen[WORD]] == [
        0x480 * each for each in overflows
    ]


@pytest.mark.parametrize(
    ("filter", "reported"),
    [
        (None, [0, 0.4, 0.8, 1.2, 1.6, 2, 2.4]),
        (deadband("Absolute", 1), [0, 1.2, 2.4]),
        (deadband("Percent", 0.25), [0, 1.2, 2.4]),
        (deadband("None_", trigger="Status"), [0]),
    ],
)
async def test_a_slow_ramp_and_a_change_of_quality_pass_every_filter(site, filter, reported):
    await site.start(line={"timeout_ms": 300})
    scada, name = await site.connect(), "Press1.Temperature"
    await scada.watch(name, filter=filter)
    await step(site, range(0, 25, 4), word=10)
    site.panel.faults.silent = 1
    await scada.sees(name, "BadNoCommunication")
    site.panel.faults.silent = 0
    await scada.sees(name, 2.4)
    assert scada.values(name) == [*reported, "BadNoCommunication", 2.4]
    assert all(each.SourceTimestamp and each.ServerTimestamp for each in scada.seen[name])


async def test_the_timestamp_trigger_reports_every_poll(scada):
    await scada.watch(WORD, filter=deadband("None_", trigger="StatusValueTimestamp"))
    await until(lambda: len({each.SourceTimestamp for each in scada.seen[WORD]}) > 3)


async def test_a_filter_that_does_not_fit_is_refused(scada):
    subscription = await scada.subscribe()
    for name, filter, status in (
        (WORD, deadband("Percent", 1), "BadDeadbandFilterInvalid"),
        ("Press1.Temperature", deadband("Percent", 101), "BadDeadbandFilterInvalid"),
        (WORD, deadband("Absolute", -1), "BadDeadbandFilterInvalid"),
        ("Press1.Recipe", deadband("Absolute", 1), "BadFilterNotAllowed"),
        (WORD, ua.AggregateFilter(), "BadMonitoredItemFilterUnsupported"),
    ):
        assert (await scada.monitor(subscription, [name], filter=filter))[
            0
        ].StatusCode.name == status


async def test_a_bit_or_a_part_of_an_array_ignores_its_neighbours(site, scada):
    subscription = await scada.watch("Press1.D0400.01")
    await scada.monitor(subscription, ["Press1.Profile"], index="1:2")
    await step(site, (0, 1, 5, 7), word=400)
    await step(site, [9], word=402)
    await scada.sees("Press1.Profile", [0, 9])
    assert (scada.values("Press1.D0400.01"), scada.values("Press1.Profile")) == (
        [False, True],
        [[0, 0], [0, 9]],
    )


async def test_modes_decide_what_is_polled_and_what_is_reported(site, scada):
    subscription = await scada.subscribe()
    (item,) = await scada.monitor(subscription, [WORD], "Disabled")

    async def set_mode(mode):
        await scada.ask(
            "SetMonitoringMode",
            SubscriptionId=subscription,
            MonitoringMode=ua.MonitoringMode[mode],
            MonitoredItemIds=[item.MonitoredItemId],
        )

    assert not await site.polled()
    await set_mode("Sampling")
    await step(site, (0, 1))
    await drain(scada)
    assert not scada.values(WORD)
    await set_mode("Reporting")
    await drain(scada)
    assert scada.values(WORD) == [0, 1]
    await set_mode("Disabled")
    assert not await site.polled()
    await set_mode("Reporting")
    scada.pump()
    await until(lambda: scada.values(WORD) == [0, 1, 1])


async def test_a_triggering_item_reports_the_sampling_ones_linked_to_it(site, scada):
    subscription = await scada.subscribe()
    (trigger,), (linked,) = (
        await scada.monitor(subscription, [WORD]),
        await scada.monitor(subscription, ["Press1.D0101"], "Sampling"),
    )
    await step(site, [0])
    await scada.ask(
        "SetTriggering",
        SubscriptionId=subscription,
        TriggeringItemId=trigger.MonitoredItemId,
        LinksToAdd=[linked.MonitoredItemId],
    )
    await drain(scada)
    assert not scada.values("Press1.D0101")
    await step(site, [1])
    await drain(scada)
    assert scada.values("Press1.D0101") == [0]


async def test_modifying_an_item_changes_its_polling_handle_and_filter(site, scada):
    subscription = await scada.subscribe()
    (item,) = await scada.monitor(subscription, [WORD], interval=60_000)
    assert not await site.polled()
    change = ua.MonitoredItemModifyRequest(
        item.MonitoredItemId, scada.parameters("renamed", filter=deadband(size=5))
    )
    await scada.ask(
        "ModifyMonitoredItems",
        SubscriptionId=subscription,
        TimestampsToReturn=BOTH,
        ItemsToModify=[change],
    )
    await step(site, (3, 9))
    await drain(scada)
    assert scada.values("renamed") == [0, 9]


@pytest.mark.parametrize(("discard_oldest", "kept"), [(True, [2, 3]), (False, [0, 3])])
async def test_a_queue_that_is_made_shorter_discards_as_asked(site, scada, discard_oldest, kept):
    subscription = await scada.subscribe()
    (item,) = await scada.monitor(subscription, [WORD])
    await step(site, range(4))
    shorter = scada.parameters(WORD, queue=2, discard_oldest=discard_oldest)
    change = ua.MonitoredItemModifyRequest(item.MonitoredItemId, shorter)
    await scada.ask("ModifyMonitoredItems", SubscriptionId=subscription, ItemsToModify=[change])
    await drain(scada)
    assert scada.values(WORD) == kept


@pytest.mark.parametrize(
    "ending", ["items", "subscription", "session", "session timeout", "lifetime"]
)
async def test_demand_ends_with_what_made_it_while_others_go_on(site, scada, ending):
    await scada.watch(WORD)
    leaving = await site.connect(session_timeout=2 if ending == "session timeout" else 60)
    subscription = await leaving.subscribe(
        lifetime=100 if ending in ("lifetime", "session timeout") else 3000
    )
    items = await leaving.monitor(subscription, [WORD, "Press1.D0900"])
    assert {start for start, _ in await site.polled()} == {100, 900}
    if ending == "items":
        await leaving.ask(
            "DeleteMonitoredItems",
            SubscriptionId=subscription,
            MonitoredItemIds=[i.MonitoredItemId for i in items],
        )
    elif ending == "subscription":
        await leaving.ask("DeleteSubscriptions", SubscriptionIds=[subscription])
    elif ending == "session":
        await leaving.ask("CloseSession", DeleteSubscriptions=True)
    elif ending == "session timeout":
        leaving.vanish()

    async def only_the_others():
        return await site.polled() == {(100, 1)}

    await until(only_the_others)
    site.panel.memory[100] = 5
    await scada.sees(WORD, 5)
    if ending == "lifetime":
        (notice,) = (await leaving.publish()).NotificationMessage.NotificationData
        assert notice.Status.name == "BadTimeout"


async def test_a_subscription_is_modified_paused_and_split_into_messages(site, scada):
    subscription = await scada.subscribe(interval=600_000)
    names = [f"Press1.D{n:04}" for n in range(100, 105)]
    await scada.monitor(subscription, names)
    await scada.ask("SetPublishingMode", PublishingEnabled=False, SubscriptionIds=[subscription])
    revised = await scada.ask(
        "ModifySubscription",
        SubscriptionId=subscription,
        RequestedPublishingInterval=20,
        RequestedLifetimeCount=3000,
        RequestedMaxKeepAliveCount=2,
        MaxNotificationsPerPublish=2,
    )
    assert (revised.RevisedPublishingInterval, revised.RevisedMaxKeepAliveCount) == (20, 2)
    await step(site, [0])
    assert not (await scada.publish()).NotificationMessage.NotificationData
    await scada.ask("SetPublishingMode", PublishingEnabled=True, SubscriptionIds=[subscription])
    results = [await scada.publish() for _ in range(3)]
    assert [
        (len(r.NotificationMessage.NotificationData[0].MonitoredItems), r.MoreNotifications)
        for r in results
    ] == [(2, True), (2, True), (1, False)]


async def test_republish_has_a_message_until_it_is_acknowledged(site, scada):
    subscription = await scada.subscribe()
    await scada.monitor(subscription, [WORD])
    await step(site, [0])
    first = await scada.publish()
    asked = {"SubscriptionId": subscription, "RetransmitSequenceNumber": 1}
    assert first.AvailableSequenceNumbers == [1]
    assert (await scada.ask("Republish", **asked)).NotificationMessage == first.NotificationMessage
    keep_alive = await scada.publish(
        *(ua.SubscriptionAcknowledgement(s, 1) for s in (subscription, subscription, 7))
    )
    assert [each.name for each in keep_alive.Results] == [
        "Good",
        "BadSequenceNumberUnknown",
        "BadSubscriptionIdInvalid",
    ]
    assert (keep_alive.NotificationMessage.SequenceNumber, keep_alive.AvailableSequenceNumbers) == (
        2,
        [],
    )
    with pytest.raises(ua.uaerrors.BadMessageNotAvailable):
        await scada.ask("Republish", **asked)


async def test_publish_needs_a_subscription_and_is_limited(scada):
    with pytest.raises(ua.uaerrors.BadNoSubscription):
        await scada.publish()
    subscription = await scada.subscribe(interval=600_000)
    waiting = [asyncio.create_task(scada.publish()) for _ in range(limits.PUBLISH_REQUESTS + 1)]
    with pytest.raises(ua.uaerrors.BadTooManyPublishRequests):
        await waiting[0]
    await scada.ask("DeleteSubscriptions", SubscriptionIds=[subscription])
    assert {
        type(e).__name__ for e in await asyncio.gather(*waiting[1:], return_exceptions=True)
    } == {"BadNoSubscription"}


@pytest.mark.parametrize("by", ["session", "transfer"])
async def test_a_client_that_loses_its_network_resumes_without_loss(site, scada, by):
    subscription = await scada.watch(WORD)
    await scada.sees(WORD, 0)
    token = scada.socket.authentication_token
    scada.vanish()
    await step(site, (0, 1, 2, 3))
    if by == "session":
        back = Scada(site.url)
        await back.client.connect_sessionless()
        site.stack.callback(back.vanish)
        back.socket.authentication_token = token
        await back.ask("ActivateSession")
    else:
        back = await site.connect()
        (result,) = (
            await back.ask(
                "TransferSubscriptions", SubscriptionIds=[subscription], SendInitialValues=True
            )
        ).Results
        result.StatusCode.check()
    back._names = scada._names
    back.pump()
    await step(site, [4])
    await back.sees(WORD, 4)
    assert back.values(WORD) == [1, 2, 3, 4]


async def test_a_transfer_sends_initial_values_only_if_asked(site, scada):
    subscription = await scada.watch(WORD)
    await scada.sees(WORD, 0)
    for initial, expected in ((False, []), (True, [0])):
        await scada.ask("CloseSession", DeleteSubscriptions=False)
        names, scada = scada._names, await site.connect()
        scada._names = names
        await scada.ask(
            "TransferSubscriptions", SubscriptionIds=[subscription], SendInitialValues=initial
        )
        await drain(scada)
        assert scada.values(WORD) == expected


async def test_one_session_cannot_touch_anothers_subscription(site, scada):
    subscription, other = await scada.watch(WORD), await site.connect()
    assert (await other.ask("DeleteSubscriptions", SubscriptionIds=[subscription])).Results[
        0
    ].name == "BadSubscriptionIdInvalid"
    assert (await other.ask("TransferSubscriptions", SubscriptionIds=[subscription])).Results[
        0
    ].StatusCode.name == "BadUserAccessDenied"
    with pytest.raises(ua.uaerrors.BadSubscriptionIdInvalid):
        await other.monitor(subscription, [WORD])
    site.panel.memory[100] = 1
    await scada.sees(WORD, 1)


async def test_a_value_that_cannot_be_encoded_spoils_only_its_item(site, scada):
    site.bridge.plant.stations["Press1"].station.health.refusals = 0.5  # it is a UInt32
    await scada.watch("Press1.Diagnostics.Refusals", WORD)
    await scada.sees("Press1.Diagnostics.Refusals", "BadEncodingError")
    await scada.sees(WORD, 0)


async def test_get_monitored_items_and_resend_data(scada):
    subscription = await scada.watch(WORD)
    await scada.sees(WORD, 0)
    server, argument = scada.client.nodes.server, ua.Variant(subscription, ua.VariantType.UInt32)
    assert await server.call_method(node(Ids.Server_GetMonitoredItems), argument) == [[1], [0]]
    await server.call_method(node(Ids.Server_ResendData), argument)
    await until(lambda: scada.values(WORD) == [0, 0])


@pytest.mark.long
async def test_thousands_of_reconnects_without_closing_leave_nothing_behind(site):
    await site.start()
    server = site.bridge.server
    for _ in range(2000):
        scada = await Scada(site.url, session_timeout=5).__aenter__()
        await scada.monitor(await scada.subscribe(1000, lifetime=3, keep_alive=1), [WORD])
        scada.vanish()
        await scada.__aexit__()
        assert len(server.roster.by_token) <= limits.SESSIONS
    await until(lambda: not (server.roster.by_token or server.channels or server.pool.item_count))
    assert not await site.polled()
    gc.collect()
    ours = server.pool.sources
    assert not any(
        type(each) is DataItem and each.group.sources is ours for each in gc.get_objects()
    )


def event_filter(*fields, of_type=None):
    select = [
        ua.SimpleAttributeOperand(node(Ids.BaseEventType), [ua.QualifiedName(name)], 13)
        for name in fields
    ]
    where = (
        [
            ua.ContentFilterElement(
                ua.FilterOperator.OfType, [ua.LiteralOperand(ua.Variant(node(of_type)))]
            )
        ]
        if of_type
        else []
    )
    return ua.EventFilter(select, ua.ContentFilter(where))


async def test_a_station_going_and_returning_are_events_at_the_server(site):
    await site.start(line={"timeout_ms": 200})
    scada = await site.connect()
    await scada.watch(
        Ids.Server,
        attribute="EventNotifier",
        filter=event_filter(
            "SourceName", "Connected", "Severity", "Nothing", of_type=Ids.SystemEventType
        ),
    )
    await scada.write(WORD, 1)
    for count, site.panel.faults.silent in enumerate((1, 0), 1):
        await until(lambda count=count: len(scada.seen[Ids.Server]) == count)
    assert scada.seen[Ids.Server] == [["Press1", False, 800, None], ["Press1", True, 200, None]]


async def test_each_write_is_an_audit_event_and_an_overflow_is_one_too(scada):
    fields = event_filter("EventType", "SourceNode", "NewValue", "Status", "ClientUserId")
    await scada.monitor(
        await scada.subscribe(), [Ids.Server], attribute="EventNotifier", filter=fields
    )
    for value in range(100):
        await scada.write("Press1.Temperature", float(value))
    await scada.write(WORD, 7)
    await scada.read(WORD)
    await drain(scada)
    events, audit = scada.seen[Ids.Server], node(Ids.AuditWriteUpdateEventType)
    assert (len(events), events[0][0]) == (101, node(Ids.EventQueueOverflowEventType))
    assert events[-2:] == [
        [audit, node("Press1.Temperature"), 99.0, False, "anonymous"],
        [audit, node(WORD), 7, True, "anonymous"],
    ]


async def test_asyncuas_own_subscriptions_work(site, scada):
    class Handler(list):
        def datachange_notification(self, node, value, data):
            self.append(value)

        def event_notification(self, event):
            self.append(event.Message.Text)

    subscription = await scada.client.create_subscription(20, handler := Handler())
    await subscription.subscribe_data_change(scada.client.get_node(node(WORD)))
    await subscription.subscribe_events()
    await scada.client.get_node(node(WORD)).write_value(5, ua.VariantType.UInt16)
    await until(lambda: 5 in handler and any("wrote 5" in str(each) for each in handler))
