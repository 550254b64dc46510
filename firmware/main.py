"""A Raspberry Pi Pico (RP2040) as a Sferic counter board. Copy this file to a Pico that runs MicroPython.

Two state machines run one program, started on the same clock edge, so they hold the same 100 MHz count. One latches
it on the GPS pulse and the other on the VLF comparator. The processor only puts the counts in order and prints them.
"""

# The assembler supplies the names of the PIO instructions.
# ruff: noqa: F821
# mypy: disable-error-code="name-defined, untyped-decorator, attr-defined"

import os
import sys
import time

import machine
import micropython
import rp2

PPS_PIN = 2
TRIGGER_PIN = 3
SERVICE_PIN = 15  # grounded at power-up, it leaves the board at MicroPython's prompt

TRIGGERS_PER_S = 500
PULSES_PER_S = 20
BURST = 100  # edges that may come at full speed before those limits apply

SYSTEM_HZ = 200_000_000
COUNT_HZ = SYSTEM_HZ // 2
IDENTITY = f"VLFID,1,{COUNT_HZ},32,pico"
IDENTITY_EVERY_MS = 1000
WATCHDOG_MS = 5000

VREG = 0x40064000
VREG_VSEL = 0xF0
VREG_1150_MV = 0xC0
PIO0_CTRL = 0x50200000
PIO0_FDEBUG = 0x50200008  # bit n: machine n dropped a word; writing 1 clears it


@rp2.asm_pio(fifo_join=rp2.PIO.JOIN_RX)
def latch_rising_edges() -> None:
    # X counts down. On every path, every second instruction decrements it, and nothing waits.
    # When X is zero jmp(x_dec) falls through, so its target is always where it would fall anyway.
    mov(x, invert(null))
    jmp("high")  # an input that is high at the start is not an edge

    label("rise")
    jmp(x_dec, "latch")
    label("latch")
    mov(isr, invert(x))
    jmp(x_dec, "send")
    label("send")
    push(noblock)
    jmp(x_dec, "ones")
    label("ones")
    mov(osr, invert(null))
    jmp(x_dec, "load")
    label("load")
    out(y, 16)  # be deaf for 2**16 ticks, 655 us, while the sferic rings

    label("deaf")
    jmp(x_dec, "still_deaf")
    label("still_deaf")
    jmp(y_dec, "deaf")

    label("high")
    jmp(x_dec, "still_high")
    label("still_high")
    jmp(pin, "high")
    jmp(x_dec, "low")

    wrap_target()
    label("low")
    jmp(pin, "rise")
    jmp(x_dec, "low")
    wrap()


def frame(body: str) -> bytes:
    checksum = 0
    for byte in body.encode():
        checksum ^= byte
    return f"${body}*{checksum:02X}\r\n".encode()


class Input:
    """One pin's state machine, its oldest unsent count, and its allowance of lines."""

    def __init__(self, index: int, gpio: int, tag: str, per_s: int) -> None:
        gpio_in = machine.Pin(gpio, machine.Pin.IN, machine.Pin.PULL_DOWN)
        self.state_machine = rp2.StateMachine(index, latch_rising_edges, jmp_pin=gpio_in)
        self.bit = 1 << index
        self.tag = tag
        self.count = -1  # none waiting
        self.per_s = per_s
        self.allowance = BURST * 1000  # thousandths of a line

    def fetch(self) -> None:
        if self.count < 0 and self.state_machine.rx_fifo():
            self.count = self.state_machine.get()

    def earn(self, elapsed_ms: int) -> None:
        self.allowance = min(self.allowance + elapsed_ms * self.per_s, BURST * 1000)

    def spend(self) -> bool:
        if self.allowance < 1000:
            return False
        self.allowance -= 1000
        return True

    def overflowed(self) -> bool:
        if not machine.mem32[PIO0_FDEBUG] & self.bit:
            return False
        machine.mem32[PIO0_FDEBUG] = self.bit
        return True


class Counter:
    """Numbers every edge, and prints those within the limits. A gap in the numbers shows a loss."""

    def __init__(self) -> None:
        self.pps = Input(0, PPS_PIN, "VLFPP", PULSES_PER_S)
        self.trigger = Input(1, TRIGGER_PIN, "VLFTR", TRIGGERS_PER_S)
        self.seq = 0
        self.polled_ms = self.identified_ms = time.ticks_ms()
        self.send(IDENTITY)
        machine.mem32[PIO0_CTRL] = self.pps.bit | self.trigger.bit  # one write starts both in the same cycle

    def send(self, body: str) -> None:
        sys.stdout.buffer.write(frame(body))

    def poll(self) -> None:
        now_ms = time.ticks_ms()
        if elapsed_ms := time.ticks_diff(now_ms, self.polled_ms):
            self.polled_ms = now_ms
            self.pps.earn(elapsed_ms)
            self.trigger.earn(elapsed_ms)
            if time.ticks_diff(now_ms, self.identified_ms) >= IDENTITY_EVERY_MS:
                self.identified_ms = now_ms
                self.send(IDENTITY)
        source = self.earliest()
        if source is not None:
            if source.spend():
                self.send(f"{source.tag},{self.seq:04X},{source.count:08X}")
            source.count = -1
            self.seq = (self.seq + (2 if source.overflowed() else 1)) & 0xFFFF

    def earliest(self) -> "Input | None":
        pps, trigger = self.pps, self.trigger
        # Whichever input has an edge, the other is read after it, so no earlier edge can still be on its way.
        pps.fetch()
        trigger.fetch()
        if trigger.count < 0:
            return pps if pps.count >= 0 else None
        pps.fetch()
        if pps.count < 0:
            return trigger
        return trigger if (trigger.count - pps.count) & 0x80000000 else pps


def raise_clock() -> None:
    """The RP2040 needs 1.15 V on its core for 200 MHz."""
    if "RP2040" not in os.uname().machine:
        raise OSError("this firmware is for the RP2040; another chip has other registers")
    machine.mem32[VREG] = machine.mem32[VREG] & ~VREG_VSEL | VREG_1150_MV
    time.sleep_ms(10)
    machine.freq(SYSTEM_HZ)


def main() -> None:
    service = machine.Pin(SERVICE_PIN, machine.Pin.IN, machine.Pin.PULL_UP)
    time.sleep_ms(10)
    if not service.value():
        return
    raise_clock()
    micropython.kbd_intr(-1)  # or a program that probes the port could stop the board with a stray Ctrl-C
    watchdog = machine.WDT(timeout=WATCHDOG_MS)
    counter = Counter()
    while True:
        counter.poll()
        watchdog.feed()


if __name__ == "__main__":
    main()
