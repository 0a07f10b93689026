"""The Call service."""

from collections.abc import Awaitable, Callable, Sequence
from typing import Any, NamedTuple

from asyncua import ua

from opcua_bridge.model.pacing import paced
from opcua_bridge.ua import limits
from opcua_bridge.ua.monitoring.pool import Pool
from opcua_bridge.ua.session import Call
from opcua_bridge.ua.space.node import Ids
from opcua_bridge.ua.status import Refused, Status, check_count


class Method(NamedTuple):
    run: Callable[..., Awaitable[list[ua.Variant] | None]]  # given the call, then the arguments
    arguments: Sequence[str]  # their built-in types


class MethodService:
    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._methods = {
            (Ids.Server, Ids.Server_GetMonitoredItems): Method(self._monitored_items, ["UInt32"]),
            (Ids.Server, Ids.Server_ResendData): Method(self._resend_data, ["UInt32"]),
        }

    async def call(self, call: Call, asked: ua.CallParameters) -> ua.CallResponse:
        check_count(asked.MethodsToCall, limits.HISTORY_NODES)
        results = []
        for request in asked.MethodsToCall:
            try:
                method = self._method(request)
                outputs = await method.run(call, *_arguments(request.InputArguments, method))
                results.append(ua.CallMethodResult(OutputArguments=outputs or []))
            except Refused as refusal:
                results.append(
                    ua.CallMethodResult(ua.StatusCode(refusal.status), refusal.details or [])
                )
        return ua.CallResponse(Results=results)

    def _method(self, request: ua.CallMethodRequest) -> Method:
        owner, method = self._pool.sources.space.get(request.ObjectId).id, request.MethodId
        standard = not (owner.NamespaceIndex or method.NamespaceIndex)
        if standard and (found := self._methods.get((owner.Identifier, method.Identifier))):
            return found
        raise Refused(Status.BadMethodInvalid)

    async def _monitored_items(self, call: Call, subscription: int) -> list[ua.Variant]:
        items = self._pool.owned(call.session, subscription).group.items
        handles = [int.from_bytes(item.handle, "little") for item in items.values()]
        return [ua.Variant(each, ua.VariantType.UInt32) for each in (list(items), handles)]

    async def _resend_data(self, call: Call, subscription: int) -> None:
        items = self._pool.owned(call.session, subscription).group.items
        async for item in paced(list(items.values())):
            item.resend()


def _arguments(given: list[ua.Variant], method: Method) -> list[Any]:
    if len(given) != len(method.arguments):
        many = len(given) > len(method.arguments)
        raise Refused(Status.BadTooManyArguments if many else Status.BadArgumentsMissing)
    fitting = [_fits(each, kind) for each, kind in zip(given, method.arguments, strict=True)]
    if not all(fitting):
        results = [ua.StatusCode(0 if each else Status.BadTypeMismatch) for each in fitting]
        raise Refused(Status.BadInvalidArgument, details=results)
    return [each.Value for each in given]


def _fits(given: ua.Variant, kind: str) -> bool:
    """Python's clients send any whole number as an Int64, unless told otherwise."""
    whole = kind == "UInt32" and type(given.Value) is int
    return whole or (given.VariantType.name == kind and not given.is_array)
