"""Every event has the mandatory fields of its type, as the standard node set declares them."""

from datetime import UTC, datetime, timedelta

import pytest
from asyncua import ua

from opcua_bridge.ua.monitoring import model_changes
from tests.kit.alarms import REFRESH, Operator
from tests.kit.certificates import issue, secured
from tests.kit.client import BOTH, Scada, node, until, write_value
from tests.kit.declarations import Declarations
from tests.kit.passwords import quick_hash

Ids = ua.ObjectIds

DOOR = {"name": "Door", "address": "D0021.03", "poll_ms": 10, "alarm": {"when": True}}
HEAT = {"name": "Heat", "address": 10, "poll_ms": 10, "alarm": {"high": 250}}
ALARM = "Press1.Door.Alarm"
SERVER = {
    "security": ["None", "Basic256Sha256"],
    "anonymous": "write",
    "users": [{"name": "kim", "password_hash": quick_hash("secret"), "access": "write"}],
}

STORED_TYPES = {
    node(Ids.ExclusiveLevelAlarmType),
    node(Ids.OffNormalAlarmType),
    node(Ids.AuditWriteUpdateEventType),
    ua.NodeId("StationStateEventType", 3),
}
ALL_TYPES = STORED_TYPES | {
    node(Ids.AuditCreateSessionEventType),
    node(Ids.AuditActivateSessionEventType),
    node(Ids.AuditSessionEventType),
    node(Ids.AuditCancelEventType),
    node(Ids.AuditCertificateUntrustedEventType),
    node(Ids.AuditConditionAcknowledgeEventType),
    node(Ids.AuditConditionCommentEventType),
    node(Ids.AuditConditionEnableEventType),
    node(Ids.BaseModelChangeEventType),
    node(Ids.GeneralModelChangeEventType),
    node(Ids.SemanticChangeEventType),
    node(Ids.RefreshStartEventType),
    node(Ids.RefreshEndEventType),
    node(Ids.EventQueueOverflowEventType),
}
# These hold any type, which asyncua's copy of the node set turns into String.
OF_ANY_TYPE = ("NewValue", "InputArguments")
# Part 9, 5.5.2, names the fields that a disabled condition keeps.
WHILE_DISABLED = ("EventId", "EventType", "SourceNode", "SourceName", "Time", "EnabledState")


def mandatory_fields(declared, declarations, owner=""):
    """Return the built-in type of each mandatory field, by its path."""
    fields = {}
    for part in declared.parts(declarations):
        if part.mandatory and part.node_class != ua.NodeClass.Method:
            path = owner + part.name.to_string().removeprefix("0:")
            if part.node_class == ua.NodeClass.Variable:
                fields[path] = declared.variant_type(part.data_type)
            fields |= mandatory_fields(declared, part.declarations, f"{path}/")
    return fields


def may_be_null(path, event):
    if path == "OldValue":  # Part 5 allows it of a server that does not know the old value.
        return True
    if event["EnabledState/Id"].Value is False:
        return path.partition("/")[0] not in WHILE_DISABLED
    return path.startswith("LimitState/") and event["ActiveState/Id"].Value is False


class Auditor:
    """A client that selects every mandatory field of every type of event that the server sends."""

    def __init__(self, scada, declared):
        self.scada = scada
        self.events = []
        self._fields = {
            each: mandatory_fields(declared, declared.lineage(each)) for each in ALL_TYPES
        }
        self._paths = sorted({path for fields in self._fields.values() for path in fields})
        self._filter = ua.EventFilter([operand(path) for path in self._paths])

    async def monitor(self, queue):
        self.subscription = await self.scada.subscribe()
        (result,) = await self.scada.monitor(
            self.subscription,
            [Ids.Server],
            attribute="EventNotifier",
            filter=self._filter,
            queue=queue,
        )
        result.StatusCode.check()

    async def receive(self, event_type, count=1):
        """Publish until so many events of this type have come, and return them."""

        async def arrived():
            result = await self.scada.ask("Publish")
            for data in result.NotificationMessage.NotificationData:
                self.events += [self._by_path(each) for each in data.Events]
            found = [each for each in self.events if each["EventType"].Value == node(event_type)]
            return found if len(found) >= count else None

        return await until(arrived)

    async def history(self):
        now = datetime.now(UTC)
        hour = timedelta(hours=1)
        response = await self.scada.ask(
            "HistoryRead",
            HistoryReadDetails=ua.ReadEventDetails(0, now - hour, now + hour, self._filter),
            TimestampsToReturn=BOTH,
            NodesToRead=[ua.HistoryReadValueId(node(Ids.Server))],
            ReleaseContinuationPoints=False,
        )
        return [self._by_path(each) for each in response.Results[0].HistoryData.Events]

    def faults(self, events):
        faults = set()
        for event in events:
            for path, wanted in self._fields[event["EventType"].Value].items():
                sent = event[path].VariantType
                if sent == ua.VariantType.Null:
                    right = may_be_null(path, event)
                else:
                    right = sent == wanted or path in OF_ANY_TYPE
                if not right:
                    faults.add(f"{event['SourceName'].Value}: {path} is {sent.name}")
        return sorted(faults)

    def _by_path(self, event):
        return dict(zip(self._paths, event.EventFields, strict=True))


def operand(path):
    names = [ua.QualifiedName.from_string(name) for name in path.split("/")]
    return ua.SimpleAttributeOperand(node(Ids.BaseEventType), names, ua.AttributeIds.Value)


def types_of(events):
    return {each["EventType"].Value for each in events}


@pytest.fixture
async def auditor(site):
    declared = await Declarations.load()
    await site.start(tags=[DOOR, HEAT], server=SERVER, line={"timeout_ms": 10_000})
    auditor = Auditor(await site.connect("kim", "secret"), declared)
    await auditor.monitor(queue=100)
    return auditor


async def open_door(site, auditor):
    """Return the EventId of the alarm."""
    site.panel.memory[21] = 8
    (event,) = await auditor.receive(Ids.OffNormalAlarmType)
    return event["EventId"].Value


async def come_and_go(site):
    """Log in and out, and be refused in each way."""
    async with Scada(site.url, "kim", "secret") as visitor:
        await visitor.ask("Cancel", RequestHandle=1)
    with pytest.raises(ua.uaerrors.BadUserAccessDenied):
        await site.connect("kim", "wrong")
    stranger = await secured(site.url, issue("stranger"))
    with pytest.raises((ConnectionError, ua.UaError)):
        await stranger.client.connect()


async def test_every_event_has_the_mandatory_fields_of_its_type(site, auditor, monkeypatch):
    await auditor.scada.write_all([write_value("Press1.Heat", 1)] * 200)
    await site.bridge.server.writes.recorded()
    await auditor.receive(Ids.EventQueueOverflowEventType)

    event_id = await open_door(site, auditor)
    assert await auditor.scada.write("Press1.D0010", 260) == "Good"
    await auditor.receive(Ids.ExclusiveLevelAlarmType)
    operator = Operator(auditor.scada)
    await operator.call(Ids.ConditionType, REFRESH, auditor.subscription)
    await operator.call(ALARM, f"{ALARM}.AddComment", event_id, ua.LocalizedText("seen"))
    await operator.call(ALARM, f"{ALARM}.Acknowledge", event_id, None)
    await operator.call(ALARM, f"{ALARM}.Acknowledge", None, None)
    await operator.call(ALARM, f"{ALARM}.Disable")
    await operator.call(ALARM, f"{ALARM}.Enable")
    await auditor.receive(Ids.AuditConditionEnableEventType, 2)

    await come_and_go(site)
    with monkeypatch.context() as patch:
        patch.setattr("opcua_bridge.ua.limits.SESSIONS", 1)
        with pytest.raises(ua.uaerrors.BadTooManySessions):
            await site.connect()

    site.panel.faults.silent = 1
    settings = {"server": SERVER, "line": {"timeout_ms": 50, "retries": 0}}
    await site.reload(tags=[DOOR, HEAT | {"unit": "°C"}], **settings)
    monkeypatch.setattr(model_changes, "MOST_LISTED", 1)
    await site.reload(tags=[DOOR, {"name": "New", "address": 1}], **settings)
    await auditor.receive(Ids.BaseModelChangeEventType)
    await auditor.receive(ua.NodeId("StationStateEventType", 3))

    assert types_of(auditor.events) == ALL_TYPES
    assert auditor.faults(auditor.events) == []
    stored = await auditor.history()
    assert types_of(stored) == STORED_TYPES
    assert auditor.faults(stored) == []


@pytest.mark.parametrize(
    ("method", "event_type"),
    [
        ("AddComment", Ids.AuditConditionCommentEventType),
        ("Acknowledge", Ids.AuditConditionAcknowledgeEventType),
    ],
)
async def test_the_audit_of_a_comment_has_the_method_and_its_arguments(
    site, auditor, method, event_type
):
    event_id = await open_door(site, auditor)
    comment = ua.LocalizedText("seen", "en")
    await Operator(auditor.scada).call(ALARM, f"{ALARM}.{method}", event_id, comment)
    (event,) = await auditor.receive(event_type)
    assert event["SourceNode"].Value == node(ALARM)
    assert event["MethodId"].Value == node(f"{ALARM}.{method}")
    assert [each.Value for each in event["InputArguments"].Value] == [event_id, comment]
    assert event["ConditionEventId"].Value == event_id
    assert event["Comment"].Value == comment


async def test_the_audit_of_disable_and_enable_tells_them_apart(auditor):
    methods = [node(Ids.ConditionType_Disable), node(Ids.ConditionType_Enable)]
    for method in methods:
        await Operator(auditor.scada).call(ALARM, method)
    events = await auditor.receive(Ids.AuditConditionEnableEventType, 2)
    assert [each["MethodId"].Value for each in events] == methods
    assert [each["InputArguments"].Value for each in events] == [[], []]


async def test_the_audit_of_a_login_has_the_channel_and_the_user_but_no_secret(site, auditor):
    visitor = await site.connect("kim", "secret")
    with pytest.raises(ua.uaerrors.BadUserAccessDenied):
        await site.connect("secret", "kim")  # The password is in the wrong field.
    admitted, refused = await auditor.receive(Ids.AuditActivateSessionEventType, 2)
    channel_id = visitor.socket._connection.security_token.ChannelId
    assert admitted["SecureChannelId"].Value == str(channel_id)
    assert admitted["UserIdentityToken"].Value == ua.UserNameIdentityToken(UserName="kim")
    assert refused["UserIdentityToken"].Value == ua.UserNameIdentityToken(
        UserName="an unknown user"
    )
    assert not refused["SessionId"].Value.is_null()


async def test_a_write_has_the_same_identity_in_history(auditor):
    assert await auditor.scada.write("Press1.D0100", 7) == "Good"
    (live,) = await auditor.receive(Ids.AuditWriteUpdateEventType)
    (stored,) = [each for each in await auditor.history() if each["EventId"] == live["EventId"]]
    for path in ("Time", "SourceNode", "ServerId", "ClientUserId", "NewValue"):
        assert stored[path] == live[path], path


async def test_an_audit_event_repeats_the_clients_own_entry_id(site, auditor):
    visitor = await site.connect()
    await visitor.ask("Cancel", header={"AuditEntryId": "entry 1"}, RequestHandle=1)
    await visitor.ask("CloseSession", header={"AuditEntryId": "entry 2"})
    (closed,) = await auditor.receive(Ids.AuditSessionEventType)
    (cancelled,) = await auditor.receive(Ids.AuditCancelEventType)
    assert cancelled["ClientAuditEntryId"].Value == "entry 1"
    assert closed["ClientAuditEntryId"].Value == "entry 2"
