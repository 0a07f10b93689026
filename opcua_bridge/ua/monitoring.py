"""The monitored item services, and the two methods of the Server object that go with them."""

from collections.abc import Iterator
from typing import Any

from asyncua import ua

from opcua_bridge.model.pacing import paced
from opcua_bridge.ua import limits
from opcua_bridge.ua.data_item import DataItem
from opcua_bridge.ua.event_item import EventItem
from opcua_bridge.ua.item import Item
from opcua_bridge.ua.nodes import Attribute, Ids
from opcua_bridge.ua.reads import check_timestamps, readable
from opcua_bridge.ua.session import Call
from opcua_bridge.ua.space import METHODS, AddressSpace
from opcua_bridge.ua.status import Refused, Status, check_count
from opcua_bridge.ua.subscription import Subscription
from opcua_bridge.ua.subscriptions import Subscriptions, each_result, owned


class Monitoring:
    def __init__(self, subscriptions: Subscriptions, space: AddressSpace) -> None:
        self._subscriptions = subscriptions
        self._space = space

    async def create(self, call: Call) -> Any:
        asked = call.parameters
        owned(call, asked.SubscriptionId)
        check_count(asked.ItemsToCreate, limits.OPERATIONS)
        timestamps = check_timestamps(asked.TimestampsToReturn)
        await self._subscriptions.make_room(items=len(asked.ItemsToCreate))

        def create(request: Any) -> Any:
            try:
                item = self._create(owned(call, asked.SubscriptionId), request, timestamps)
            except Refused as refusal:
                return ua.MonitoredItemCreateResult(ua.StatusCode(refusal.status))
            return ua.MonitoredItemCreateResult(ua.StatusCode(), item.id, *_revised(item))

        # Made while the response is encoded, so that each request is garbage before the next.
        return ua.CreateMonitoredItemsResponse(Results=map(create, _consume(asked.ItemsToCreate)))

    def _create(self, subscription: Subscription, request: Any, timestamps: int) -> Item:
        if self._subscriptions.item_count >= limits.ITEMS:
            raise Refused(Status.BadTooManyMonitoredItems)
        wanted = request.ItemToMonitor
        readable(self._space, wanted, subscription.user)
        kind = EventItem if wanted.AttributeId == Attribute.EventNotifier else DataItem
        item = kind(subscription.last_item_id % 0xFFFFFFFF + 1, subscription, wanted)
        self._configure(item, request.RequestedParameters, timestamps)
        subscription.last_item_id, subscription.items[item.id] = item.id, item
        self._subscriptions.item_count += 1
        item.set_mode(int(request.MonitoringMode))
        return item

    def _configure(self, item: Item, asked: Any, timestamps: int) -> None:
        others = self._subscriptions.queued_words - item.queue_size * item.weight
        item.configure(asked, timestamps, limits.QUEUED_WORDS - others)
        self._subscriptions.queued_words = others + item.queue_size * item.weight

    async def modify(self, call: Call) -> Any:
        asked = call.parameters
        subscription = owned(call, asked.SubscriptionId)
        check_count(asked.ItemsToModify, limits.OPERATIONS)
        timestamps = check_timestamps(asked.TimestampsToReturn)

        def modify(request: Any) -> Any:
            try:
                item = _item(subscription, request.MonitoredItemId)
                self._configure(item, request.RequestedParameters, timestamps)
            except Refused as refusal:
                return ua.MonitoredItemModifyResult(ua.StatusCode(refusal.status))
            return ua.MonitoredItemModifyResult(ua.StatusCode(), *_revised(item))

        return ua.ModifyMonitoredItemsResponse(Results=map(modify, asked.ItemsToModify))

    async def set_mode(self, call: Call) -> Any:
        asked = call.parameters
        subscription, mode = owned(call, asked.SubscriptionId), int(asked.MonitoringMode)
        check_count(asked.MonitoredItemIds, limits.OPERATIONS)
        results = await each_result(
            asked.MonitoredItemIds, lambda n: _item(subscription, n).set_mode(mode)
        )
        return ua.SetMonitoringModeResponse(Parameters=ua.SetMonitoringModeResult(results))

    async def set_triggering(self, call: Call) -> Any:
        asked = call.parameters
        subscription = owned(call, asked.SubscriptionId)
        check_count(asked.LinksToAdd + asked.LinksToRemove, limits.OPERATIONS)
        trigger = _item(subscription, asked.TriggeringItemId)
        links = trigger.links = trigger.links or set()

        def remove(number: int) -> None:
            if number not in links:
                raise Refused(Status.BadMonitoredItemIdInvalid)
            links.remove(number)

        removed = await each_result(asked.LinksToRemove, remove)
        added = await each_result(asked.LinksToAdd, lambda n: links.add(_item(subscription, n).id))
        return ua.SetTriggeringResponse(Parameters=ua.SetTriggeringResult(added, [], removed))

    async def delete(self, call: Call) -> Any:
        asked = call.parameters
        subscription = owned(call, asked.SubscriptionId)
        check_count(asked.MonitoredItemIds, limits.OPERATIONS)
        remove = self._subscriptions.remove_item
        results = await each_result(
            asked.MonitoredItemIds, lambda n: remove(_item(subscription, n))
        )
        return ua.DeleteMonitoredItemsResponse(Results=results)

    async def call(self, call: Call) -> Any:
        check_count(call.parameters.MethodsToCall, limits.HISTORY_NODES)
        results = []
        for request in call.parameters.MethodsToCall:
            try:
                results.append(
                    ua.CallMethodResult(OutputArguments=await self._method(call, request))
                )
            except Refused as refusal:
                results.append(ua.CallMethodResult(ua.StatusCode(refusal.status)))
        return ua.CallResponse(Results=results)

    async def _method(self, call: Call, request: Any) -> list[Any]:
        owner, arguments = self._space.get(request.ObjectId), request.InputArguments or []
        if owner.id != ua.NodeId(Ids.Server) or request.MethodId not in map(ua.NodeId, METHODS):
            raise Refused(Status.BadMethodInvalid)
        if len(arguments) != 1:
            raise Refused(Status.BadTooManyArguments if arguments else Status.BadArgumentsMissing)
        if arguments[0].VariantType != ua.VariantType.UInt32 or arguments[0].is_array:
            raise Refused(Status.BadInvalidArgument)
        items = list(owned(call, arguments[0].Value).items.values())
        if request.MethodId.Identifier == Ids.Server_ResendData:
            async for item in paced(items):
                item.resend()
            return []
        handles = [int.from_bytes(item.handle, "little") for item in items]
        return [
            ua.Variant(each, ua.VariantType.UInt32) for each in ([i.id for i in items], handles)
        ]


def _item(subscription: Subscription, number: int) -> Item:
    if item := subscription.items.get(number):
        return item
    raise Refused(Status.BadMonitoredItemIdInvalid)


def _revised(item: Item) -> tuple[float, int]:
    return round(item.interval * 1000, 3), item.queue_size


def _consume(requests: list[Any]) -> Iterator[Any]:
    requests.reverse()
    while requests:
        yield requests.pop()
