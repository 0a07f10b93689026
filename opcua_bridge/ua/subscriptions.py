"""The subscription services."""

import asyncio
import secrets
from collections.abc import Callable, Coroutine
from typing import Any

from asyncua import ua

from opcua_bridge.model.pacing import paced
from opcua_bridge.ua import limits
from opcua_bridge.ua.item import DISABLED, Item, Sources
from opcua_bridge.ua.session import Call, Session
from opcua_bridge.ua.status import Refused, Status, check_count
from opcua_bridge.ua.subscription import Subscription, serve_publishes

Spawn = Callable[[Coroutine[Any, Any, None]], asyncio.Task[None]]


def owned(call: Call, number: int) -> Subscription:
    """Another session's subscription is as good as unknown."""
    if subscription := call.session.subscriptions.get(number):
        subscription.attend()
        return subscription
    raise Refused(Status.BadSubscriptionIdInvalid)


async def each_result(asked: list[Any], operation: Callable[[Any], object]) -> list[Any]:
    results = []
    async for each in paced(asked):
        try:
            operation(each)
            results.append(ua.StatusCode())
        except Refused as refusal:
            results.append(ua.StatusCode(refusal.status))
    return results


class Subscriptions:
    def __init__(self, sources: Sources, spawn: Spawn) -> None:
        self.all: dict[int, Subscription] = {}
        self.item_count = self.queued_words = 0
        self._sources = sources
        self._spawn = spawn

    async def create(self, call: Call) -> Any:
        session = call.session
        await self.make_room(subscriptions=1)
        full = len(session.subscriptions) >= limits.SUBSCRIPTIONS_A_SESSION
        if full or len(self.all) >= limits.SUBSCRIPTIONS:
            raise Refused(Status.BadTooManySubscriptions)
        while (number := secrets.randbits(31)) in self.all or not number:
            pass
        subscription = Subscription(number, session, self._sources, self._expire)
        subscription.enabled = call.parameters.PublishingEnabled
        self.all[number] = session.subscriptions[number] = subscription
        revised = subscription.configure(call.parameters)
        return ua.CreateSubscriptionResponse(
            Parameters=ua.CreateSubscriptionResult(number, *revised)
        )

    async def make_room(self, *, subscriptions: int = 0, items: int = 0) -> None:
        """What a client left behind gives way, or one that keeps crashing would lock itself out."""
        while (
            len(self.all) + subscriptions > limits.SUBSCRIPTIONS
            or self.item_count + items > limits.ITEMS
        ) and (abandoned := next((s for s in self.all.values() if s.session.left), None)):
            await asyncio.shield(self._expire(abandoned))

    async def modify(self, call: Call) -> Any:
        revised = owned(call, call.parameters.SubscriptionId).configure(call.parameters)
        return ua.ModifySubscriptionResponse(Parameters=ua.ModifySubscriptionResult(*revised))

    async def set_publishing_mode(self, call: Call) -> Any:
        def set_mode(number: int) -> None:
            owned(call, number).enabled = call.parameters.PublishingEnabled

        check_count(call.parameters.SubscriptionIds, limits.OPERATIONS)
        results = await each_result(call.parameters.SubscriptionIds, set_mode)
        return ua.SetPublishingModeResponse(Parameters=ua.SetPublishingModeResult(results))

    async def delete(self, call: Call) -> Any:
        check_count(call.parameters.SubscriptionIds, limits.OPERATIONS)
        results = await each_result(
            call.parameters.SubscriptionIds, lambda n: self._drop(owned(call, n))
        )
        _refuse_publishes(call.session)
        return ua.DeleteSubscriptionsResponse(Results=results)

    async def publish(self, call: Call) -> None:
        """Answered by a subscription, when one has something to say."""
        session, acknowledged = call.session, []
        for each in call.parameters.SubscriptionAcknowledgements:
            subscription = session.subscriptions.get(each.SubscriptionId)
            status = subscription.acknowledge(each.SequenceNumber) if subscription else None
            acknowledged.append(Status.BadSubscriptionIdInvalid if status is None else status)
        for subscription in session.subscriptions.values():
            subscription.attend()
        if len(session.publishes) >= limits.PUBLISH_REQUESTS:
            session.publishes.popleft()[0].fail(Status.BadTooManyPublishRequests)
        call.parameters = None
        session.publishes.append((call, acknowledged))
        serve_publishes(session)
        _refuse_publishes(session)

    async def republish(self, call: Call) -> Any:
        kept = owned(call, call.parameters.SubscriptionId).kept
        if call.parameters.RetransmitSequenceNumber not in kept:
            raise Refused(Status.BadMessageNotAvailable)
        return ua.RepublishResponse(
            NotificationMessage=kept[call.parameters.RetransmitSequenceNumber][0]
        )

    async def transfer(self, call: Call) -> Any:
        check_count(call.parameters.SubscriptionIds, limits.SUBSCRIPTIONS)
        results = []
        for number in call.parameters.SubscriptionIds:
            try:
                subscription = self._take_over(number, call.session)
            except Refused as refusal:
                results.append(ua.TransferResult(ua.StatusCode(refusal.status)))
                continue
            results.append(ua.TransferResult(AvailableSequenceNumbers=list(subscription.kept)))
            async for item in paced(list(subscription.items.values())):
                item.bind()
                if call.parameters.SendInitialValues:
                    item.resend()
        return ua.TransferSubscriptionsResponse(Parameters=ua.TransferSubscriptionsResult(results))

    def _take_over(self, number: int, session: Session) -> Subscription:
        if not (subscription := self.all.get(number)):
            raise Refused(Status.BadSubscriptionIdInvalid)
        old = subscription.session
        if old is not session:
            if not _same_client(old, session):
                raise Refused(Status.BadUserAccessDenied)
            if len(session.subscriptions) >= limits.SUBSCRIPTIONS_A_SESSION:
                raise Refused(Status.BadTooManySubscriptions)
            del old.subscriptions[number]
            _notify(old, subscription.notice(Status.GoodSubscriptionTransferred))
            subscription.session, session.subscriptions[number] = session, subscription
        subscription.attend()
        return subscription

    def leave(self, session: Session, *, keep: bool) -> None:
        """The session is over. What it keeps goes on sampling, until taken over or expired."""
        session.closed = True
        while session.publishes:
            session.publishes.popleft()[0].fail(Status.BadSessionClosed)
        for subscription in [] if keep else list(session.subscriptions.values()):
            self._drop(subscription)

    async def rebind(self, session: Session | None = None) -> None:
        """After a reload, or a change of user."""
        for subscription in list((session.subscriptions if session else self.all).values()):
            async for item in paced(list(subscription.items.values())):
                item.bind()

    def remove_item(self, item: Item) -> None:
        del item.subscription.items[item.id]
        item.set_mode(DISABLED)
        self.item_count -= 1
        self.queued_words -= item.queue_size * item.weight

    def _expire(self, subscription: Subscription) -> asyncio.Task[None]:
        removing = self._drop(subscription)
        _notify(subscription.session, subscription.notice(Status.BadTimeout))
        return removing

    def _drop(self, subscription: Subscription) -> asyncio.Task[None]:
        async def remove_items() -> None:
            while subscription.items:
                # By id: a list of the items would keep them all, and free them in one long go.
                async for item_id in paced(list(subscription.items)):
                    if item := subscription.items.get(item_id):
                        self.remove_item(item)

        subscription.stop()
        del self.all[subscription.id], subscription.session.subscriptions[subscription.id]
        return self._spawn(remove_items())


def _same_client(old: Session, new: Session) -> bool:
    if old.user.name or new.user.name:
        return old.user.name == new.user.name
    if old.application_uri != new.application_uri:
        return False
    if old.certificate:  # which vouches for the URI
        return new.certificate is not None
    # Nothing is proven here, so it may take only what was left behind, from the same address.
    return old.left and old.channel.address == new.channel.address


def _notify(session: Session, notice: Any) -> None:
    session.notices.append(notice)
    serve_publishes(session)
    _refuse_publishes(session)


def _refuse_publishes(session: Session) -> None:
    while session.publishes and not (session.subscriptions or session.notices):
        session.publishes.popleft()[0].fail(Status.BadNoSubscription)
