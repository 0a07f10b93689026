"""A client's EventFilter: which events it wants, and which of their fields."""

import fnmatch
import operator
from collections.abc import Callable
from typing import Any

from asyncua import ua

from opcua_bridge.ua import limits
from opcua_bridge.ua.monitoring.events import Event
from opcua_bridge.ua.space import types
from opcua_bridge.ua.space.conditions import CONDITION_ID
from opcua_bridge.ua.space.index_range import parse_range
from opcua_bridge.ua.space.node import Attribute, Ids
from opcua_bridge.ua.stack import encoding
from opcua_bridge.ua.status import Refused, Status

_BASE = ua.NodeId(Ids.BaseEventType)
_LIKE = str.maketrans({"%": "*", "_": "?", "*": "[*]", "?": "[?]"})
_CASTS: dict[int, Callable[[Any], Any]] = {Ids.Boolean: bool, Ids.String: str}
_CASTS |= dict.fromkeys(range(Ids.SByte, Ids.Float), lambda value: round(float(value)))
_CASTS |= dict.fromkeys((Ids.Float, Ids.Double), float)

_Op = ua.FilterOperator
# Each with its number of operands; None for two or more.
_OPERATORS: dict[ua.FilterOperator, tuple[int | None, Callable[..., Any]]] = {
    _Op.Equals: (2, operator.eq),
    _Op.IsNull: (1, lambda value: value is None),
    _Op.GreaterThan: (2, operator.gt),
    _Op.LessThan: (2, operator.lt),
    _Op.GreaterThanOrEqual: (2, operator.ge),
    _Op.LessThanOrEqual: (2, operator.le),
    _Op.Like: (
        2,
        lambda text, like: fnmatch.fnmatchcase(
            text, like[:200].translate(_LIKE).replace("[^", "[!")
        ),
    ),
    _Op.Not: (1, lambda value: None if value is None else not value),
    _Op.Between: (3, lambda value, low, high: low <= value <= high),
    _Op.InList: (None, lambda value, *options: value in options),
    _Op.And: (2, lambda a, b: a and b),
    _Op.Or: (2, lambda a, b: a or b),
    _Op.Cast: (2, lambda value, type_id: _CASTS[type_id.Identifier](value)),
    _Op.BitwiseAnd: (2, operator.and_),
    _Op.BitwiseOr: (2, operator.or_),
    _Op.OfType: (1, bool),  # needs the event, so `accepts` has it
}


class EventFilter:
    def __init__(self, asked: object) -> None:
        """Raises Refused, whose details are an EventFilterResult."""
        if not isinstance(asked, ua.EventFilter):
            absent = isinstance(asked, ua.ExtensionObject) and asked.TypeId.is_null()
            raise Refused(Status.BadEventFilterInvalid if absent else Status.BadFilterNotAllowed)
        self._select, self._where = asked.SelectClauses, asked.WhereClause.Elements
        operands = sum(1 + len(element.FilterOperands) for element in self._where)
        if len(self._select) > limits.SELECT_CLAUSES or operands > limits.WHERE_OPERANDS:
            raise Refused(Status.BadQueryTooComplex)
        selected = [_check_operand(each) for each in self._select]
        elements = [self._check_element(*each) for each in enumerate(self._where)]
        faults = {each.StatusCode.value for each in elements} - {Status.Good}
        self.result = None
        if faults or any(selected) or not selected:
            self.result = ua.EventFilterResult(
                list(map(ua.StatusCode, selected)), [], ua.ContentFilterResult(elements)
            )
        if faults == {Status.BadFilterOperatorUnsupported}:
            raise Refused(Status.BadMonitoredItemFilterUnsupported, details=self.result)
        if faults or all(selected):
            raise Refused(Status.BadEventFilterInvalid, details=self.result)
        self._paths: dict[ua.NodeId, list[str | None]] = {}  # by the event's type

    def _check_element(
        self, index: int, element: ua.ContentFilterElement
    ) -> ua.ContentFilterElementResult:
        def check(operand: object) -> int:
            if isinstance(operand, ua.SimpleAttributeOperand):
                return _check_operand(operand)
            if isinstance(operand, ua.ElementOperand):  # only onwards, so there are no loops
                return (
                    0
                    if index < operand.Index < len(self._where)
                    else int(Status.BadFilterElementInvalid)
                )
            return (
                0 if isinstance(operand, ua.LiteralOperand) else int(Status.BadFilterOperandInvalid)
            )

        statuses, count = (
            [check(each) for each in element.FilterOperands],
            len(element.FilterOperands),
        )
        if element.FilterOperator not in _OPERATORS:
            status = Status.BadFilterOperatorUnsupported
        elif count != (_OPERATORS[element.FilterOperator][0] or max(2, count)):
            status = Status.BadFilterOperandCountMismatch
        else:
            status = Status.BadFilterOperandInvalid if any(statuses) else Status.Good
        return ua.ContentFilterElementResult(
            ua.StatusCode(status), list(map(ua.StatusCode, statuses))
        )

    def accepts(self, event: Event) -> bool:
        results: dict[int, Any] = {}
        for index, element in reversed(list(enumerate(self._where))):
            values = [_value(each, event, results) for each in element.FilterOperands]
            try:
                if element.FilterOperator == _Op.OfType:
                    results[index] = event.type in types.subtypes(values[0])
                else:
                    results[index] = _OPERATORS[element.FilterOperator][1](*values)
            except (TypeError, AttributeError, ValueError, KeyError, OverflowError):
                results[index] = None  # values that cannot be compared or converted
        return bool(results.get(0, True))

    def fields(self, event: Event) -> bytes:
        if event.type not in self._paths:
            self._paths[event.type] = [_path(each, event.type) for each in self._select]
        paths = self._paths[event.type]
        return encoding.array([encoding.NULL if p is None else event.encoded(p) for p in paths])


def _check_operand(operand: ua.SimpleAttributeOperand) -> int:
    """A field that no type declares is no mistake: it is null."""
    owner = operand.TypeDefinitionId
    try:
        parse_range(operand.IndexRange)
        if not (owner.is_null() or owner in types.subtypes(_BASE)):
            known = types.standard_node(owner)
            raise Refused(Status.BadTypeDefinitionInvalid if known else Status.BadNodeIdUnknown)
        if not Attribute.NodeId <= operand.AttributeId <= Attribute.AccessLevelEx:
            raise Refused(Status.BadAttributeIdInvalid)
        if not all(name.Name for name in operand.BrowsePath):
            raise Refused(Status.BadBrowseNameInvalid)
    except Refused as refusal:
        return refusal.status
    return int(Status.Good)


def _path(operand: ua.SimpleAttributeOperand, event_type: ua.NodeId) -> str | None:
    owner = operand.TypeDefinitionId
    if not (owner.is_null() or event_type in types.subtypes(owner)):
        return None
    if not operand.BrowsePath:
        return CONDITION_ID if operand.AttributeId == Attribute.NodeId else None
    path = ".".join(name.Name or "?" for name in operand.BrowsePath)
    return path if operand.AttributeId == Attribute.Value else None


def _value(operand: ua.FilterOperand, event: Event, results: dict[int, Any]) -> Any:
    if isinstance(operand, ua.ElementOperand):
        return results[operand.Index]
    if isinstance(operand, ua.LiteralOperand):
        value = operand.Value.Value
    else:
        path = _path(operand, event.type)
        typed = None if path is None else event.field(path)
        value = typed.value if typed else None
    return value.Text if isinstance(value, ua.LocalizedText) else value
