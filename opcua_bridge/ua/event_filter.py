"""A client's EventFilter: which events it wants, and which of their fields."""

import operator
from collections.abc import Callable
from typing import Any

from asyncua import ua

from opcua_bridge.ua import limits
from opcua_bridge.ua.events import Event
from opcua_bridge.ua.nodes import Attribute, Ids, Typed
from opcua_bridge.ua.reads import encode
from opcua_bridge.ua.space import AddressSpace
from opcua_bridge.ua.stack import encoding
from opcua_bridge.ua.status import Refused, Status

_NULL = Typed("Null", None)
_Op = ua.FilterOperator
# Each with its number of operands; None for two or more.
_OPERATORS: dict[Any, tuple[int | None, Callable[..., Any]]] = {
    _Op.Equals: (2, operator.eq),
    _Op.IsNull: (1, lambda value: value is None),
    _Op.GreaterThan: (2, operator.gt),
    _Op.LessThan: (2, operator.lt),
    _Op.GreaterThanOrEqual: (2, operator.ge),
    _Op.LessThanOrEqual: (2, operator.le),
    _Op.Not: (1, lambda value: None if value is None else not value),
    _Op.Between: (3, lambda value, low, high: low <= value <= high),
    _Op.InList: (None, lambda value, *options: value in options),
    _Op.And: (2, lambda a, b: a and b),
    _Op.Or: (2, lambda a, b: a or b),
    _Op.OfType: (1, bool),  # needs the event, so `accepts` has it
}


class EventFilter:
    def __init__(self, asked: Any, space: AddressSpace) -> None:
        if not isinstance(asked, ua.EventFilter):
            raise Refused(Status.BadFilterNotAllowed if asked else Status.BadEventFilterInvalid)
        self._space = space
        self._select, self._where = asked.SelectClauses, asked.WhereClause.Elements
        operands = sum(1 + len(element.FilterOperands or ()) for element in self._where)
        if (
            not 0 < len(self._select) <= limits.SELECT_CLAUSES
            or operands > 2 * limits.WHERE_OPERANDS
        ):
            raise Refused(Status.BadEventFilterInvalid)
        for index, element in enumerate(self._where):
            self._check(index, element)

    def _check(self, index: int, element: Any) -> None:
        if element.FilterOperator not in _OPERATORS:
            raise Refused(Status.BadMonitoredItemFilterUnsupported)
        needed, operands = _OPERATORS[element.FilterOperator][0], element.FilterOperands or ()
        sound = len(operands) == needed if needed else len(operands) >= 2
        for operand in operands:
            if isinstance(operand, ua.ElementOperand):  # only onwards, so there are no loops
                sound &= index < operand.Index < len(self._where)
            else:
                sound &= isinstance(operand, ua.LiteralOperand | ua.SimpleAttributeOperand)
        if not sound:
            raise Refused(Status.BadEventFilterInvalid)

    def accepts(self, event: Event) -> bool:
        results: dict[int, Any] = {}
        for index, element in reversed(list(enumerate(self._where))):
            values = [self._operand(each, event, results) for each in element.FilterOperands]
            try:
                if element.FilterOperator == _Op.OfType:
                    results[index] = self._is_of(values[0], event)
                else:
                    results[index] = _OPERATORS[element.FilterOperator][1](*values)
            except (TypeError, AttributeError):  # values that cannot be compared
                results[index] = None
        return bool(results.get(0, True))

    def fields(self, event: Event) -> bytes:
        return encoding.array(
            [encode(*self._field(each, event), (), 0)[0] for each in self._select]
        )

    def _operand(self, operand: Any, event: Event, results: dict[int, Any]) -> Any:
        if isinstance(operand, ua.ElementOperand):
            return results[operand.Index]
        if isinstance(operand, ua.LiteralOperand):
            return operand.Value.Value
        return self._field(operand, event).value

    def _field(self, operand: Any, event: Event) -> Typed:
        path = operand.BrowsePath or []
        if operand.AttributeId != Attribute.Value or len(path) != 1:
            return _NULL
        owner = operand.TypeDefinitionId
        if owner.is_null() or owner == ua.NodeId(Ids.BaseEventType) or self._is_of(owner, event):
            return event.fields.get(path[0].Name, _NULL)
        return _NULL

    def _is_of(self, type_id: Any, event: Event) -> bool:
        return event.fields["EventType"].value in self._space.subtypes(type_id)
