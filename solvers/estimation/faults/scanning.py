"""A scanner that sweeps to and fro may put its odd lines a little to one side of its even lines."""

from dataclasses import replace

import numpy as np
from scipy import fft

from solvers.channel import Channel
from solvers.compute.crops import pick_crop
from solvers.compute.filling import fill_missing
from solvers.result import Notice

_SAMPLES, _FEWEST, _PARTS = 1 << 20, 32, 8
# The shifts that are tried, in pixels. Less than the smallest blurs less than a pixel does.
_SHIFTS, _SMALLEST = np.linspace(-8, 8, 321), 0.3
# The parts of the frame have to favour a shift over its opposite by so many standard errors, which
# chance does once in 5,000 times. A slanting or a chequered scene favours neither.
_SIGNIFICANT = 7.0


def find_line_shift(channel: Channel) -> float:
    """How far along X the odd lines lie from the even ones, or 0."""
    if min(channel.data.shape[1:]) < _FEWEST:
        return 0.0
    planes, rows, columns = pick_crop(channel.data, channel.weights, _SAMPLES, "most_detailed")
    box = planes, slice(rows.start // 2 * 2, rows.stop), columns
    crop = fill_missing(channel.data[box], channel.mask[box])
    lines = fft.rfft(np.diff(crop, axis=2) * np.hanning(crop.shape[2] - 1).astype(crop.dtype))
    # Each line is compared with the two beside it, whose slants cancel.
    cross = np.sum(lines[:, 1:-1] * (lines[:, :-2] + lines[:, 2:]).conj(), axis=0)
    cross[1::2] = cross[1::2].conj()
    parts = np.array([part.sum(axis=0) for part in np.array_split(cross, _PARTS)])
    waves = np.exp(2j * np.pi * np.outer(fft.rfftfreq(crop.shape[2] - 1), _SHIFTS))
    matches = (parts @ waves).real
    best = int(np.argmax(matches.sum(axis=0)))
    leads = (matches[:, best] - matches[:, -1 - best]) / (np.abs(matches).max(axis=1) + 1e-30)
    is_clear = leads.mean() > _SIGNIFICANT * leads.std(ddof=1) / _PARTS**0.5
    return round(float(_SHIFTS[best]), 2) if is_clear and abs(_SHIFTS[best]) >= _SMALLEST else 0.0


def with_lines_aligned(channel: Channel, shift: float) -> Channel:
    """Both kinds of line move half the way, by their Fourier series, which keeps noise white."""
    if not shift:
        return channel
    width, data = channel.data.shape[2], np.empty_like(channel.data)
    for plane, own, seen in zip(data, channel.data, channel.mask, strict=True):
        own = fill_missing(own, seen)
        lines = fft.rfft(np.hstack([own, own[:, ::-1]]))
        ramp = np.exp(1j * np.pi * shift * fft.rfftfreq(2 * width))
        lines[1::2] *= ramp
        lines[::2] *= ramp.conj()
        plane[...] = fft.irfft(lines)[:, :width] * seen
    return replace(channel, data=data)


def line_shift_notice(shift: float) -> Notice:
    message = (
        f"The odd lines lie {abs(shift):.2g} pixels from the even lines, as after a bidirectional "
        "scan whose phase is off, and were aligned. To keep them, set `screen` to false."
    )
    return Notice("lines_shifted", message)
