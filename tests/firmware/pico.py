"""Just enough of a Pico to run the firmware as it ships: an assembler, the PIO emulator, and MicroPython's modules."""

import builtins
from collections import deque
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import FunctionType, SimpleNamespace

import adafruit_pioasm
from pioemu import State, emulate

FIRMWARE = Path(__file__).parents[2] / "firmware" / "main.py"
WORD = 1 << 32
CYCLE_NS = 5
FIFO_DEPTH = 8
DEAF_CYCLES = 2 * (2**16 + 6)  # from one edge to the first that can follow it
CTRL, FDEBUG, VREG = 0x50200000, 0x50200008, 0x40064000


def assemble(function):
    """MicroPython's assembler calls, as the text that a pioasm reads."""
    lines = []
    names = {name: name for name in ("x", "y", "null", "isr", "osr", "pin", "noblock")}
    names |= {"x_dec": "x--", "y_dec": "y--", "invert": lambda source: f"~{source}"}
    names |= {"label": lambda name: lines.append(f"{name}:")}

    def emit(*words):
        lines.append(" ".join(map(str, words)))

    names |= {name: partial(emit, name) for name in ("jmp", "mov", "push", "out")}
    names |= {name: partial(emit, f".{name}") for name in ("wrap_target", "wrap")}
    FunctionType(function.__code__, names)()
    return adafruit_pioasm.Program("\n".join(lines))


def steps(program, state, is_high):
    """The emulator's state after each instruction. `is_high` gives the pin's level in a cycle."""

    def pins(cycle: int):
        return int(is_high(cycle))

    run = emulate(
        list(program.assembled),
        stop_when=lambda *_: False,
        initial_state=state,
        input_source=pins,
        shift_osr_right=False,
        wrap_target=program.pio_kwargs["wrap_target"],
        wrap_top=program.pio_kwargs["wrap"],
    )
    return (after for _, after in run)


def waiting_at(program, cycle):
    """A machine started in cycle 0, waiting for an edge just before `cycle`. Skips time at one count in two cycles."""
    state = next(state for state in steps(program, State(), lambda _: False) if state.clock == 10)
    ticks = (cycle - state.clock) // 2 - 2
    return replace(state, clock=state.clock + 2 * ticks, x_register=(state.x_register - ticks) % WORD)


def latched(program, cycle):
    """The word that the program pushes for an edge first seen in `cycle`."""
    run = steps(program, waiting_at(program, cycle), lambda now: now >= cycle)
    return next(state.receive_fifo[0] for state in run if state.receive_fifo)


class Pico:
    """Time passes only in calls to the hardware, each of which takes `call_ns`."""

    def __init__(self, pulses_ns=(), triggers_ns=(), call_ns=20_000, chip="RP2040", service_jumper=False):
        self.now_ns, self.call_ns, self.stop_ns = 0, call_ns, 0
        self.edges_ns = {2: deque(pulses_ns), 3: deque(triggers_ns)}  # by GPIO, from the machines' start
        self.machines, self.started_ns = {}, {}
        self.registers = {CTRL: 0, FDEBUG: 0, VREG: 0x10B1}
        self.clock_changes = []
        self.lines = []  # (ns, bytes)
        self.chip, self.service_jumper = chip, service_jumper
        modules = self._modules()
        importer = {**vars(builtins), "__import__": lambda name, *_: modules[name]}
        self.firmware = {"__name__": "firmware", "__builtins__": importer}
        exec(compile(FIRMWARE.read_text(), FIRMWARE, "exec"), self.firmware)
        self.program = self.firmware["latch_rising_edges"]

    def run(self, seconds):
        self.stop_ns = round(seconds * 1e9)
        try:
            self.firmware["main"]()
        except TimeoutError:
            return self.lines
        return None

    def pass_time(self, duration_ns):
        self.now_ns += duration_ns
        for index, started_ns in self.started_ns.items():
            gpio, fifo = self.machines[index]
            edges_ns = self.edges_ns[gpio]
            while edges_ns and started_ns + edges_ns[0] <= self.now_ns:
                edge_ns = edges_ns.popleft()
                if len(fifo) < FIFO_DEPTH:
                    fifo.append(latched(self.program, int(-(-edge_ns // CYCLE_NS))))
                else:
                    self.registers[FDEBUG] |= 1 << index

    def write(self, data):
        self.lines.append((self.now_ns, data))
        self.pass_time(self.call_ns)

    def __getitem__(self, address):
        return self.registers[address]

    def __setitem__(self, address, value):
        self.registers[address] = self.registers[address] & ~value if address == FDEBUG else value
        if address == CTRL:
            self.started_ns |= {index: self.now_ns for index in self.machines if value >> index & 1}
        self.pass_time(self.call_ns)

    def _state_machine(self, index, program, *, jmp_pin):
        assert program is self.program
        fifo = deque()
        self.machines[index] = jmp_pin.gpio, fifo

        def level():
            words = len(fifo)
            self.pass_time(self.call_ns)
            return words

        return SimpleNamespace(rx_fifo=level, get=fifo.popleft)

    def _feed_watchdog(self):
        if self.now_ns > self.stop_ns:
            raise TimeoutError

    def _modules(self):
        def pin(gpio, *_):
            return SimpleNamespace(gpio=gpio, value=lambda: not self.service_jumper)

        def asm_pio(*, fifo_join):
            assert fifo_join == "rx"
            return assemble

        pin.IN = pin.PULL_UP = pin.PULL_DOWN = None
        period = 1 << 30  # of MicroPython's ticks, which here wrap two seconds after the start
        return {
            "os": SimpleNamespace(uname=lambda: SimpleNamespace(machine=f"Raspberry Pi Pico with {self.chip}")),
            "sys": SimpleNamespace(stdout=SimpleNamespace(buffer=self)),
            "micropython": SimpleNamespace(kbd_intr=lambda _: None),
            "rp2": SimpleNamespace(
                asm_pio=asm_pio, PIO=SimpleNamespace(JOIN_RX="rx"), StateMachine=self._state_machine
            ),
            "machine": SimpleNamespace(
                Pin=pin,
                mem32=self,
                freq=lambda hz: self.clock_changes.append((hz, self.registers[VREG])),
                WDT=lambda timeout: SimpleNamespace(feed=self._feed_watchdog),
            ),
            "time": SimpleNamespace(
                sleep_ms=lambda ms: self.pass_time(ms * 10**6),
                ticks_ms=lambda: (self.now_ns // 10**6 - 2000) % period,
                ticks_diff=lambda new, old: (new - old + period // 2) % period - period // 2,
            ),
        }
