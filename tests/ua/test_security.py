import asyncio
import ipaddress
import json
import socket
import threading
from datetime import UTC, datetime, timedelta

import pytest
from argon2 import PasswordHasher
from asyncua import Client, ua
from cryptography import x509

from opcua_bridge.access import logins
from opcua_bridge.access.users import User
from opcua_bridge.config import fields
from opcua_bridge.model.errors import Failure
from opcua_bridge.simulator.bus import Bus
from opcua_bridge.simulator.devices import Panel
from opcua_bridge.ua.security import certificate, trust
from tests.kit.certificates import URI, issue, secured
from tests.kit.client import Scada, until
from tests.kit.command import command
from tests.kit.passwords import quick_hash

WORD = "Press1.D0100"
PASSWORD = "비밀 pass:word"
HASH = quick_hash(PASSWORD)
USERS = [
    {"name": name, "password_hash": HASH, "access": access}
    for name, access in (("scada", "write"), ("viewer", "read"))
]
ENCRYPTED = {"security": "encrypted"}
errors = ua.uaerrors


@pytest.fixture
def shared_server_key():
    """These tests are about certificates, so each bridge makes a key of its own."""


def put(site, folder, name, data):
    path = site.folder / "state" / "pki" / folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data)


async def gets_in(site, pair, **options):
    try:
        async with await secured(site.url, pair, **options) as scada:
            return await scada.read(WORD) == 0
    except (ConnectionError, ua.UaError):
        return False


async def channel(site, scada=None):
    """A client with a secure channel and no session."""
    scada = scada or Scada(site.url)
    await scada.client.connect_sessionless()
    site.stack.callback(lambda: scada.socket.transport and scada.vanish())
    return scada


async def endpoints(url):
    return await Client(url).connect_and_get_server_endpoints()


@pytest.mark.parametrize("mode", fields.MODES)
@pytest.mark.parametrize("policy", fields.POLICIES)
async def test_each_policy_serves_a_trusted_client_with_a_user_and_renews(site, policy, mode):
    await site.start(server={"security": [f"{policy}/{mode}"], "users": USERS})
    put(site, "trusted", "client.pem", (pair := issue("client")).pem)
    async with await secured(
        site.url, pair, policy, mode, user="scada", password=PASSWORD
    ) as scada:
        assert await scada.write(WORD, 5) == "Good"
        await scada.client.open_secure_channel(renew=True)
        assert len(await scada.read_all([WORD] * 5000)) == 5000  # several chunks each way


async def test_a_policy_or_mode_that_is_not_offered_is_refused(site):
    await site.start(server=ENCRYPTED)
    put(site, "trusted", "client.der", (pair := issue("client")).der)
    assert {each.SecurityMode for each in await endpoints(site.url)} == {
        ua.MessageSecurityMode.SignAndEncrypt
    }
    with pytest.raises(errors.BadSecurityPolicyRejected):
        await (await channel(site)).ask("CreateSession")
    signing = await secured(site.url, pair)
    signing.client.security_policy.Mode = ua.MessageSecurityMode.Sign
    with pytest.raises((ConnectionError, errors.BadSecurityModeRejected)):
        await signing.client.connect()


async def test_the_certificate_is_made_once_with_the_right_names_and_offered_without_security(site):
    await site.start(server={"hostnames": ["gateway.plant.example", "192.0.2.7"]})
    (endpoint,) = await endpoints(site.url)
    made = x509.load_der_x509_certificate(endpoint.ServerCertificate)
    names = made.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    assert names.get_values_for_type(x509.UniformResourceIdentifier) == [
        endpoint.Server.ApplicationUri
    ]
    assert {"localhost", socket.gethostname().lower(), "gateway.plant.example"} <= set(
        names.get_values_for_type(x509.DNSName)
    )
    assert {ipaddress.ip_address(a) for a in ("127.0.0.1", "192.0.2.7")} <= set(
        names.get_values_for_type(x509.IPAddress)
    )
    assert made.not_valid_after_utc > datetime.now(UTC) + timedelta(days=19 * 365)
    assert (
        await (await channel(site)).ask("CreateSession")
    ).ServerCertificate == endpoint.ServerCertificate
    await site.start(connected=False)
    assert (await endpoints(site.url))[0].ServerCertificate == endpoint.ServerCertificate


async def test_endpoints_carry_the_name_that_the_client_asked_for(site):
    await site.start()
    scada = await channel(site)
    (endpoint,) = (
        await scada.ask("GetEndpoints", EndpointUrl="opc.tcp://nat.example:14840")
    ).Endpoints
    assert (
        [endpoint.EndpointUrl] == endpoint.Server.DiscoveryUrls == ["opc.tcp://nat.example:14840"]
    )
    assert (await scada.ask("FindServers")).Servers[0].DiscoveryUrls == [site.url]


async def test_the_users_own_certificate_is_used_and_its_expiry_warned_of(site, caplog):
    own, settings = issue("own", days=30), {"certificate": "own.pem", "private_key": "own.key"}
    (site.folder / "own.pem").write_bytes(own.pem)
    (site.folder / "own.key").write_bytes(issue("other").key_pem)
    with pytest.raises(Failure, match="is not the key of"):
        await site.start(server=settings)
    (site.folder / "own.key").write_bytes(own.key_pem)
    await site.start(server=settings)
    (endpoint,) = await endpoints(site.url)
    assert (endpoint.ServerCertificate, endpoint.Server.ApplicationUri) == (own.der, URI)
    assert "The server certificate expires on" in caplog.text


async def test_trusting_and_removing_take_effect_with_no_restart(site, caplog):
    await site.start(server=ENCRYPTED)
    pair = issue("client")
    thumbprint = trust.thumbprint(pair.certificate)
    assert not await gets_in(site, pair)
    assert f"cert trust CONFIG {thumbprint[:16]}" in caplog.text
    assert f"rejected  {thumbprint}" in (await command("cert", "list", site.file)).out
    assert (await command("cert", "trust", site.file, thumbprint[:3])).code == 2
    ended = await command("cert", "trust", site.file, thumbprint[:16].upper(), "--json")
    assert json.loads(ended.out).items() >= {"state": "trusted", "thumbprint": thumbprint}.items()
    assert "rejected" not in (await command("cert", "list", site.file, "--json")).out
    async with await secured(site.url, pair) as scada:
        assert await scada.read(WORD) == 0
        assert (await command("cert", "remove", site.file, thumbprint)).code == 0
        await until(lambda: not site.bridge.server.channels)
    assert not await gets_in(site, pair)


async def test_authorities_and_revocation(site):
    await site.start(server=ENCRYPTED)
    root = issue("root", authority=True)
    middle = issue("middle", root, authority=True)
    direct, indirect, plain = issue("client", root), issue("client", middle), issue("other")
    put(site, "issuers", "middle.der", middle.der)
    assert not await gets_in(site, indirect)
    put(site, "trusted", "bundle.pem", root.pem + plain.pem)
    assert [await gets_in(site, each) for each in (direct, indirect)] == [True, True]
    forged = issue("client", issue("root", authority=True, key="other"))
    refused = [forged, issue("client", root, days=-1), issue("client", plain)]
    assert [await gets_in(site, each) for each in refused] == [False] * 3
    put(site, "trusted", "root.crl", root.revoking(middle))
    assert [await gets_in(site, each) for each in (direct, indirect)] == [True, False]
    put(site, "trusted", "root.crl", b"damaged")
    assert not await gets_in(site, direct)


def test_rejected_certificates_do_not_fill_the_disk(tmp_path):
    trust_list = trust.TrustList(tmp_path)
    for _ in range(trust.MOST_REJECTED + 3):
        assert trust_list.objection(issue("client").der)
    assert len(trust_list.listed()) == trust.MOST_REJECTED


async def test_a_session_must_present_the_channels_certificate_and_uri(site, caplog):
    await site.start(server=ENCRYPTED)
    put(site, "trusted", "client.der", (pair := issue("client")).der)
    scada = await channel(site, await secured(site.url, pair))
    asked = {
        "ClientNonce": bytes(32),
        "ClientCertificate": pair.der,
        "ClientDescription": ua.ApplicationDescription(URI),
    }
    with pytest.raises(errors.BadSecurityChecksFailed):
        await scada.ask("CreateSession", **{**asked, "ClientCertificate": issue("other").der})
    with pytest.raises(errors.BadCertificateUriInvalid):
        await scada.ask(
            "CreateSession", **{**asked, "ClientDescription": ua.ApplicationDescription("urn:else")}
        )
    assert f"its certificate, which has {URI}" in caplog.text
    scada.socket.authentication_token = (
        await scada.ask("CreateSession", **asked)
    ).AuthenticationToken
    with pytest.raises(errors.BadApplicationSignatureInvalid):
        await scada.ask("ActivateSession")


async def test_only_a_listed_user_with_the_right_password_gets_in(site, caplog, monkeypatch):
    monkeypatch.setattr(logins, "FIRST_DELAY", 0.01)
    caplog.set_level("DEBUG", "opcua_bridge")
    await site.start(server={"users": USERS})
    with pytest.raises(errors.BadIdentityTokenRejected):
        await site.connect()
    for user, password in (("admin", "anything"), ("scada", "wrong"), (PASSWORD, "scada")):
        with pytest.raises(errors.BadUserAccessDenied):
            await site.connect(user, password)
    writer, viewer = await site.connect("scada", PASSWORD), await site.connect("viewer", PASSWORD)
    assert [await each.write(WORD, 5) for each in (writer, viewer)] == [
        "Good",
        "BadUserAccessDenied",
    ]
    assert [
        await viewer.read(WORD, each) for each in ("Value", "AccessLevel", "UserAccessLevel")
    ] == [5, 3, 1]
    await writer.write("Press1.Recipe", "a\nforged line")
    await writer.read(WORD)
    log = [
        record.getMessage() for record in caplog.records if record.name.startswith("opcua_bridge")
    ]
    address = "{}:{}".format(*viewer.socket.transport.get_extra_info("sockname"))
    assert f"viewer at {address} wrote 5 to ns=2;s={WORD}: BadUserAccessDenied" in log
    assert not any(PASSWORD in line or "\n" in line for line in log)


async def test_many_sessions_of_one_client_may_log_in_at_once(site):
    await site.start(server={"users": USERS})
    sessions = await asyncio.gather(*(site.connect("scada", PASSWORD) for _ in range(20)))
    assert {await each.read(WORD) for each in sessions} == {0}


async def test_admin_is_nobody_on_an_open_server(site):
    await site.start()
    with pytest.raises(errors.BadIdentityTokenRejected):
        await site.connect("admin", "admin")


async def test_a_password_in_clear_or_replayed_is_refused(site):
    await site.start(server={"users": USERS})
    scada = await channel(site)
    await scada.client.create_session()
    clear = ua.UserNameIdentityToken("username", "scada", PASSWORD.encode())
    with pytest.raises(errors.BadIdentityTokenInvalid):
        await scada.ask("ActivateSession", UserIdentityToken=clear)
    with pytest.raises(errors.BadSessionNotActivated):
        await scada.read(WORD)
    policy = scada.client.server_policy(ua.UserTokenType.UserName).SecurityPolicyUri
    sealed = ua.UserNameIdentityToken(
        "username", "scada", *scada.client._encrypt_password(PASSWORD, policy)
    )
    await scada.ask("ActivateSession", UserIdentityToken=sealed)
    with pytest.raises(errors.BadIdentityTokenInvalid):
        await scada.ask("ActivateSession", UserIdentityToken=sealed)


async def test_a_refused_activation_does_not_attach_anothers_session(site):
    await site.start(server={"users": USERS, "anonymous": "read"})
    owner, thief = await site.connect("scada", PASSWORD), await channel(site)
    token = thief.socket.authentication_token = owner.socket.authentication_token
    assert len(token.Identifier) == 32
    with pytest.raises(errors.BadUserAccessDenied):
        await thief.ask("ActivateSession")
    with pytest.raises(errors.BadSecureChannelIdInvalid):
        await thief.write(WORD, 1)
    assert await owner.write(WORD, 2) == "Good"


async def test_only_the_same_user_takes_over_a_subscription(site):
    await site.start(server={"users": USERS})
    owner, same, other = [
        await site.connect(name, PASSWORD) for name in ("scada", "scada", "viewer")
    ]
    subscription = await owner.subscribe()
    results = [
        (await each.ask("TransferSubscriptions", SubscriptionIds=[subscription])).Results[0]
        for each in (other, same)
    ]
    assert [each.StatusCode.name for each in results] == ["BadUserAccessDenied", "Good"]
    assert (await owner.publish()).NotificationMessage.NotificationData[
        0
    ].Status.name == "GoodSubscriptionTransferred"


async def test_access_by_station(site):
    port = await site.plug(Bus([Panel(n) for n in (1, 2, 3)]))
    stations = [{"name": f"P{n}", "station": n, "writable": "all"} for n in (1, 2, 3)]
    user = {**USERS[1], "stations": {"P1": "write", "P3": "none"}}
    await site.start(server={"users": [user]}, lines=[{"port": port, "stations": stations}])
    scada, names, denied = (
        await site.connect("viewer", PASSWORD),
        ["P1.D0001", "P2.D0001", "P3.D0001"],
        "BadUserAccessDenied",
    )
    assert [await scada.write(name, 1) for name in names] == ["Good", denied, denied]
    assert [await scada.read(name) for name in (*names, "P3.Diagnostics.Connected")] == [
        1,
        0,
        denied,
        denied,
    ]
    assert [await scada.read(name, "UserAccessLevel") for name in names] == [3, 1, 0]
    await scada.watch(*names)
    await scada.sees(names[2], denied)


async def test_hashing_is_off_the_loop_and_failures_are_slowed(monkeypatch):
    delays, threads, sleep = [], set(), asyncio.sleep
    monkeypatch.setattr(asyncio, "sleep", lambda seconds: delays.append(seconds) or sleep(0))
    verify = PasswordHasher.verify
    monkeypatch.setattr(
        PasswordHasher, "verify", lambda *a: threads.add(threading.current_thread()) or verify(*a)
    )
    checker = logins.Logins({"scada": User("scada", {}, HASH)})
    for _ in range(7):
        assert not await checker.check("scada", "wrong", "a")
    assert delays == pytest.approx([0.25, 0.5, 1, 2, 4, 8], abs=0.2)
    assert await checker.check("scada", PASSWORD, "another address")
    assert len(delays) == 6
    assert threads
    assert threading.current_thread() not in threads


def under_clock(monkeypatch, module, year):
    class Wrong(datetime):
        @classmethod
        def now(cls, zone=None):
            return datetime(year, 1, 2, tzinfo=zone)

    monkeypatch.setattr(module, "datetime", Wrong)


async def served_certificate(site):
    await site.start(connected=False)
    return x509.load_der_x509_certificate((await endpoints(site.url))[0].ServerCertificate)


@pytest.mark.parametrize("year", [1970, 2099])
async def test_a_certificate_made_under_a_wrong_clock_is_valid_today(site, monkeypatch, year):
    under_clock(monkeypatch, certificate, year)
    made, now = await served_certificate(site), datetime.now(UTC)
    assert made.not_valid_before_utc < now < made.not_valid_after_utc - timedelta(3650)


async def test_a_certificate_that_expired_in_1989_is_set_aside(site, monkeypatch):
    with monkeypatch.context() as patch:  # as the first release made it
        under_clock(patch, certificate, 1970)
        patch.setattr(certificate, "EARLIEST", datetime(1970, 1, 1, tzinfo=UTC))
        old = await served_certificate(site)
    new = await served_certificate(site)
    assert (old.not_valid_after_utc.year, new.not_valid_after_utc > datetime.now(UTC)) == (
        1989,
        True,
    )
    assert (site.folder / "state/pki/own/expired.der").read_bytes() == certificate.der(old)
    assert await served_certificate(site) == new


def test_an_unset_clock_keeps_no_trusted_client_out(tmp_path, monkeypatch):
    trust_list, pair = trust.TrustList(tmp_path), issue("client")
    trust_list.add(pair.certificate, "trusted")
    under_clock(monkeypatch, trust, 1970)
    assert trust_list.objection(pair.der) is None
    under_clock(monkeypatch, trust, 2099)
    assert "clock says 2099" in trust_list.objection(pair.der)


async def test_a_secured_session_does_not_move_to_a_channel_without_security(site):
    await site.start(server={"security": ["none", "Basic256Sha256"]})
    pair = issue("client")
    put(site, "trusted", "client.der", pair.der)
    async with await secured(site.url, pair) as owner:
        other = await channel(site)
        other.socket.authentication_token = owner.socket.authentication_token
        with pytest.raises(errors.BadSecurityChecksFailed):
            await other.ask("ActivateSession")
        assert await owner.read(WORD) == 0


async def test_a_session_with_security_needs_a_nonce_of_32_bytes(site):
    await site.start(server=ENCRYPTED)
    pair = issue("client")
    put(site, "trusted", "client.der", pair.der)
    scada = await channel(site, await secured(site.url, pair))
    with pytest.raises(errors.BadNonceInvalid):
        await scada.ask(
            "CreateSession",
            ClientNonce=bytes(31),
            ClientCertificate=pair.der,
            ClientDescription=ua.ApplicationDescription(URI),
        )


async def test_a_client_with_no_certificate_cannot_take_a_subscription_from_one_that_has(site):
    await site.start(server={"security": ["none", "Basic256Sha256"]})
    pair = issue("client")
    put(site, "trusted", "client.der", pair.der)
    namesake = Scada(site.url)
    namesake.client.application_uri = URI
    async with await secured(site.url, pair) as owner, namesake:
        subscription = await owner.subscribe()
        response = await namesake.ask("TransferSubscriptions", SubscriptionIds=[subscription])
    assert response.Results[0].StatusCode.name == "BadUserAccessDenied"


async def test_a_session_ends_when_a_reload_changes_its_users_password(site):
    await site.start(server={"users": USERS})
    scada = await site.connect("scada", PASSWORD)
    changed = {**USERS[0], "password_hash": quick_hash("another")}
    await site.reload(server={"users": [changed]})
    with pytest.raises(errors.BadSessionIdInvalid):
        await scada.read(WORD)
