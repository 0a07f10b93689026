"""The Call service: the Server object's two methods, ConditionRefresh, and an alarm's methods."""

import functools
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, NamedTuple

from asyncua import ua

from opcua_bridge.access.users import User
from opcua_bridge.model.events import MOST_COMMENT_CHARACTERS, AlarmRefusal
from opcua_bridge.model.pacing import paced
from opcua_bridge.ua import limits
from opcua_bridge.ua.audit import AlarmCall, Audit
from opcua_bridge.ua.monitoring.event_item import EventItem
from opcua_bridge.ua.monitoring.events import SERVER_ID, server_event
from opcua_bridge.ua.monitoring.pool import Pool
from opcua_bridge.ua.session import Request
from opcua_bridge.ua.space.node import PLANT, Ids
from opcua_bridge.ua.status import Refused, Status, check_count

_REFRESH = Ids.ConditionType_ConditionRefresh
_REFRESH_ONE_ITEM = Ids.ConditionType_ConditionRefresh2
_NULLABLE = ("ByteString", "LocalizedText")
_ALARM_METHODS = {
    "Enable": ua.NodeId(Ids.ConditionType_Enable),
    "Disable": ua.NodeId(Ids.ConditionType_Disable),
    "AddComment": ua.NodeId(Ids.ConditionType_AddComment),
    "Acknowledge": ua.NodeId(Ids.AcknowledgeableConditionType_Acknowledge),
}


class Method(NamedTuple):
    # It is given the request and then the input arguments, and returns any output arguments.
    run: Callable[..., Awaitable[list[ua.Variant] | None]]
    argument_kinds: Sequence[str]


class MethodService:
    def __init__(self, pool: Pool, audit: Audit) -> None:
        self._pool = pool
        self._audit = audit
        self._space = pool.sources.space
        self._plant = self._space.plant
        # The key is the object and the method, both of which are in the standard namespace.
        self._standard_methods = {
            (Ids.Server, Ids.Server_GetMonitoredItems): Method(self._monitored_items, ["UInt32"]),
            (Ids.Server, Ids.Server_ResendData): Method(self._resend_data, ["UInt32"]),
            (Ids.ConditionType, _REFRESH): Method(self._refresh, ["UInt32"]),
            (Ids.ConditionType, _REFRESH_ONE_ITEM): Method(self._refresh, ["UInt32", "UInt32"]),
        }

    async def call(self, request: Request, parameters: ua.CallParameters) -> ua.CallResponse:
        check_count(parameters.MethodsToCall, limits.METHOD_CALLS)
        results = [await self._call_one(request, each) for each in parameters.MethodsToCall]
        return ua.CallResponse(Results=results)

    async def _call_one(
        self, request: Request, method_call: ua.CallMethodRequest
    ) -> ua.CallMethodResult:
        try:
            method = self._find_method(method_call)
            arguments = _checked_arguments(method_call.InputArguments, method.argument_kinds)
            outputs = await method.run(request, *arguments)
        except Refused as refusal:
            return ua.CallMethodResult(
                StatusCode=ua.StatusCode(refusal.status),
                InputArgumentResults=refusal.details or [],
            )
        return ua.CallMethodResult(OutputArguments=outputs or [])

    def _find_method(self, method_call: ua.CallMethodRequest) -> Method:
        object_id = self._space.get(method_call.ObjectId).id
        method_id = method_call.MethodId
        if object_id.NamespaceIndex == PLANT and object_id.Identifier in self._plant.alarms:
            return self._method_of_alarm(object_id.Identifier, method_call)
        if object_id == SERVER_ID and method_id.Identifier in (_REFRESH, _REFRESH_ONE_ITEM):
            # Some clients call these on the Server object, and not on their type.
            object_id = ua.NodeId(Ids.ConditionType)
        method = self._standard_methods.get((object_id.Identifier, method_id.Identifier))
        if method is None or object_id.NamespaceIndex != 0 or method_id.NamespaceIndex != 0:
            raise Refused(Status.BadMethodInvalid)
        return method

    def _method_of_alarm(self, alarm: str, method_call: ua.CallMethodRequest) -> Method:
        """A client may name the method of the alarm's type, or that of the alarm itself."""
        for name, id_in_type in _ALARM_METHODS.items():
            id_in_alarm = ua.NodeId(f"{alarm}.{name}", PLANT)
            if method_call.MethodId in (id_in_type, id_in_alarm):
                run = functools.partial(self._call_alarm_method, alarm, name, method_call)
                if name in ("Enable", "Disable"):
                    return Method(run, argument_kinds=())
                return Method(run, argument_kinds=("ByteString", "LocalizedText"))
        raise Refused(Status.BadMethodInvalid)

    async def _monitored_items(self, request: Request, subscription_id: int) -> list[ua.Variant]:
        """Return the server's handles and the client's handles of a subscription's items."""
        items = self._pool.use(request.session, subscription_id).group.items
        client_handles = [int.from_bytes(item.client_handle, "little") for item in items.values()]
        return [
            ua.Variant(list(items), ua.VariantType.UInt32),
            ua.Variant(client_handles, ua.VariantType.UInt32),
        ]

    async def _resend_data(self, request: Request, subscription_id: int) -> None:
        items = self._pool.use(request.session, subscription_id).group.items
        async for item in paced(list(items.values())):
            item.resend()

    async def _refresh(
        self, request: Request, subscription_id: int, item_id: int | None = None
    ) -> None:
        """Send the retained alarms again, to all of a subscription's event items or to one."""
        subscription = self._pool.subscriptions.get(subscription_id)
        if subscription and subscription.group.session is not request.session:
            # Part 9 asks for this status here, where the services say that the id is invalid.
            raise Refused(Status.BadUserAccessDenied)
        items = self._pool.use(request.session, subscription_id).group.items
        event_items = [item for item in items.values() if isinstance(item, EventItem)]
        if item_id is not None:
            event_items = [item for item in event_items if item.id == item_id]
            if not event_items:
                raise Refused(Status.BadMonitoredItemIdInvalid)
        if not event_items:
            raise Refused(Status.BadNothingToDo)
        start = server_event(Ids.RefreshStartEventType, "A refresh begins", severity=1)
        end = server_event(Ids.RefreshEndEventType, "The refresh has ended", severity=1)
        for item in event_items:
            await item.refresh(start, end)

    async def _call_alarm_method(
        self,
        alarm: str,
        method: str,
        method_call: ua.CallMethodRequest,
        request: Request,
        event_id: bytes | None = None,
        comment: ua.LocalizedText | None = None,
    ) -> None:
        """Carry out one of an alarm's methods, and record the call whatever comes of it."""
        call = AlarmCall(
            alarm=alarm,
            method=method,
            method_call=method_call,
            event_id=event_id or b"",
            comment=comment or ua.LocalizedText(),
        )
        user = request.session.user
        try:
            await self._control_alarm(user, call)
        except AlarmRefusal as refusal:
            status = getattr(Status, str(refusal))  # Its message is the name of a status.
            self._audit.called_alarm_method(request, user, call, status)
            raise Refused(status) from refusal
        self._audit.called_alarm_method(request, user, call, Status.Good)

    async def _control_alarm(self, user: User, call: AlarmCall) -> None:
        """Do to the alarm what the user asks, or raise AlarmRefusal."""
        control = self._plant.alarm_control
        assert control
        text = call.comment.Text or ""
        if not user.may_write(call.station):
            raise AlarmRefusal("BadUserAccessDenied")
        if len(text) > MOST_COMMENT_CHARACTERS:
            raise AlarmRefusal("BadInvalidArgument")
        if call.method == "Acknowledge":
            await control.acknowledge(call.alarm, str(user), call.event_id.hex(), text)
        elif call.method == "AddComment":
            await control.comment(call.alarm, str(user), call.event_id.hex(), text)
        else:
            await control.enable(call.alarm, str(user), call.method == "Enable")


def _checked_arguments(given: list[ua.Variant], kinds: Sequence[str]) -> list[Any]:
    """Check the number and the types of a call's arguments. Return their plain values."""
    if len(given) > len(kinds):
        raise Refused(Status.BadTooManyArguments)
    if len(given) < len(kinds):
        raise Refused(Status.BadArgumentsMissing)
    results = []
    for argument, kind in zip(given, kinds, strict=True):
        status = Status.Good if _is_of_kind(argument, kind) else Status.BadTypeMismatch
        results.append(ua.StatusCode(status))
    if not all(result.is_good() for result in results):
        raise Refused(Status.BadInvalidArgument, details=results)
    return [argument.Value for argument in given]


def _is_of_kind(argument: ua.Variant, kind: str) -> bool:
    if argument.VariantType == ua.VariantType.Null:
        # The .NET stack and Milo send a null Variant for an argument that is left empty.
        return kind in _NULLABLE
    if kind == "UInt32" and type(argument.Value) is int:
        # Python's clients send any whole number as an Int64, unless told otherwise.
        return True
    return argument.VariantType.name == kind and not argument.is_array
