"""Asking a running bridge, since it holds the ports.

It is reached at its command port by whoever may read `state_dir`, and otherwise at its status page.
"""

import contextlib
import ssl
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from http import HTTPStatus
from typing import Any
from urllib.parse import quote

import aiohttp

from opcua_bridge.access import command_keys
from opcua_bridge.commissioning.names import StationTag
from opcua_bridge.config import Config
from opcua_bridge.config.schema import MAX_TAG_WORDS
from opcua_bridge.config.settings import HostPort, WebSettings
from opcua_bridge.model.address import ALL_BITS
from opcua_bridge.model.errors import Failure
from opcua_bridge.model.reading import Quality, Reading, Sample
from opcua_bridge.model.station import LONGEST_WRITE_WAIT
from opcua_bridge.system.privacy import account_name

TIMEOUT = LONGEST_WRITE_WAIT + 5  # So the bridge gives up on a write before we do.
MOST_SPANS = 100  # in one request

# A page that listens on every address is reached on loopback.
_LOOPBACK = {"0.0.0.0": "127.0.0.1", "::": "::1"}

# Gives a user's name and password. It is called only if it is a bridge's page that asks for them.
Login = Callable[[], tuple[str, str]]


class NoAnswer(Failure):
    """The bridge may or may not have got the request."""


class RunningBridge:
    """A client of the bridge's JSON routes. Once it has connected, its methods raise Failure."""

    def __init__(
        self, config: Config, url: str, http: aiohttp.ClientSession, login: Login | None = None
    ) -> None:
        self._login = login
        self.status: dict[str, Any] = {}
        self._config = config
        self._http = http
        self._url = f"{url}/api"

    async def connect(self) -> bool:
        """Get the status, with a login if the page asks for one.

        Returns whether a bridge is there that has a line of this file.
        """
        try:
            async with self._http.get(f"{self._url}/status", allow_redirects=False) as reply:
                # The password must not go to some other program that has the page's port.
                wants_login = 'realm="opcua-bridge"' in reply.headers.get("WWW-Authenticate", "")
                self.status = {} if wants_login else await reply.json()
            if wants_login and not self._login:
                raise Failure(
                    "A running bridge asks for a login. Name one of its users with --user, or run "
                    f"this as a user who may read {self._config.server.state_dir}."
                )
            if wants_login:
                self._log_in()
                self.status = await self.get("status")
            return self._has_our_line()
        except (aiohttp.ClientError, OSError, ValueError, LookupError, TypeError):
            return False  # Nothing listens there, or some other program does.

    def _log_in(self) -> None:
        if self._login and "Authorization" not in self._http.headers:
            self._http.headers["Authorization"] = aiohttp.encode_basic_auth(*self._login())

    def _has_our_line(self) -> bool:
        return any(self.line(line.name) for line in self._config.lines)

    def line(self, name: str) -> dict[str, Any] | None:
        """Return the status of the running line that has the port of this line of the file."""
        port = next(line.port.url for line in self._config.lines if line.name == name)
        return next((line for line in self.status["lines"] if line["port"] == port), None)

    def station(self, name: str) -> dict[str, Any] | None:
        """Return the status of a station of this file.

        Returns None unless the bridge means the same device by that name, and this user may see it.
        """
        for line in self._config.lines:
            line_status = self.line(line.name)
            if not line_status:
                continue
            ours = [(s.name, s.number, s.model) for s in line.stations if s.name == name]
            for status in line_status.get("stations", ()):
                if (status["name"], status["number"], status["model"]) in ours:
                    return dict(status)
        return None

    def require_station(self, name: str) -> None:
        if not self.station(name):
            raise Failure(
                f"The running bridge does not have {name} as the file has it, or this user may "
                "not read it. Reload the bridge, or log in with --user."
            )

    async def frames(self, line: str) -> list[list[Any]]:
        """Get a line's latest frames, as the API's rows. There are none if we may not see them."""
        status = self.line(line)
        if not status or not status["traceable"]:
            return []
        rows: list[list[Any]] = await self.get("trace", line=status["name"])
        return rows

    async def read(self, targets: Sequence[StationTag]) -> list[Reading]:
        """Get the tags' words and decode them here, so that any type can be read. Keeps order."""
        readings: list[Reading] = []
        for batch in _batches(targets):
            station = batch[0].station
            self.require_station(station)
            spans = (target.tag.span for target in batch)
            query = ",".join(f"{span.start}:{span.length}:{span.unit}" for span in spans)
            rows = await self.get("words", station=station, spans=query)
            readings += map(_decoded, batch, rows)
        # The status comes last, so that it shows any reload which these values are from.
        self.status = await self.get("status")
        for station in {target.station for target in targets}:
            self.require_station(station)
        return readings

    async def get(self, route: str, **query: str) -> Any:
        return await self._ask("GET", route, params=query)

    async def post(self, route: str, body: dict[str, Any]) -> Any:
        self._log_in()  # The page may let anyone read, but only its users write.
        return await self._ask("POST", route, json=body)

    async def _ask(self, method: str, route: str, **options: Any) -> Any:
        url = f"{self._url}/{route}"
        try:
            async with self._http.request(method, url, allow_redirects=False, **options) as reply:
                if reply.status == HTTPStatus.UNAUTHORIZED:
                    raise Failure("The running bridge refused the user or the password.")
                if reply.status != HTTPStatus.OK:
                    raise Failure(f"The running bridge refused: {await reply.text()}")
                return await reply.json()
        except (aiohttp.ClientError, OSError):
            raise NoAnswer("The running bridge has stopped answering.") from None


@contextlib.asynccontextmanager
async def running_bridge(
    config: Config, login: Login | None
) -> AsyncIterator[RunningBridge | None]:
    """Look for a bridge that runs this file. Yields None if there is none.

    Whoever gives a login means to act as that user, so only the page is tried then.
    """
    async with contextlib.AsyncExitStack() as stack:
        bridge = None
        if not login:
            bridge = await stack.enter_async_context(at_command_port(config))
        if not bridge and config.web:
            bridge = await stack.enter_async_context(_at_page(config, config.web, login))
        yield bridge


@contextlib.asynccontextmanager
async def at_command_port(config: Config) -> AsyncIterator[RunningBridge | None]:
    """Look for a bridge with the keys in `state_dir`. Yields None if there is none."""
    for key in command_keys.readable_keys(config.server.state_dir, config.path):
        headers = {
            "Authorization": f"Bearer {key.secret}",
            command_keys.PERSON_HEADER: quote(account_name(), errors="replace"),
        }
        timeout = aiohttp.ClientTimeout(TIMEOUT)
        async with aiohttp.ClientSession(headers=headers, timeout=timeout) as http:
            bridge = RunningBridge(config, f"http://{command_keys.HOST}:{key.port}", http)
            if await bridge.connect():
                yield bridge
                return
    yield None


@contextlib.asynccontextmanager
async def _at_page(
    config: Config, web: WebSettings, login: Login | None
) -> AsyncIterator[RunningBridge | None]:
    host = _LOOPBACK.get(web.address.host, web.address.host)
    url = f"{'https' if web.keys else 'http'}://{HostPort(host, web.address.port)}"
    async with aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(ssl=_pinned(web)),
        timeout=aiohttp.ClientTimeout(TIMEOUT),
        cookie_jar=aiohttp.CookieJar(unsafe=True),  # This only lets an IP address set cookies.
    ) as http:
        bridge = RunningBridge(config, url, http, login)
        found = await bridge.connect()
        yield bridge if found else None


def _pinned(web: WebSettings) -> ssl.SSLContext:
    """Only the certificate that the file names is trusted, by whatever name it is reached."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    if web.keys:
        with contextlib.suppress(OSError):
            context.load_verify_locations(web.keys.certificate)
    return context


def _batches(targets: Sequence[StationTag]) -> Iterator[list[StationTag]]:
    """Split the tags into runs that each fit one request, which is to one station."""
    batch: list[StationTag] = []
    for target in targets:
        if batch and not _has_room(batch, target):
            yield batch
            batch = []
        batch.append(target)
    yield batch


def _has_room(batch: list[StationTag], target: StationTag) -> bool:
    words = sum(each.tag.span.length for each in (*batch, target))
    return target.station == batch[0].station and len(batch) < MOST_SPANS and words <= MAX_TAG_WORDS


def _decoded(target: StationTag, row: dict[str, Any]) -> Reading:
    """Decode a tag's words. Raises Failure if the value depends on bits that are not served.

    Those come as 0, so the value must be the same with all of them set to 1.
    """
    sample = Sample(tuple(row["words"]), Quality[row["quality"]], row["time"])
    hidden_bits_set = tuple(
        word | (ALL_BITS & ~served)
        for word, served in zip(sample.words, row["masks"], strict=False)
    )
    reading = target.tag.decode(sample)
    other_reading = target.tag.decode(sample._replace(words=hidden_bits_set))
    if repr(reading) != repr(other_reading):  # As text, NaN equals NaN.
        raise Failure(f"The running bridge does not serve all the bits of {target}.")
    return reading
