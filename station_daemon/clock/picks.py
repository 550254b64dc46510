"""Measures the first arrival in a waveform: its time, signed peak, rise and width.

A comparator fires microseconds later on a weak stroke than on a strong one (time walk), and each microsecond is 300 m.
So the pick is a constant-fraction one, made afterwards from the samples.

The time is where its front passes half its height. That point does not move with amplitude, and is where a bare
comparator fires on a stroke of twice its threshold. So stations with and without waveforms can share a network.
"""

from bisect import bisect_left
from math import hypot, sqrt
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from station_daemon.clock.outlet import Shape
from station_daemon.records.edges import Edge, Waveform

_Samples = list[float]  # of one channel: for a few samples at a time, lists are quicker than arrays

_FULL_SCALE = 128
_ROUNDING = 12**-0.5  # the noise of whole steps
_QUIET_SAMPLES = 8  # the fewest before the stroke that give a baseline
_CALM_POWER = 5.0  # over that of the calmest quarter; noise alone seldom differs so much
_LEAST_SIGNAL_TO_NOISE = 3.0
_LONGEST_OFFSET_NS = 200_000
_LONGEST_DURATION_NS = 1e6  # of a rise or a width
_RISING_SHARE = 0.45  # of a half-cycle's width at half height: it rises a little faster than it falls
_FRONT_LEVELS = (0.3, 0.4, 0.5, 0.6, 0.7)  # shares of the peak: the straight part of a front
_APEX_SHARE = 0.75  # of the height at which a peak's flanks would meet: a parabola has 0.5, a cusp 1
_MOST_RESTORED = 2.0  # full scales above the rail; further up, the flanks say little
_END_LEVEL = 0.2  # of the peak: low enough to take in a return stroke's shoulder, and still above the noise

# An earlier arrival must be beyond doubt, since a false one spoils a good pick.
_EARLIER_SIGNAL_TO_NOISE = 4.0
_EARLIER_SHARE = 0.12  # of the half-cycle that tripped; a leader's steps are weaker than this
_SMOOTHING_NS = 10_000  # about a ground wave's width at half height

_BARE = Shape()


class _Front(NamedTuple):
    """In samples."""

    position: float
    sigma: float
    rise: float


def shape_of(edge: Edge) -> Shape:
    if edge.waveform:
        return pick(edge.waveform)
    return _BARE if edge.amplitude is None else Shape(amplitude=edge.amplitude, clipped=edge.clipped)


def pick(waveform: Waveform) -> Shape:
    """With no clear half-cycle at the trigger, the edge stands as it is and the pick has no sigma."""
    length, at, period_ns = len(waveform.samples) // waveform.channels, waveform.before, waveform.period_ns
    if length - at < 4:
        return _BARE
    raw = np.frombuffer(waveform.samples, np.uint8, length * waveform.channels).reshape(length, -1).T
    signals, noise = _without_baseline(raw.astype(np.float64), at)
    early = [sum(samples) for samples in signals[:, at : at + 3].tolist()]
    channel = max(range(len(early)), key=lambda k: abs(early[k]))
    polarity = 1 if early[channel] >= 0 else -1
    rising = (signals[channel] * polarity).tolist()
    top, end = _half_cycle(rising, at)
    if earlier := _earlier_arrival(signals[channel, :top] * -polarity, rising[top], noise, period_ns):
        polarity, rising = -polarity, [-level for level in rising]
        top, end = _half_cycle(rising, earlier)

    clipped = bool(raw[channel, top] == (255 if polarity > 0 else 0))
    height = _declipped_height(rising, top, end) if clipped else _peak_height(rising, top, end)
    others = (signals[k, top] * height / max(rising[top], 1) for k in range(len(early)) if k != channel)
    amplitude = polarity * hypot(height, *others) / _FULL_SCALE
    if height >= _LEAST_SIGNAL_TO_NOISE * noise and end < length:
        front = _clipped_front(rising, top, end, height) if clipped else _whole_front(rising, top, height, noise)
        position, sigma, rise = front or _missed_front(rising, end, height, noise)
        if abs(offset_ns := round((position - at) * period_ns)) <= _LONGEST_OFFSET_NS:
            width = _falling_crossing(rising, top, _END_LEVEL * height) - position
            rise_ns, width_ns = (min(max(span, 0) * period_ns, _LONGEST_DURATION_NS) for span in (rise, width))
            return Shape(offset_ns, sigma * period_ns, amplitude, clipped, rise_ns, width_ns)
    return Shape(amplitude=amplitude, clipped=clipped)


def _without_baseline(raw: NDArray[np.float64], at: int) -> tuple[NDArray[np.float64], float]:
    """Each channel about its resting level, and the noise in steps.

    An earlier arrival may lie anywhere before the trigger, so both come from the calmer quarters of that stretch.
    """
    if at // 2 < _QUIET_SAMPLES:
        roughness = np.diff(raw[:, raw.shape[1] // 2 :], 2)
        return raw - _FULL_SCALE, max(_ROUNDING, sqrt(np.vdot(roughness, roughness) / max(1, roughness.size) / 6))
    size = at // 4
    quarters = raw[:, : 3 * size].reshape(len(raw), 3, size)  # the fourth holds the foot of the front
    baseline = np.array([[sorted(sums)[1] / size] for sums in quarters.sum(axis=2).tolist()])
    powers = np.square(quarters - baseline[:, None]).sum(axis=(0, 2)).tolist()
    calm = [power for power in powers if power <= _CALM_POWER * max(min(powers), size * _ROUNDING**2)]
    return raw - baseline, max(_ROUNDING, sqrt(sum(calm) / (len(calm) * size * len(raw))))


def _half_cycle(rising: _Samples, start: int) -> tuple[int, int]:
    """Its highest sample, and the first after that to be under half of it (or the length, if none is)."""
    top, end = start, start + 1
    while end < len(rising) and rising[end] >= rising[top] / 2:
        if rising[end] > rising[top]:
            top = end
        end += 1
    while top > 0 and rising[top - 1] >= rising[top]:  # a comparator can fire after the peak
        top -= 1
    return top, end


def _earlier_arrival(before: NDArray[np.float64], tripping: float, noise: float, period_ns: float) -> int | None:
    """A sample near the peak of an arrival of the other sign that was too weak to trip the comparator.

    From a few hundred kilometres on, the inverted sky wave is stronger than the ground wave that precedes it.
    """
    span = max(1, round(_SMOOTHING_NS / period_ns))
    least = max(_EARLIER_SIGNAL_TO_NOISE * noise, _EARLIER_SHARE * tripping)
    if len(before) < 2 * (_QUIET_SAMPLES + span) or before.max() < least:
        return None
    means = np.convolve(before, np.full(span, 1 / span), "valid")
    best = int(means.argmax())
    if best < span or means[best] < least:
        return None
    return best + int(before[best : best + span].argmax())


def _peak_height(rising: _Samples, top: int, end: int) -> float:
    """The peak's height, by a least-squares parabola around it: the highest sample is partly noise."""
    reach = min(max(1, (end - top) // 3), top, len(rising) - 1 - top)
    if reach:
        count, mean_square = 2 * reach + 1, reach * (reach + 1) / 3
        near = list(enumerate(rising[top - reach : top + reach + 1], -reach))
        slope = sum(step * level for step, level in near) / (count * mean_square)
        bend = sum((step * step - mean_square) * level for step, level in near)
        bend /= count * mean_square * (count * count - 4) / 15
        if abs(slope) < -2 * bend * reach:
            return sum(level for _, level in near) / count - bend * mean_square - slope**2 / (4 * bend)
    return rising[top]


def _declipped_height(rising: _Samples, first: int, end: int) -> float:
    """The height of a peak that the converter cut off, by the slopes on either side of the cut."""
    rail = rising[first]
    last = max(k for k in range(first, end) if rising[k] == rail)
    if first < 2 or last + 2 >= len(rising):
        return rail
    up = max(rail - rising[first - 1], rising[first - 1] - rising[first - 2], _ROUNDING)
    down = max(rail - rising[last + 1], rising[last + 1] - rising[last + 2], _ROUNDING)
    apex = (last - first + 1) * up * down / (up + down)
    return rail + min(_APEX_SHARE * apex, _MOST_RESTORED * _FULL_SCALE)


def _whole_front(rising: _Samples, top: int, height: float, noise: float) -> _Front | None:
    """A line through the times at which the front passes each level. None if the record begins above half height."""
    foot = top
    while foot > 0 and rising[foot] >= _FRONT_LEVELS[0] * height:
        foot -= 1
    front = sorted(rising[foot : top + 1])  # noise can make a front pass a level several times
    if not front[0] < height / 2 < front[-1]:
        return None
    times = [foot + _crossing(front, share * height) for share in _FRONT_LEVELS]
    if front[0] < _FRONT_LEVELS[0] * height:
        position, rise = sum(times) / len(times), (times[-1] - times[0]) / (_FRONT_LEVELS[-1] - _FRONT_LEVELS[0])
    else:  # the record holds only the upper half
        position = times[len(times) // 2]
        rise = (times[-1] - position) / (_FRONT_LEVELS[-1] - 0.5)
    return _Front(position, hypot(max(rise, top - position, 1.0) * noise / height, 0.03), rise)


def _crossing(front: _Samples, level: float) -> float:
    above = bisect_left(front, level)
    if above in (0, len(front)):
        return min(above, len(front) - 1)
    return above - (front[above] - level) / (front[above] - front[above - 1])


def _clipped_front(rising: _Samples, top: int, end: int, height: float) -> _Front | None:
    """The part under the rail, carried on in a straight line to half the restored height."""
    rail = rising[top]
    seen = _whole_front(rising, top, rail, 0.0)
    if seen is None:
        return None
    rise = seen.rise * height / rail
    shift = (rise - seen.rise) / 2
    restored = rail < height < rail + _MOST_RESTORED * _FULL_SCALE
    sigma = hypot(shift / 3, 0.05 * rise, 0.03 if restored else (end - top) / 10)
    return _Front(seen.position + shift, sigma, rise)


def _missed_front(rising: _Samples, end: int, height: float, noise: float) -> _Front:
    """A record that starts at the trigger misses a weak stroke's half height.

    Take the top half as a parabola. The first sample's level then says what share of its width had gone by.
    """
    trailing_half = _falling_crossing(rising, end - 1, height / 2)
    short_of_peak = hypot(1 - rising[0] / height, noise / height)  # noise must not pass for the very peak
    gone = _RISING_SHARE * (1 - sqrt(2 * min(0.5, short_of_peak)))
    position = -trailing_half * gone / (1 - gone)
    sigma = hypot(trailing_half * noise / height / sqrt(2 * short_of_peak), 0.25 * position, 0.1)
    return _Front(position, sigma, _RISING_SHARE * (trailing_half - position))


def _falling_crossing(rising: _Samples, start: int, level: float) -> float:
    """Where the wave next falls under a level, or the record's end."""
    for under in range(start + 1, len(rising)):
        high, low = rising[under - 1], rising[under]
        if low < level:
            return under - min(1.0, (level - low) / max(high - low, _ROUNDING))
    return len(rising) - 1
