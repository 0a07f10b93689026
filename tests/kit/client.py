"""asyncua's client, with each service called by name so that a test controls every field."""

import asyncio
import contextlib
from collections import defaultdict

from asyncua import Client, ua
from asyncua.ua.ua_binary import struct_from_binary

BOTH = ua.TimestampsToReturn.Both


def node(name):
    if isinstance(name, str):
        return ua.NodeId(name, 2)
    return ua.NodeId(name) if isinstance(name, int) else name


def variant(value, kind=None):
    kind = kind or {bool: "Boolean", int: "UInt16", float: "Double", str: "String"}[type(value)]
    return ua.Variant(value, ua.VariantType[kind])


def write_value(name, value, kind=None, index=None):
    return ua.WriteValue(
        node(name), ua.AttributeIds.Value, index, ua.DataValue(variant(value, kind))
    )


def shown(data_value):
    """The value if it is exactly Good, and else the name of its status."""
    status = data_value.StatusCode.value
    return ua.StatusCode(status & 0xFFFF0000).name if status >> 30 else data_value.Value.Value


async def until(condition, timeout=15):
    """Wait for a condition, which may be a coroutine function, and return what it gave."""
    async with asyncio.timeout(timeout):
        while True:
            result = condition()
            if result := await result if asyncio.iscoroutine(result) else result:
                return result
            await asyncio.sleep(0.01)


class Scada:
    def __init__(self, url, user=None, password=None, session_timeout=60):
        self.client = Client(url, timeout=20, watchdog_intervall=3600)
        self.client.session_timeout = session_timeout * 1000
        if user:
            self.client.set_user(user)
            self.client.set_password(password)
        self.seen = defaultdict(list)  # DataValues by name, or an event's fields
        self.on_value = lambda name, value: self.seen[name].append(value)
        self._names = []
        self._pumps = []

    async def __aenter__(self):
        await self.client.connect()
        return self

    async def __aexit__(self, *_):
        self.stop_pumping()
        with contextlib.suppress(Exception):
            await self.client.disconnect()

    @property
    def socket(self):
        return self.client.uaclient.protocol

    def vanish(self):
        self.stop_pumping()
        self.socket.transport.abort()

    async def ask(self, service, timeout=20, header=None, **parameters):
        request = getattr(ua, f"{service}Request")()
        for key, value in parameters.items():
            setattr(getattr(request, "Parameters", request), key, value)
        for key, value in (header or {}).items():
            setattr(request.RequestHeader, key, value)
        data = await asyncio.wait_for(self.socket._send_request(request, timeout), 60)
        self.socket.check_answer(data, "")
        response = struct_from_binary(getattr(ua, f"{service}Response"), data)
        return getattr(response, "Parameters", response)

    async def read_all(self, names, attribute="Value", index=None, **parameters):
        nodes = [ua.ReadValueId(node(n), ua.AttributeIds[attribute], index) for n in names]
        parameters = {"TimestampsToReturn": BOTH, **parameters}
        return (await self.ask("Read", NodesToRead=nodes, **parameters)).Results

    async def read(self, name, attribute="Value", index=None, **parameters):
        return shown((await self.read_all([name], attribute, index, **parameters))[0])

    async def write_all(self, values, **parameters):
        response = await self.ask("Write", NodesToWrite=values, **parameters)
        return [status.name for status in response.Results]

    async def write(self, name, value, kind=None, index=None, **parameters):
        return (await self.write_all([write_value(name, value, kind, index)], **parameters))[0]

    async def browse_all(self, names, most=0, **description):
        description = {
            "ReferenceTypeId": node(33),
            "IncludeSubtypes": True,
            "ResultMask": 63,
            **description,
        }
        nodes = [ua.BrowseDescription(node(name), **description) for name in names]
        return (
            await self.ask("Browse", NodesToBrowse=nodes, RequestedMaxReferencesPerNode=most)
        ).Results

    async def children(self, name):
        return [each.NodeId.Identifier for each in (await self.browse_all([name]))[0].References]

    async def subscribe(self, interval=20, lifetime=3000, keep_alive=5, **parameters):
        result = await self.ask(
            "CreateSubscription",
            RequestedPublishingInterval=interval,
            RequestedLifetimeCount=lifetime,
            RequestedMaxKeepAliveCount=keep_alive,
            **{"PublishingEnabled": True, **parameters},
        )
        return result.SubscriptionId

    def parameters(self, name, interval=10, queue=100, filter=None, discard_oldest=True):
        self._names.append(name)
        return ua.MonitoringParameters(
            len(self._names) - 1, interval, filter, queue, discard_oldest
        )

    async def monitor(
        self, subscription, names, mode="Reporting", attribute="Value", index=None, **parameters
    ):
        items = [
            ua.MonitoredItemCreateRequest(
                ua.ReadValueId(node(name), ua.AttributeIds[attribute], index),
                ua.MonitoringMode[mode],
                self.parameters(name, **parameters),
            )
            for name in names
        ]
        response = await self.ask(
            "CreateMonitoredItems",
            SubscriptionId=subscription,
            TimestampsToReturn=BOTH,
            ItemsToCreate=items,
        )
        return response.Results

    async def watch(self, *names, publish=20, **parameters):
        """Subscribe, and collect the notifications in `seen` from now on."""
        subscription = await self.subscribe(publish)
        for start in range(0, len(names), 1000):
            for result in await self.monitor(
                subscription, names[start : start + 1000], **parameters
            ):
                result.StatusCode.check()
        self.pump()
        return subscription

    async def publish(self, *acknowledged):
        result = await self.ask("Publish", SubscriptionAcknowledgements=list(acknowledged))
        for data in result.NotificationMessage.NotificationData:
            for item in getattr(data, "MonitoredItems", ()):
                self.on_value(self._names[item.ClientHandle], item.Value)
            for event in getattr(data, "Events", ()):
                self.seen[self._names[event.ClientHandle]].append(
                    [f.Value for f in event.EventFields]
                )
        return result

    def pump(self):
        async def publish_for_ever():
            acknowledged = []
            with contextlib.suppress(ConnectionError, ua.UaError):
                while True:
                    result = await self.publish(*acknowledged)
                    message = result.NotificationMessage
                    sent = ua.SubscriptionAcknowledgement(
                        result.SubscriptionId, message.SequenceNumber
                    )
                    acknowledged = [sent] if message.NotificationData else []

        if all(task.done() for task in self._pumps):
            self._pumps = [asyncio.create_task(publish_for_ever())]

    def stop_pumping(self):
        for task in self._pumps:
            task.cancel()
        self._pumps = []

    def values(self, name):
        return [shown(value) for value in self.seen[name]]

    async def sees(self, name, value, timeout=15):
        await until(lambda: self.values(name)[-1:] == [value], timeout)
