"""Times a waveform where the half-cycle that tripped the comparator rises through half its height.

That point does not move with amplitude, comes before any sky wave, and is where a bare comparator fires on a stroke
of twice its threshold. So stations with and without waveforms can share a network with no offset between them.
"""

from math import hypot, sqrt

import numpy as np
from numpy.typing import NDArray

from station_daemon.clock.outlet import Shape
from station_daemon.edges import Edge, Waveform

_Samples = NDArray[np.float64]

_FULL_SCALE = 128
_ROUNDING = 12**-0.5  # the noise of whole steps
_QUIET_SAMPLES = 8  # the fewest before the stroke that give a baseline
_LEAST_SIGNAL_TO_NOISE = 3.0
_LONGEST_OFFSET_NS = 200_000
_BARE = Shape()


def shape_of(edge: Edge) -> Shape:
    if edge.waveform:
        return pick(edge.waveform)
    return _BARE if edge.amplitude is None else Shape(amplitude=edge.amplitude, clipped=edge.clipped)


def pick(waveform: Waveform) -> Shape:
    """With no clear half-cycle at the trigger, the edge stands as it is and the pick has no sigma."""
    length, at = len(waveform.samples) // waveform.channels, waveform.before
    if length - at < 4:
        return _BARE
    raw = np.frombuffer(waveform.samples, np.uint8, length * waveform.channels).reshape(length, -1).T
    signals, noise = _without_baseline(raw.astype(np.float64), at)
    early = signals[:, at : at + 3].sum(axis=1).tolist()
    channel = max(range(len(early)), key=lambda k: abs(early[k]))
    polarity = 1 if early[channel] >= 0 else -1
    rising = signals[channel] * polarity
    top, end = _half_cycle(rising, at)
    rails = int(np.count_nonzero((raw[channel, at:end] == 0) | (raw[channel, at:end] == 255)))
    height = float(rising[top]) if rails else _summit(rising, top)
    others = [float(signals[k, top]) for k in range(len(early)) if k != channel]
    plain = Shape(amplitude=polarity * hypot(height, *others) / _FULL_SCALE, clipped=rails > 0)
    if height < _LEAST_SIGNAL_TO_NOISE * noise or end == length:
        return plain
    position, sigma = _half_height(rising, top, end, height, noise)
    if rails:  # the true height is unknown, and its half is later than this
        sigma = hypot(sigma, (top - position) / 2, rails / 10)
    offset_ns = round((position - at) * waveform.period_ns)
    if abs(offset_ns) > _LONGEST_OFFSET_NS:
        return plain
    return plain._replace(offset_ns=offset_ns, sigma_ns=sigma * waveform.period_ns)


def _without_baseline(raw: _Samples, at: int) -> tuple[_Samples, float]:
    """Each channel about its resting level, and the noise in steps."""
    quiet = raw[:, : at // 2]
    if quiet.shape[1] < _QUIET_SAMPLES:
        roughness = np.diff(raw[:, raw.shape[1] // 2 :], 2)
        return raw - _FULL_SCALE, max(_ROUNDING, sqrt(np.vdot(roughness, roughness) / max(1, roughness.size) / 6))
    signals = raw - quiet.sum(axis=1, keepdims=True) / quiet.shape[1]
    quiet = signals[:, : at // 2]
    return signals, max(_ROUNDING, sqrt(np.vdot(quiet, quiet) / quiet.size))


def _half_cycle(rising: _Samples, at: int) -> tuple[int, int]:
    """Its highest sample, and the first after that to be under half of it (or the length, if none is)."""
    after = rising[at:]
    fallen = after < np.maximum.accumulate(after) / 2
    fallen[0] = False
    end = at + (int(fallen.argmax()) or len(after))
    top = at + int(rising[at:end].argmax())
    while top > 0 and rising[top - 1] > rising[top]:  # a comparator can fire after the peak
        top -= 1
    return top, end


def _summit(rising: _Samples, top: int) -> float:
    """The height between samples, by a parabola through three."""
    if not 0 < top < len(rising) - 1:
        return float(rising[top])
    left, middle, right = rising[top - 1 : top + 2].tolist()
    bend = 2 * middle - left - right
    return float(middle + (right - left) ** 2 / (8 * bend) if bend > 0 and middle >= right else middle)


def _half_height(rising: _Samples, top: int, end: int, height: float, noise: float) -> tuple[float, float]:
    """Where the leading side passes half the height, and the sigma of that, in samples."""
    under = np.flatnonzero(rising[:top] < height / 2)
    if not under.size:
        return _before_first_sample(rising, top, end, height, noise)
    last = int(under[-1])
    low, high = rising[last : last + 2].tolist()
    position = last + min(1.0, (height / 2 - low) / max(high - low, _ROUNDING))
    slope = 0.75 * height / max(top - position, 1.0)  # of the whole side: that of two samples is mostly noise
    return position, hypot(noise / slope, 0.05)


def _before_first_sample(rising: _Samples, top: int, end: int, height: float, noise: float) -> tuple[float, float]:
    """A record that starts at the trigger misses a weak stroke's half height. Mirror the trailing side."""
    trailing = np.minimum.accumulate(rising[top : end + 1])[::-1]
    level_with_first, halfway = np.interp([rising[0], height / 2], trailing, np.arange(end - top, -1, -1)).tolist()
    steepness = min(1.0, max(0.6, top / level_with_first)) if level_with_first > 0 else 0.8
    position = top - halfway * steepness
    return position, hypot(noise * halfway / (0.75 * height), 0.3 * position, 0.2)
