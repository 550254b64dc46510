"""A u-blox receiver that dates the comparator's edges on its EXTINT pin, as TIM-TM2 time marks."""

from collections import deque
from collections.abc import Iterator
from typing import Any

from pyubx2 import SET, SET_LAYER_RAM, TXN_NONE, VALNONE, UBXMessage, UBXReader, calc_checksum

from station_daemon.basics.utc import NS_PER_S, parse_time
from station_daemon.drivers.base import Driver, Options
from station_daemon.records.edges import Event, Fix, Mark

# Codes and lengths are those of u-blox's interface descriptions.
_SYNC = b"\xb5\x62"
_MARK, _LEAP, _SOLUTION, _ACK, _NAK = b"\x0d\x03", b"\x01\x26", b"\x01\x07", b"\x05\x01", b"\x05\x00"
_PAYLOAD_BYTES = {_MARK: (28,), _LEAP: (24,), _SOLUTION: (84, 92), _ACK: (2,), _NAK: (2,)}

_GPS_EPOCH_S, _WEEK_S = 315_964_800, 604_800
_GNSS_BASE, _UTC_BASE = 1, 2
_FIRMWARE_DEFAULT = 0
_REAL_FIXES = (2, 3, 4, 5)  # not 1, dead reckoning; 5 is timing mode
_RINGING_NS = 250_000  # longer than any half-cycle of a sferic: that of 3 kHz, the band's lower edge, is 167 us
_FINEST_SIGMA_NS = 6.0  # a mark is latched at 48 MHz, whatever the receiver claims

# Each message with the epochs between two of it. With NMEA off, this much fits 9600 baud.
_EPOCH_MS = 100
_RATES = {"TIM_TM2": (_MARK, 1), "NAV_PVT": (_SOLUTION, 3), "NAV_TIMELS": (_LEAP, 10)}
_NMEA_CLASS, _USUAL_NMEA = 0xF0, range(6)
_ANSWER_DUE_S, _RETRY_S = 1.5, 5.0  # u-blox promises an answer within a second
_MAX_HELD = 100  # ten seconds of marks; GPS-UTC is sent every second
_NEAR_LEAP_S = 3  # NAV-TIMELS comes once a second, so a mark this near a leap second may have either count


class UbloxDriver(Driver):
    baud = 9600
    named_by = "edge"

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self._configurator: _Configurator | None = None  # none for a file
        self._buffer = b""
        self._edge_count: int | None = None
        self._last_edge_ns = 0  # in the receiver's time base
        self._leap_s: int | None = None
        self._leap_event_in_s: int | None = None
        self._solution_ns: int | None = None
        self._held: deque[Any] = deque()  # marks in GPS time, until GPS-UTC is known

    def opened(self, host_s: float) -> None:
        self.flush()
        self._buffer, self._edge_count, self._leap_s, self._solution_ns = b"", None, None, None
        self._configurator = _Configurator(host_s)

    def to_device(self) -> bytes:
        return self._configurator.take() if self._configurator else b""

    def feed(self, host_s: float, data: bytes) -> list[Event]:
        events: list[Event] = []
        for frame in self.frames(data):
            self.counts["frames"] += 1
            kind, message = frame[2:4], UBXReader.parse(frame, validate=VALNONE)
            if kind == _MARK:
                self._hold(message)
            elif kind == _LEAP:
                self._learn_leap(message)
            elif kind == _SOLUTION:
                events.append(self._fix(host_s, message))
            elif self._configurator:
                self._configurator.answered(host_s, bytes([message.clsID, message.msgID]), accepted=kind == _ACK)
            events += self._marks()
        return events + self.poll(host_s)

    def poll(self, host_s: float) -> list[Event]:
        if self._configurator:
            self._configurator.poll(host_s)
            self.fault = self._configurator.fault
            if not self._configurator.done:
                self._edge_count = None  # the receiver may have restarted
        return []

    def flush(self) -> list[Event]:
        self._keep_held(0)
        return []

    def frames(self, data: bytes) -> Iterator[bytes]:
        """Frames of the kinds used here. Other lengths are not believed, so a damaged one hides no good frame."""
        buffer, at = self._buffer + data, 0
        while (start := buffer.find(_SYNC, at)) >= 0 and len(buffer) >= start + 6:
            length = int.from_bytes(buffer[start + 4 : start + 6], "little")
            end, at = start + length + 8, start + 1
            if length not in _PAYLOAD_BYTES.get(buffer[start + 2 : start + 4], ()):
                continue
            if end > len(buffer):
                break
            if calc_checksum(buffer[start + 2 : end - 2]) == buffer[end - 2 : end]:
                at = end
                yield buffer[start:end]
            else:
                self.counts["damaged_frames"] += 1
        self._buffer = buffer[start:] if start >= 0 else buffer[max(at, len(buffer) - 1) :]

    def _hold(self, mark: Any) -> None:
        last, self._edge_count = self._edge_count, mark.count
        unseen = 0 if last is None else (mark.count - last) % (1 << 16) - mark.newRisingEdge
        if 0 < unseen < 1 << 15:
            self.dropped["lost_before_host"] += unseen
        if not mark.newRisingEdge or last == mark.count:
            return
        is_onset = self._is_onset(mark, is_alone=mark.count == 1 if last is None else unseen == 0)
        if not (mark.time and (mark.timeBase == _GNSS_BASE or (mark.timeBase == _UTC_BASE and mark.utc))):
            self.dropped["no_fix"] += 1
        elif is_onset:
            self._held.append(mark)
            self._keep_held(_MAX_HELD)
        else:
            self.dropped["ringing"] += 1

    def _is_onset(self, mark: Any, is_alone: bool) -> bool:
        """A frame holds the last edge of its epoch, which for a comparator that rings is not the sferic's first.

        The edge is an onset if none came just before it, or if its pulse is so long that a one-shot must have made it.
        """
        rising_ns = _since_gps_epoch_ns(mark.wnR, mark.towMsR, mark.towSubMsR)
        falling_ns = _since_gps_epoch_ns(mark.wnF, mark.towMsF, mark.towSubMsF)
        quiet_ns, self._last_edge_ns = rising_ns - self._last_edge_ns, rising_ns
        if mark.newFallingEdge and falling_ns - rising_ns >= _RINGING_NS:
            return True
        return is_alone and not 0 <= quiet_ns < 2 * _RINGING_NS

    def _keep_held(self, most: int) -> None:
        while len(self._held) > most:
            self._held.popleft()
            self.dropped["second_unknown"] += 1

    def _marks(self) -> Iterator[Mark]:
        while self._held and (self._held[0].timeBase == _UTC_BASE or self._leap_s is not None):
            mark = self._held.popleft()
            leap_s = 0 if mark.timeBase == _UTC_BASE else self._leap_s or 0
            time_ns = (_GPS_EPOCH_S - leap_s) * NS_PER_S + _since_gps_epoch_ns(mark.wnR, mark.towMsR, mark.towSubMsR)
            if self._leap_event_in_s is not None and abs(self._leap_event_in_s) <= _NEAR_LEAP_S:
                self.dropped["second_changed"] += 1
            elif self._is_on_another_grid(time_ns):
                self.dropped["device_fault"] += 1
                self.details["time grid"] = "marks disagree with the receiver's UTC: set its time pulse to GPS or UTC"
            else:
                self.details.pop("time grid", None)
                yield Mark(time_ns, max(_FINEST_SIGMA_NS, float(mark.accEst)))

    def _is_on_another_grid(self, time_ns: int) -> bool:
        """A frame does not say whose weeks it counts. The other systems' are years from those of GPS."""
        return self._solution_ns is not None and abs(time_ns - self._solution_ns) > _WEEK_S * NS_PER_S

    def _learn_leap(self, message: Any) -> None:
        heard = message.validCurrLs and message.srcOfCurrLs != _FIRMWARE_DEFAULT
        self._leap_s = message.currLs if heard else None
        self._leap_event_in_s = message.timeToLsEvent if message.lsChange and message.validTimeToLsEvent else None
        self.details["GPS-UTC"] = f"{message.currLs} s" if heard else "not yet heard, which can take 13 minutes"

    def _fix(self, host_s: float, pvt: Any) -> Fix:
        if self._configurator:
            self._configurator.solution_seen(host_s)
        no_fix = Fix(host_s, satellites=pvt.numSV)
        if not (pvt.gnssFixOk and pvt.fixType in _REAL_FIXES and pvt.validDate and pvt.validTime):
            return no_fix
        try:
            second_ns = parse_time(f"{pvt.year}-{pvt.month:02}-{pvt.day:02}T{pvt.hour}:{pvt.min:02}:{pvt.second:02}")
        except ValueError:
            return no_fix
        self._solution_ns = second_ns + pvt.nano
        usable = self._leap_s is not None and "time grid" not in self.details
        return Fix(host_s, self._solution_ns if usable else None, (pvt.lat, pvt.lon), pvt.numSV)


def _since_gps_epoch_ns(week: int, ms_of_week: int, ns_of_ms: int) -> int:
    return week * _WEEK_S * NS_PER_S + ms_of_week * 10**6 + ns_of_ms


def _new_style() -> list[bytes]:
    """For an F9 or M10. Only RAM is changed."""
    keys: list[tuple[str, int]] = [("CFG_RATE_MEAS", _EPOCH_MS), ("CFG_TP_TIMEGRID_TP1", 1)]
    usb: list[tuple[str, int]] = []  # apart, because a receiver without USB refuses these keys
    for port, settings in (("UART1", keys), ("USB", usb)):
        settings += [(f"CFG_MSGOUT_UBX_{name}_{port}", rate) for name, (_, rate) in _RATES.items()]
        settings.append((f"CFG_{port}OUTPROT_NMEA", 0))
    return [UBXMessage.config_set(SET_LAYER_RAM, TXN_NONE, settings).serialize() for settings in (keys, usb)]


def _old_style() -> list[bytes]:
    """For an M8. The short CFG-MSG applies to the port that it comes by."""
    rates = [bytes([_NMEA_CLASS, sentence, 0]) for sentence in _USUAL_NMEA]
    rates += [kind + bytes([rate]) for kind, rate in _RATES.values()]
    messages = [UBXMessage("CFG", "CFG-MSG", SET, payload=payload) for payload in rates]
    messages.append(UBXMessage("CFG", "CFG-RATE", SET, measRate=_EPOCH_MS, navRate=1, timeRef=1))
    return [message.serialize() for message in messages]


class _Configurator:
    """Sends one setting at a time and checks its answer: first in the new style, then in the old.

    It starts over when both fail, and when solutions stop, since a receiver that restarts forgets its settings.
    """

    def __init__(self, host_s: float) -> None:
        self.fault: str | None = None
        self.done, self._new_style = False, True
        self._queue: deque[bytes] = deque()  # the first awaits its answer
        self._unsent, self._due_s = b"", host_s
        self._start(host_s, new_style=True)

    def take(self) -> bytes:
        unsent, self._unsent = self._unsent, b""
        return unsent

    def answered(self, host_s: float, kind: bytes, accepted: bool) -> None:
        if not self._queue or kind != self._queue[0][2:4]:
            return
        optional = self._new_style and len(self._queue) == 1
        if not accepted and not optional:
            self._fail(host_s, "the receiver refused its settings: it needs time marks, as an M8, F9 or M10 has")
            return
        self._queue.popleft()
        self._send(host_s)
        if not self._queue:
            self.done, self.fault, self._due_s = True, None, host_s + _RETRY_S

    def solution_seen(self, host_s: float) -> None:
        if self.done:
            self._due_s = host_s + _RETRY_S

    def poll(self, host_s: float) -> None:
        if host_s < self._due_s:
            return
        if self._queue:
            self._fail(host_s, "the receiver does not answer: check sensor.baud, and the wire from the host to it")
        else:
            self._start(host_s, new_style=True)

    def _start(self, host_s: float, new_style: bool) -> None:
        self.done, self._new_style = False, new_style
        self._queue = deque(_new_style() if new_style else _old_style())
        self._send(host_s)

    def _send(self, host_s: float) -> None:
        self._unsent = self._queue[0] if self._queue else b""
        self._due_s = host_s + _ANSWER_DUE_S

    def _fail(self, host_s: float, fault: str) -> None:
        if self._new_style:
            self._start(host_s, new_style=False)
        else:
            self._queue.clear()
            self.fault, self._due_s = fault, host_s + _RETRY_S
