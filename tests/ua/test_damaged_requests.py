"""Whatever a logged-in client sends, it gets an answer, and nothing in the server fails."""

import asyncio
import random
from datetime import UTC, datetime

from asyncua import ua
from asyncua.client import ua_client
from asyncua.ua.ua_binary import struct_to_binary

from tests.kit.client import BOTH, node, write_value
from tests.kit.site import TAGS

EDGES = (b"\0", b"\1", b"\2", b"\xff", b"\xff\xff\xff\xff", b"\xff\xff\xff\x7f", b"\0\0\xf8\x7f")


def requests(subscription):
    """Valid parameters of each service."""
    level, here = node("Press1.Level"), {"SubscriptionId": subscription}
    field = ua.SimpleAttributeOperand(node(2041), [ua.QualifiedName("Severity")], 13)
    where = [
        ua.ContentFilterElement(ua.FilterOperator.Not, [ua.ElementOperand(1)]),
        ua.ContentFilterElement(
            ua.FilterOperator.LessThan, [field, ua.LiteralOperand(ua.Variant(5))]
        ),
    ]
    watching = [
        (ua.ReadValueId(level, 13, "0:1"), ua.DataChangeFilter(ua.DataChangeTrigger(1), 2, 5)),
        (ua.ReadValueId(node(2258), 13), None),
        (ua.ReadValueId(node(2253), 12), ua.EventFilter([field], ua.ContentFilter(where))),
    ]
    items = [
        ua.MonitoredItemCreateRequest(
            w, ua.MonitoringMode(2), ua.MonitoringParameters(1, 500, f, 2)
        )
        for w, f in watching
    ]
    step = ua.RelativePathElement(node(33), False, True, ua.QualifiedName("Press1", 2))
    period = ua.ReadRawModifiedDetails(
        False, datetime(2020, 1, 1, tzinfo=UTC), datetime.now(UTC), 2, True
    )
    return {
        "Read": {"NodesToRead": [wanted for wanted, _ in watching]},
        "Write": {
            "NodesToWrite": [
                write_value(level, [1, 2], "UInt16", "0:1"),
                write_value("Press1.Recipe", "a"),
            ]
        },
        "Browse": {
            "NodesToBrowse": [ua.BrowseDescription(node("Press1"), ReferenceTypeId=node(33))]
        },
        "TranslateBrowsePathsToNodeIds": {
            "BrowsePaths": [ua.BrowsePath(node(85), ua.RelativePath([step]))]
        },
        "HistoryRead": {
            "HistoryReadDetails": period,
            "TimestampsToReturn": BOTH,
            "ReleaseContinuationPoints": False,
            "NodesToRead": [ua.HistoryReadValueId(level, "1")],
        },
        "CreateMonitoredItems": {**here, "ItemsToCreate": items},
        "ModifyMonitoredItems": {
            **here,
            "ItemsToModify": [
                ua.MonitoredItemModifyRequest(n, each.RequestedParameters)
                for n, each in enumerate(items, 1)
            ],
        },
        "SetMonitoringMode": {**here, "MonitoredItemIds": [1, 2, 3]},
        "SetTriggering": {**here, "TriggeringItemId": 1, "LinksToAdd": [1, 2]},
        "ModifySubscription": {
            **here,
            "RequestedPublishingInterval": 50,
            "RequestedLifetimeCount": 10**6,
        },
        "Call": {
            "MethodsToCall": [
                ua.CallMethodRequest(
                    node(2253), node(12873), [ua.Variant(subscription, ua.VariantType.UInt32)]
                )
            ]
        },
        "GetEndpoints": {"EndpointUrl": "opc.tcp://[::1]:4840/x"},
        "CreateSession": {
            "EndpointUrl": "opc.tcp://a",
            "SessionName": "a",
            "RequestedSessionTimeout": 1,
        },
    }


async def test_damaged_requests_fail_nothing(site, caplog, monkeypatch):
    level = {
        "name": "Level",
        "address": 5,
        "count": 3,
        "range": [0, 9],
        "access": "rw",
        "history": True,
    }
    await site.start(tags=[*TAGS, level], server={"convert_writes": True})
    scada, rng = await site.connect(), random.Random(1)
    valid = requests(await scada.watch("Press1.D0001"))

    def damage(request):
        data = bytearray(struct_to_binary(request))
        if type(request).__name__.removesuffix("Request") in valid:
            for _ in range(rng.randrange(3)):
                at = len(data) - 1 - rng.randrange(len(struct_to_binary(request.Parameters)))
                change = rng.choice((*EDGES, rng.randbytes(1), rng.randbytes(1)))
                data[at : at + len(change)] = change
        return bytes(data)

    with monkeypatch.context() as patch:
        patch.setattr(ua_client, "struct_to_binary", damage)
        for _ in range(150):
            asking = (scada.ask(service, **parameters) for service, parameters in valid.items())
            for outcome in await asyncio.gather(*asking, return_exceptions=True):
                assert not isinstance(outcome, Exception) or isinstance(
                    outcome, ua.UaStatusCodeError
                )
    assert [record.exc_info for record in caplog.records if record.exc_info] == []
    assert await scada.write("Press1.D0001", 7) == "Good"
