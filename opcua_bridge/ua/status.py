from asyncua import ua

Status = ua.StatusCodes


class Refused(Exception):
    """A request, or one operation in it, ends with this status code."""

    def __init__(self, status: int, reason: str = "") -> None:
        super().__init__(reason or status_name(status))
        self.status = status


def status_name(status: int) -> str:
    return str(ua.StatusCode(status & 0xFFFF0000).name)


def check_count(operations: list[object] | None, limit: int) -> None:
    if not operations:
        raise Refused(Status.BadNothingToDo)
    if len(operations) > limit:
        raise Refused(Status.BadTooManyOperations)
