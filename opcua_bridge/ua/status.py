"""Status codes, and refusing with one."""

from collections.abc import Callable, Sized

from asyncua import ua

from opcua_bridge.model.pacing import paced_list

Status = ua.StatusCodes


class Refused(Exception):
    """A request, or one operation in it, ends with this status code."""

    def __init__(self, status: int, reason: str = "", details: object = None) -> None:
        super().__init__(reason or status_name(status))
        self.status = status
        self.details = details  # a structure that says more, such as an EventFilterResult


def status_name(status: int) -> str:
    return str(ua.StatusCode(status & 0xFFFF0000).name)


def check_count(operations: Sized | None, limit: int) -> None:
    if not operations:
        raise Refused(Status.BadNothingToDo)
    if len(operations) > limit:
        raise Refused(Status.BadTooManyOperations)


async def each_status(operation: Callable[[int], object], ids: list[int]) -> list[bytes]:
    """The encoded outcome of the operation on each."""

    def outcome(number: int) -> bytes:
        try:
            operation(number)
        except Refused as refusal:
            return refusal.status.to_bytes(4, "little")
        return bytes(4)

    return await paced_list(outcome, ids)
