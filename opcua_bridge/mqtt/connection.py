"""One connection to one broker. Each has a new paho client, so that paho replays nothing."""

import asyncio
import codecs
import contextlib
import socket
import ssl
import struct
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from paho.mqtt.client import Client, MQTTMessage, MQTTMessageInfo
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from opcua_bridge.config.settings import Broker, MqttSettings
from opcua_bridge.model.errors import explained

PATIENCE = 10.0  # seconds, for any answer
KEEPALIVE = 15
MOST_PASSWORD = 65_535  # bytes, as MQTT has it

_DISCARD_UNSENT = struct.pack("hh" if sys.platform == "win32" else "ii", 1, 0)


class Trouble(Exception):
    """Why a connection was not made, or has ended."""

    def __init__(self, cause: str, advice: str) -> None:
        super().__init__(advice)
        self.cause = cause


class Message(NamedTuple):
    topic: str
    payload: bytes
    qos: int = 0
    retain: bool = False


class Connection:
    def __init__(self, settings: MqttSettings, broker: Broker) -> None:
        self.attempted = False  # a CONNECT has been sent
        self.received: Callable[[Message], None] = lambda message: None
        self._settings, self._broker = settings, broker
        self._loop = asyncio.get_running_loop()
        self._client = client = Client(
            CallbackAPIVersion.VERSION2, settings.client_id, reconnect_on_failure=False
        )
        self._accepted = self._abandoned = False
        self._trouble: Trouble | None = None
        self._awaited: set[int | None] = set()  # the ids of packets that have no answer yet
        self._news = asyncio.Event()
        client.connect_timeout = PATIENCE
        client.on_connect = self._on_loop(self._connack)
        client.on_disconnect = self._on_loop(self._closed)
        client.on_subscribe = self._on_loop(self._suback)
        client.on_publish = client.on_unsubscribe = self._on_loop(self._answered)
        client.on_message = self._on_loop(self._message)

    async def open(self, will: Message | None) -> None:
        """Raises Trouble, as does all that waits."""
        if will:
            self._client.will_set(*will)
        # Not in an executor, which would keep the process until a silent host times out.
        threading.Thread(target=self._dial, name="mqtt-dial", daemon=True).start()
        await self.until(lambda: self._accepted, PATIENCE)

    def close(self) -> None:
        """With no DISCONNECT, so the broker sends the will. What is unsent never arrives late."""
        self._abandoned = True
        self.received = lambda message: None
        if isinstance(sock := self._client.socket(), socket.socket):
            with contextlib.suppress(OSError):
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _DISCARD_UNSENT)
                # Not the TLS layer's own, which paho's thread is using.
                socket.socket.shutdown(sock, socket.SHUT_RDWR)

    async def disconnect(self) -> None:
        """The broker forgets the will."""
        self._client.disconnect()
        with contextlib.suppress(Trouble):
            await self.until(lambda: False, 1.0)

    def publish(self, message: Message) -> int:
        """Returns the id that `answered` takes, which for QoS 0 tells nothing."""
        info: MQTTMessageInfo = self._client.publish(*message)
        if message.qos:
            self._awaited.add(info.mid)
        return info.mid

    def round_trip(self, topic: str) -> int:
        """Its answer shows that the broker has read all that went before."""
        self._awaited.add(id_ := self._client.unsubscribe(topic)[1] or 0)
        return id_

    async def subscribe(self, topic: str) -> None:
        self._awaited.add(id_ := self._client.subscribe(topic, 1)[1] or 0)
        await self.until(lambda: self.answered(id_), PATIENCE)

    def answered(self, id_: int) -> bool:
        return id_ not in self._awaited

    async def until(self, done: Callable[[], bool], seconds: float) -> None:
        if not await self.wait(done, seconds):
            raise no_answer()

    async def wait(self, done: Callable[[], bool], seconds: float) -> bool:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while not (self._trouble or done()):
                    self._news.clear()
                    await self._news.wait()
        if self._trouble:
            raise Trouble(self._trouble.cause, str(self._trouble))
        return done()

    def _dial(self) -> None:
        settings, client = self._settings, self._client
        try:
            if self._broker.tls:
                client.tls_set_context(_tls(settings))
            if settings.username:
                password = _password(settings.password_file) if settings.password_file else None
                client.username_pw_set(settings.username, password)
            client.connect(*self._broker.address, KEEPALIVE)
        except (Trouble, OSError) as error:
            trouble = error if isinstance(error, Trouble) else _explain(error)
            self._on_loop(self._fail)(None, None, trouble)
            return
        self.attempted = True
        if self._abandoned:
            self.close()
        client.loop_start()

    def _on_loop(self, handler: Callable[..., None]) -> Callable[..., None]:
        def handle(*arguments: Any) -> None:
            handler(*arguments)
            self._news.set()

        def callback(client: Client, user_data: None, *arguments: Any) -> None:
            with contextlib.suppress(RuntimeError):  # the loop has ended
                self._loop.call_soon_threadsafe(handle, *arguments)

        return callback

    def _fail(self, trouble: Trouble) -> None:
        self._trouble = self._trouble or trouble

    def _connack(self, flags: object, reason: ReasonCode, *_: object) -> None:
        self._accepted = not reason.is_failure
        if reason in ("Bad user name or password", "Not authorized"):
            advice = "Check `username` and `password_file`, and the broker's list of users."
            self._fail(Trouble("login refused", f"It refused the login. {advice}"))
        elif reason.is_failure:
            self._fail(Trouble("refused", f"It refused the connection: {reason}."))

    def _closed(self, flags: object, reason: ReasonCode, *_: object) -> None:
        if reason == "Keep alive timeout":
            self._fail(no_answer())
        elif self._accepted:
            self._fail(Trouble("closed", "It closed the connection."))
        else:
            wants = "a client `certificate` that it trusts" if self._broker.tls else "mqtts://"
            advice = f"It closed the connection before the login. It may want {wants}."
            self._fail(Trouble("connection refused", advice))

    def _suback(self, id_: int, reasons: list[ReasonCode], *_: object) -> None:
        self._answered(id_)
        if any(reason.is_failure for reason in reasons):
            advice = "It refused a subscription. Let this user read the NCMD and STATE topics."
            self._fail(Trouble("refused", advice))

    def _answered(self, id_: int, *_: object) -> None:
        self._awaited.discard(id_)

    def _message(self, message: MQTTMessage) -> None:
        with contextlib.suppress(UnicodeError):
            payload = bytes(message.payload)
            self.received(Message(message.topic, payload, message.qos, message.retain))


def no_answer() -> Trouble:
    return Trouble("no answer", "It does not answer. Check the broker, the network and firewalls.")


def _password(path: Path) -> str:
    """However it was saved. On Windows, `echo word > file` adds a space, or writes UTF-16."""
    try:
        with path.open("rb") as file:
            data = file.read(MOST_PASSWORD + 1)
        wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        password = data.decode("utf-16" if wide else "utf-8-sig").strip()
    except OSError as error:
        why = f"cannot be read: {explained(error)}"
    except UnicodeError:
        why = "is not UTF-8 text"
    else:
        if password.isprintable() and 0 < len(password.encode()) <= MOST_PASSWORD:
            return password
        why = "must hold one line, with only the password"
    raise Trouble("unusable file", f"{path} {why}.")


def _tls(settings: MqttSettings) -> ssl.SSLContext:
    try:
        authority = settings.ca.read_bytes() if settings.ca else b""
        pem = authority.decode("ascii", "ignore").replace("\0", "")
        context = ssl.create_default_context(cadata=pem if "-----BEGIN" in pem else authority)
        if settings.ca and not authority:
            raise ValueError
    except (OSError, ValueError):
        advice = f"{settings.ca} must be a readable file of certificates, in PEM or DER."
        raise Trouble("unusable file", advice) from None
    # Python 3.13 would refuse the plain certificates that most plants make for themselves.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    if keys := settings.keys:
        try:
            context.load_cert_chain(*keys, password="")
        except OSError:
            raise Trouble(
                "unusable file",
                f"{keys.certificate} and {keys.private_key} must be readable PEM files: a "
                "certificate, and its private key with no password.",
            ) from None
    return context


def _explain(error: OSError) -> Trouble:
    if isinstance(error, ssl.SSLCertVerificationError):
        return Trouble(
            "untrusted certificate",
            f"Its certificate is not trusted ({error.verify_message.rstrip('.')}). Set `ca` to the "
            "certificate of the authority that signed it, use a host name that it lists, and check "
            "the clock.",
        )
    if isinstance(error, ssl.SSLError | ConnectionResetError):
        return Trouble(
            "TLS failed",
            f"TLS failed ({getattr(error, 'reason', None) or error}). Check that this port has "
            "TLS, and whether the broker wants a client `certificate`.",
        )
    if isinstance(error, TimeoutError):
        return no_answer()
    return Trouble(
        "unreachable",
        f"It cannot be reached ({explained(error) or error}). Check the address, and that it runs.",
    )
