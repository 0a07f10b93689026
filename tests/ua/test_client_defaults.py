"""The calls that common clients make with their default settings, and what an administrator looks
for.
"""

import asyncio
import shutil
from datetime import UTC, datetime, timedelta

import pytest
from asyncua import ua
from asyncua.crypto import security_policies
from asyncua.crypto.uacrypto import CertProperties

from opcua_bridge.protocols.messages import Write
from opcua_bridge.simulator.master import MasterPanel
from opcua_bridge.ua.security import trust
from tests.kit.certificates import URI, issue
from tests.kit.client import Scada, node, shown, until
from tests.kit.command import command
from tests.kit.needs import needs
from tests.kit.site import writes
from tests.ua.test_address_space import crawl
from tests.ua.test_history import LEVEL, at, prefill
from tests.ua.test_history import TAGS as RECORDED
from tests.ua.test_read_write import stall
from tests.ua.test_security import ENCRYPTED, channel, gets_in, put
from tests.ua.test_subscriptions import deadband, drain, event_filter, step

WORD = "Press1.D0100"
Ids, errors = ua.ObjectIds, ua.uaerrors


async def test_a_client_that_only_publishes_keeps_its_session(site, caplog):
    """As gopcua does: a huge keep-alive count, and a value that never changes."""
    await site.start()
    scada = await site.connect(session_timeout=1)
    asked = {"RequestedMaxKeepAliveCount": 3000, "RequestedLifetimeCount": 10_000}
    revised = await scada.ask("CreateSubscription", RequestedPublishingInterval=100, **asked)
    assert revised.RevisedMaxKeepAliveCount * revised.RevisedPublishingInterval < 1000
    for _ in range(4):
        await scada.publish()
    await until(lambda: "ended: it sent no request for 1 s" in caplog.text)


async def test_subscriptions_outlive_a_session_that_times_out(site):
    await site.start()
    scada = await site.connect(session_timeout=1)
    subscription = await scada.watch(WORD)
    await scada.sees(WORD, 0)
    scada.vanish()
    await until(lambda: not site.bridge.server.roster.by_token)
    await step(site, (1, 2))
    back = await site.connect()
    back._names = scada._names
    await back.ask("TransferSubscriptions", SubscriptionIds=[subscription])
    await drain(back)
    assert back.values(WORD) == [1, 2]


async def test_a_missing_bound_of_history_is_open(site):
    prefill(site, (10, 12, 13))
    site.panel.memory[100] = 99
    await site.start(tags=RECORDED)
    level = (await site.connect()).client.get_node(node(LEVEL))

    async def read(**asked):
        return [shown(each) for each in await level.read_raw_history(**asked)]

    async def recorded():
        return await read() == [10, 12, 13, "BadShutdown", 99]

    await until(recorded)
    assert await read(numvalues=2) == [99, "BadShutdown"]
    assert await read(starttime=at(12)) == [12, 13, "BadShutdown", 99]
    assert (await read(endtime=datetime.now(UTC)))[:3] == [10, 12, 13]


async def test_a_browse_gets_all_that_fits(site):
    await site.start(tags=[{"name": f"Tag{n}", "address": n} for n in range(1500)])
    scada = await site.connect()
    (result,) = await scada.browse_all(["Press1"], most=10_000)
    assert (len(result.References), result.ContinuationPoint) == (1502, None)
    words = [f"Press1.D{n:04}" for n in range(1000)]
    results = await scada.browse_all(
        words, ReferenceTypeId=node(31), BrowseDirection=ua.BrowseDirection.Both
    )
    assert {(len(each.References), each.ContinuationPoint) for each in results} == {(18, None)}


async def test_no_node_is_good_and_null_for_want_of_a_value(scada):
    found = list(await crawl(scada, Ids.Server) | await crawl(scada, Ids.TypesFolder))
    for attribute in ("Value", "DataTypeDefinition", "RolePermissions", "InverseName"):
        values = zip(found, await scada.read_all(found, attribute), strict=True)
        assert [n for n, each in values if shown(each) is None] == [], attribute
    under_server = list(await crawl(scada, Ids.Server))
    values = zip(under_server, await scada.read_all(under_server), strict=True)
    empty = [await scada.read(n, "BrowseName") for n, each in values if shown(each) == "BadNoValue"]
    assert {each.Name for each in empty} == {
        "SessionSecurityDiagnostics",
        "SessionSecurityDiagnosticsArray",
    }


async def test_a_reload_tells_of_changed_meanings_and_nodes(site):
    def tags(high, *more):
        return [{"name": name, "address": 100, "range": [0, high]} for name in ("Level", *more)]

    await site.start(tags=tags(1000, "Old"))
    scada = await site.connect()
    await scada.watch(LEVEL, filter=deadband("Percent", 5))
    await scada.watch(Ids.Server, attribute="EventNotifier", filter=event_filter("Changes"))
    await step(site, (0, 20))
    await site.reload(tags=tags(100, "New"))
    await step(site, (20, 22, 30))
    await scada.sees(LEVEL, 30)
    seen = [(each.Value.Value, each.StatusCode.value) for each in scada.seen[LEVEL]]
    assert seen == [(0, 0), (20, 0x4000), (30, 0)]
    (model,), (meanings,) = scada.seen[Ids.Server]
    assert [(each.Affected.Identifier, each.Verb) for each in model] == [
        ("Press1.New", 1),
        ("Press1.Old", 2),
    ]
    assert [each.Affected for each in meanings] == [node(LEVEL)]


async def test_the_semantics_bit_survives_a_full_queue(site):
    await site.start(tags=[{"name": "Level", "address": 100, "unit": "V"}])
    scada = await site.connect()
    await scada.monitor(await scada.subscribe(), [LEVEL], queue=1)
    await step(site, [0])
    await site.reload(tags=[{"name": "Level", "address": 100, "unit": "kV"}])
    await step(site, (1, 2))
    await drain(scada)
    assert [(each.Value.Value, each.StatusCode.value) for each in scada.seen[LEVEL]] == [
        (2, 0x4000)
    ]


async def test_an_interval_on_a_slave_line_is_kept_and_zero_gets_every_change(site):
    site.port = await site.plug(panel := MasterPanel())
    await site.start(False, line={"role": "slave"})
    await until(lambda: site.bridge.plant.lines["Line1"].health.port_open)
    slow, eager = await site.connect(), await site.connect()
    await panel.ask(Write(1, 100, (0,)))
    for scada, interval in ((slow, 2000), (eager, 0)):
        (item,) = await scada.monitor(await scada.subscribe(), [WORD], interval=interval)
        assert item.RevisedSamplingInterval == interval
        scada.pump()
    for value in range(1, 6):
        await panel.ask(Write(1, 100, (value,)))
    await slow.sees(WORD, 5)
    assert (slow.values(WORD), eager.values(WORD)) == ([0, 1, 5], [0, 1, 2, 3, 4, 5])


async def test_a_busy_item_starves_no_other(site, scada):
    subscription = await scada.subscribe(MaxNotificationsPerPublish=2)
    await scada.monitor(subscription, [WORD])
    await step(site, range(8))
    await scada.monitor(subscription, ["Press1.D0101"])
    await step(site, [8])
    for _ in range(2):
        await scada.publish()
    assert (scada.values(WORD), scada.values("Press1.D0101")) == ([0, 1, 2], [0])


def element(operator, *operands):
    field = event_filter(operands[0]).SelectClauses[0]
    literals = [ua.LiteralOperand(ua.Variant(each)) for each in operands[1:]]
    return ua.ContentFilter(
        [ua.ContentFilterElement(ua.FilterOperator[operator], [field, *literals])]
    )


async def test_a_large_event_filter_works_and_a_faulty_one_says_where(scada):
    subscription = await scada.subscribe()

    async def created(filter):
        (result,) = await scada.monitor(
            subscription, [Ids.Server], attribute="EventNotifier", filter=filter
        )
        return result

    large = event_filter("NewValue", *(f"Field{n}" for n in range(300)))
    large.WhereClause = element("Like", "Message", "% wrote _ to %")
    large.SelectClauses[1].TypeDefinitionId = node(Ids.FolderType)
    result = await created(large)
    names = [each.name for each in result.FilterResult.SelectClauseResults]
    assert (result.StatusCode.name, names[:3]) == (
        "Good",
        ["Good", "BadTypeDefinitionInvalid", "Good"],
    )
    scada.pump()
    for value in (77, 7):
        await scada.write(WORD, value)
    assert await until(lambda: scada.seen[Ids.Server]) == [[7] + [None] * 300]
    large.WhereClause = element("Between", "Severity", 1)
    result = await created(large)
    (where,) = result.FilterResult.WhereClauseResult.ElementResults
    assert (result.StatusCode.name, where.StatusCode.name) == (
        "BadEventFilterInvalid",
        "BadFilterOperandCountMismatch",
    )


async def test_a_chain_that_the_client_sends_is_used_and_only_its_leaf_is_signed(site):
    await site.start(server=ENCRYPTED)
    root = issue("root", authority=True)
    middle = issue("middle", root, authority=True)
    pair = issue("client", middle)
    put(site, "trusted", "root.der", root.der)
    assert not await gets_in(site, pair)
    scada = Scada(site.url)
    key = CertProperties(pair.key_pem, "pem")
    await scada.client.set_security(
        security_policies.SecurityPolicyBasic256Sha256,
        pair.der,
        key,
        certificate_chain=[middle.der],
    )
    await channel(site, scada)
    asked = {"ClientNonce": bytes(32), "ClientDescription": ua.ApplicationDescription(URI)}
    created = await scada.ask("CreateSession", ClientCertificate=pair.der + middle.der, **asked)
    verify = scada.client.security_policy.asymmetric_cryptography.verify
    assert verify(pair.der + bytes(32), created.ServerSignature.Signature) is None  # or it raises


async def test_a_client_with_our_previous_certificate_is_named_as_such(site, caplog):
    await site.start(server=ENCRYPTED)
    pair, scada = issue("client"), Scada(site.url)
    key = CertProperties(pair.key_pem, "pem")
    policy = security_policies.SecurityPolicyBasic256Sha256
    await scada.client.set_security(policy, pair.der, key, server_certificate=issue("other").der)
    with pytest.raises((ConnectionError, ua.UaError)):
        await scada.client.connect()
    assert "it holds another certificate for this server" in caplog.text


async def test_a_revocation_counts_without_its_authority(site):
    await site.start(server=ENCRYPTED)
    root = issue("root", authority=True)
    put(site, "trusted", "client.der", (pair := issue("client", root)).der)
    assert await gets_in(site, pair)
    put(site, "trusted", "root.crl", root.revoking(pair))
    assert not await gets_in(site, pair)


@needs(shutil.which("openssl"), "openssl is not installed")
async def test_a_weak_certificate_gets_in_with_a_warning(site, caplog):
    await site.start(server=ENCRYPTED)
    key, made = site.folder / "client.key", site.folder / "client.pem"
    key.write_bytes((pair := issue("client")).key_pem)
    extensions = "-addext", f"subjectAltName=URI:{URI}", "-addext", "extendedKeyUsage=serverAuth"
    arguments = "req", "-x509", "-sha1", "-subj", "/CN=old", "-key", key, "-out", made, *extensions
    assert (await command(*arguments, program=["openssl"])).code == 0
    await command("cert", "trust", site.file, made)
    (listed,) = trust.TrustList(site.folder / "state").listed()
    for _ in range(2):
        assert await gets_in(site, pair._replace(certificate=listed.certificate))
    listing = (await command("cert", "list", site.file)).out
    for warning in ("signed with SHA-1", "not made for a client"):
        assert (caplog.text.count(warning), warning in listing) == (1, True)


async def test_the_diagnostics_count_and_list_sessions_and_subscriptions(site, scada):
    subscription = await scada.watch(WORD)
    await scada.sees(WORD, 0)
    with pytest.raises(errors.BadIdentityTokenRejected):
        await site.connect("nobody", "nothing")
    summary = await scada.read(Ids.Server_ServerDiagnostics_ServerDiagnosticsSummary)
    counts = (
        summary.CumulatedSessionCount,
        summary.SecurityRejectedSessionCount,
        summary.CurrentSubscriptionCount,
    )
    assert counts == (2, 1, 1)
    (listed,) = await scada.read(Ids.Server_ServerDiagnostics_SubscriptionDiagnosticsArray)
    assert (listed.SubscriptionId, listed.MonitoredItemCount, listed.NotificationsCount) == (
        subscription,
        1,
        1,
    )
    reads = await scada.client.get_node(listed.SessionId).get_child(
        ["0:SessionDiagnostics", "0:ReadCount"]
    )
    assert (await reads.read_value()).TotalCount == 3


async def test_namespaces_profiles_and_access_level_ex(site):
    await site.start(tags=[{"name": "Long", "address": 0, "count": 100}])
    scada = await site.connect()
    listed = await scada.client.get_node(Ids.Server_Namespaces).get_children()
    uris = [await (await each.get_child("0:NamespaceUri")).read_value() for each in listed]
    assert uris == [
        "http://opcfoundation.org/UA/",
        "urn:opcua-bridge:plant",
        "urn:opcua-bridge:types",
    ]
    profiles = await scada.read(Ids.Server_ServerCapabilities_ServerProfileArray)
    assert "http://opcfoundation.org/UA-Profile/Server/EmbeddedUA2017" in profiles
    assert [await scada.read(name, "AccessLevelEx") for name in (WORD, "Press1.Long")] == [3, 0x301]


async def test_cancel_withdraws_a_write_that_waits(site):
    await site.start(line={"timeout_ms": 1500})
    scada = await site.connect()
    waiting = await stall(site, scada)
    writing = asyncio.create_task(scada.write(WORD, 1))
    await until(lambda: site.bridge.plant.lines["Line1"].health.writes_waiting)
    assert (await scada.ask("Cancel", RequestHandle=scada.socket._request_handle)).CancelCount == 1
    with pytest.raises(errors.BadRequestCancelledByClient):
        await writing
    assert (await waiting, await scada.write(WORD, 2), writes(site.panel)) == (
        0,
        "Good",
        [(100, (2,))],
    )


async def test_logins_refusals_and_ends_are_events_and_log_lines(site, scada, caplog):
    caplog.set_level("INFO", "opcua_bridge")
    await scada.watch(
        Ids.Server, attribute="EventNotifier", filter=event_filter("SourceName", "Status")
    )
    async with Scada(site.url):
        pass
    with pytest.raises(errors.BadIdentityTokenRejected):
        await site.connect("nobody", "nothing")
    await until(lambda: len(scada.seen[Ids.Server]) >= 5)
    names = "CreateSession", "ActivateSession", "CloseSession", "CreateSession", "ActivateSession"
    assert scada.seen[Ids.Server][:5] == [[f"Session/{n}", i < 4] for i, n in enumerate(names)]
    for line in ("logged in as anonymous", "the client closed it", "refused for an unknown user"):
        assert line in caplog.text


async def test_the_calls_of_asyncuas_documentation(site, scada):
    client = scada.client
    index = await client.get_namespace_index("urn:opcua-bridge:plant")
    variable = await client.nodes.root.get_child(
        f"0:Objects/{index}:Press1/{index}:Oven/{index}:Setpoint"
    )
    await variable.write_value(
        ua.DataValue(
            ua.Variant(1.5, ua.VariantType.Float), SourceTimestamp=datetime.now(UTC) - timedelta(1)
        )
    )
    assert await client.read_values([variable]) == [1.5]
    assert await variable.read_data_type_as_variant_type() == ua.VariantType.Float
    assert (await variable.get_path(as_string=True))[-3:] == ["2:Press1", "2:Oven", "2:Setpoint"]
    assert await variable.get_access_level() == {
        ua.AccessLevel.CurrentRead,
        ua.AccessLevel.CurrentWrite,
    }
    (registered,) = await client.register_nodes([variable])
    assert await registered.read_value() == 1.5
    await client.load_data_type_definitions()
    await client.load_enums()
    subscription = await client.create_subscription(500, None)
    handle = await subscription.deadband_monitor(variable, 1)
    await subscription.modify_monitored_item(handle, 200)
    await subscription.subscribe_events(evtypes=Ids.AuditWriteUpdateEventType)
    await subscription.subscribe_alarms_and_conditions()
    await subscription.unsubscribe(handle)
    await subscription.delete()
    await client.export_xml([variable], site.folder / "exported.xml", export_values=True)
