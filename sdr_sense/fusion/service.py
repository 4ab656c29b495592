"""The sockets and the loop of fusion."""

import logging
import selectors
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from typing import NamedTuple

import msgspec
import zmq

from sdr_sense.errors import InputError
from sdr_sense.files import printable
from sdr_sense.fusion.fuser import Fuser
from sdr_sense.fusion.member import Member
from sdr_sense.settings.schema import MAX_CHANNELS, StreamSettings
from sdr_sense.settings.units import format_count
from sdr_sense.stream.connecting import connect, subscribe
from sdr_sense.stream.keys import KeyFile, is_local
from sdr_sense.stream.publisher import Publisher

MAX_SENSORS = 256
_MOST_AT_ONCE = 200  # messages from one sensor: a flood must not starve the others
_REPORT_S = 0.1
_SHOWN_SENSORS = 8  # tests are only for display, and reading everyone's would take half of the time
_MANY_SENSORS, _GATHERING_S = 16, 1e-3  # with so many, waking once for several messages saves more than it delays
_TYPICAL_CHANNELS = MAX_CHANNELS // 16  # what the queue for slow subscribers is sized for

_log = logging.getLogger(__name__)


class Upstream(NamedTuple):
    """How to reach one sensor."""

    endpoint: str
    margin_s: float
    sensor_key: KeyFile | None
    secret_key: KeyFile | None


class _Link:
    """The sockets to one sensor."""

    def __init__(self, upstream: Upstream, resources: ExitStack, reads_tests: bool) -> None:
        self.member = Member(upstream.endpoint, round(upstream.margin_s * 1e9), reads_tests)
        self._upstream, self._resources = upstream, resources
        self.socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.SUB)
        resources.callback(self.socket.close, 0)
        resources.callback(self._close_claims)
        self._claims: zmq.Socket[bytes] | None = None
        self._claims_endpoint: str | None = None
        subscribe(self.socket)
        connect(self.socket, upstream.endpoint, upstream.sensor_key, upstream.secret_key)

    def follow_claims_endpoint(self) -> None:
        """A sensor's status says where it takes claims."""
        status = self.member.status
        stream = None if status is None else status.settings.get("stream")
        stated = stream.get("claims") if isinstance(stream, dict) else None
        endpoint = claims_endpoint(self._upstream.endpoint, stated)
        if endpoint != self._claims_endpoint:
            self._close_claims()
            self._claims_endpoint = endpoint
            if endpoint is not None:
                self._claims = zmq.Context.instance().socket(zmq.PUSH)
                self._claims.set(zmq.IMMEDIATE, 1)  # a claim that waits for a connection is out of date
                with suppress(InputError):
                    connect(self._claims, endpoint, self._upstream.sensor_key, self._upstream.secret_key)

    def pass_on(self, body: bytes) -> bool:
        with suppress(zmq.Again):
            if self._claims is not None:
                self._claims.send(body, zmq.NOBLOCK)
                return True
        return False

    def _close_claims(self) -> None:
        claims, self._claims = self._claims, None
        if claims is not None:
            claims.close(0)


def claims_endpoint(sensor_endpoint: str, stated: object) -> str | None:
    """Only the port is believed, or a local sensor's ipc path: a sensor cannot send its fuser to another host."""
    if not isinstance(stated, str):
        return None
    if stated.startswith("ipc://"):
        return stated if is_local(sensor_endpoint) else None
    port = stated.rpartition(":")[2]
    if not (stated.startswith("tcp://") and port.isascii() and port.isdecimal() and len(port) <= 5):
        return None
    host = sensor_endpoint.rpartition(":")[0] if sensor_endpoint.startswith("tcp://") else "tcp://127.0.0.1"
    return f"{host}:{port}"


def serve(
    upstreams: Sequence[Upstream], stream: StreamSettings, quorum: int | None, should_stop: Callable[[], bool]
) -> None:
    """Fuse until asked to stop."""
    with ExitStack() as resources:
        links = [_Link(upstream, resources, index < _SHOWN_SENSORS) for index, upstream in enumerate(upstreams)]
        publisher = Publisher(stream, _TYPICAL_CHANNELS)
        resources.callback(publisher.close)
        fuser = Fuser([link.member for link in links], quorum, publisher.sensor_id, publisher.run_id)
        publisher.counters = fuser.counters
        publisher.settings = {
            "stream": msgspec.to_builtins(stream) | {"claims": publisher.claims_endpoint},
            "fuse": {"quorum": quorum, "clock_margin_s": [upstream.margin_s for upstream in upstreams]},
        }
        where = "Decisions are not published." if publisher.endpoint is None else f"Publishing on {publisher.endpoint}."
        _log.info(f"Fusing {format_count(len(links), 'sensor')}. {where}")
        selector = resources.enter_context(selectors.DefaultSelector())
        _Loop(links, fuser, publisher, selector).run(should_stop)


class _Loop:
    """ZeroMQ's own poll visits every socket on each call. Its descriptors signal only a change, so each is read dry."""

    def __init__(
        self, links: Sequence[_Link], fuser: Fuser, publisher: Publisher, selector: selectors.BaseSelector
    ) -> None:
        self._links, self._fuser, self._publisher, self._selector = links, fuser, publisher, selector
        self._link_of = {link.member: link for link in links}
        self._unread = set(links)
        self._reported_s = 0.0
        for link in links:
            selector.register(link.socket.fileno(), selectors.EVENT_READ, link)
        if publisher.claims is not None:
            selector.register(publisher.claims.fileno(), selectors.EVENT_READ, None)

    def run(self, should_stop: Callable[[], bool]) -> None:
        self._report()
        self._publisher.report("running")
        while not should_stop():
            self._pass_claims_on()
            self._unread = {link for link in self._unread if not self._read_dry(link)}
            for message in self._fuser.speak():
                self._publisher.put(message)
            if time.monotonic() > self._reported_s + _REPORT_S:
                self._report()
            if len(self._links) >= _MANY_SENSORS:
                time.sleep(_GATHERING_S)
            ready = self._selector.select(0 if self._unread else self._fuser.wait_s())
            self._unread.update(key.data for key, _ in ready if key.data is not None)

    def _read_dry(self, link: _Link) -> bool:
        for _ in range(_MOST_AT_ONCE):
            if not link.socket.getsockopt(zmq.EVENTS):
                return True
            self._fuser.take(link.member, link.socket.recv_multipart())
        link.member.distrust()  # something newer is still queued
        link.member.refresh()
        return False

    def _pass_claims_on(self) -> None:
        inbox, counters = self._publisher.claims, self._fuser.counters
        if inbox is None:
            return
        inbox.channels = MAX_CHANNELS if self._fuser.plan is None else len(self._fuser.plan.channels)
        claims = inbox.take()
        if inbox.malformed:
            counters["malformed_claims"] = inbox.malformed
        for claim in claims:
            counters["claims"] += 1
            for member, own in self._fuser.translate(claim):
                if not self._link_of[member].pass_on(msgspec.json.encode(own)):
                    counters["claims_not_passed_on"] += 1
                    if counters["claims_not_passed_on"] == 1:
                        _log.warning(f"{member.endpoint} takes no claims, so it will hear the MAC as a user.")

    def _report(self) -> None:
        self._reported_s = time.monotonic()
        before, reports = self._publisher.sensors, [link.member.report() for link in self._links]
        self._publisher.sensors = reports
        changed = [new for old, new in zip(before, reports, strict=False) if old.state != new.state]
        for report in changed:
            cause = f": {printable(report.fault)}" if report.fault else ""
            _log.info(f"{report.endpoint} is {report.state.replace('_', ' ')}{cause}.")
        if changed:
            self._publisher.send_status()
        for link in self._links if self._publisher.claims else ():
            link.follow_claims_endpoint()
