"""A picture of a job at a glance: its data on the left and its result on the right."""

import io
import math
from collections.abc import Callable, Mapping

import numpy as np
from PIL import Image, ImageDraw

from app.outputs.binning import binned
from solvers.compute import allowance
from worker.dataset import Array, Dataset, spatial_axes
from worker.lazy import slabs

_AXIS_NAMES = {"T": "Time", "C": "Channel", "Z": "Slice"}
_PLOT_SIZE = (512, 256)
_GAP = 8
_PER_ROW = 5
_MOST_COMPONENTS = 19
_PREVIEW_SIDE, _PANEL_SIDE, _LONGEST_CURVE = 768, 4096, 1 << 20
# The bytes that each point of a plot takes to draw, and the most values that set a window.
_PLOT_BYTES, _WINDOW_SAMPLES = 150, 1 << 22
_PAPER, _INK = "white", "#1f4e79"

Window = tuple[float, float]
"""The values that are drawn as black and white, or at the bottom and the top of a plot."""


def render_preview(before: Dataset, after: Dataset, kind: str) -> bytes:
    """A PNG of both, where `kind` is that of the output `after`."""
    panels = _PAINTERS.get(kind, _paint_images)(before, after)
    rows = [panels[start : start + _PER_ROW] for start in range(0, len(panels), _PER_ROW)]
    height = max(panel.height for panel in panels)
    width = max(sum(panel.width + _GAP for panel in row) for row in rows) - _GAP
    sheet = Image.new("RGB", (width, (height + _GAP) * len(rows) - _GAP), _PAPER)
    for index, row in enumerate(rows):
        left = 0
        for panel in row:
            sheet.paste(panel, (left, index * (height + _GAP) + (height - panel.height) // 2))
            left += panel.width + _GAP
    return _encode(sheet)


def render_panel(
    before: Dataset, after: Dataset, kind: str, side: str, plane: int | None
) -> tuple[bytes, dict[str, str]]:
    """A PNG of one plane of one side, and headers that say which it is and among how many."""
    if kind == "coefficients":
        return _encode(_paint_coefficients(before, after)[side == "after"]), {
            "X-Planes": "1",
            "X-Plane": "0",
            "X-Plot": "true",
        }
    axes = after.meta.axes or ""
    is_colour = "C" in axes and after.split_alpha()[0].shape[axes.index("C")] == 3
    split = kind == "components" or not is_colour
    stack, letters = _planes(after, split_channels=split)
    extent = stack.shape[:-3]
    count = math.prod(extent)
    plane = min(count // 2 * (kind != "components") if plane is None else plane, count - 1)
    alike = before.array.shape == after.array.shape and kind != "components"
    views = [
        _visible_part(before, plane, split, _PANEL_SIDE)
        if alike
        else _visible_part(before, largest=_PANEL_SIDE),
        _visible_part(after, plane, split, _PANEL_SIDE),
    ]
    view = views[side == "after"]
    window = _window(*views) if alike else _window(view)
    places = zip(letters, np.unravel_index(plane, extent or (1,)), extent, strict=False)
    names = _AXIS_NAMES | ({"C": "Component"} if kind == "components" else {})
    label = ", ".join(
        f"{names.get(a, 'Plane')} {index + 1} of {n}" for a, index, n in places if n > 1
    )
    facts = {
        "X-Planes": str(count),
        "X-Plane": str(plane),
        "X-Plane-Label": label,
        "X-Plot": str(len(view) == 1).lower(),
    }
    return _encode(
        _plot(view, window) if len(view) == 1 else _picture(view, window, 1, _PANEL_SIDE)
    ), facts


def _encode(image: Image.Image) -> bytes:
    file = io.BytesIO()
    image.save(file, "PNG", compress_level=3)
    return file.getvalue()


def _paint_images(before: Dataset, after: Dataset) -> list[Image.Image]:
    views = [_visible_part(before), _visible_part(after)]
    # Arrays of one shape are taken to be in the same units, and one scale makes them comparable.
    shared = _window(*views) if before.array.shape == after.array.shape else None
    return [
        (_plot if len(view) == 1 else _picture)(view, shared or _window(view)) for view in views
    ]


def _paint_components(before: Dataset, after: Dataset) -> list[Image.Image]:
    """The cube, then each component on a scale of its own."""
    axes = after.meta.axes or ""
    resized = np.not_equal(before.array.shape, after.array.shape)
    axis = axes.index("C") if "C" in axes else int(resized.argmax())
    maps = np.moveaxis(after.array, axis, 0)[:_MOST_COMPONENTS]
    flat = after.described(axes=axes[:axis] + axes[axis + 1 :], alpha=False).meta
    views = [
        _visible_part(before),
        *(_visible_part(Dataset(maps[n], flat)) for n in range(len(maps))),
    ]
    return [(_plot if len(view) == 1 else _picture)(view, _window(view)) for view in views]


def _paint_coefficients(before: Dataset, after: Dataset) -> list[Image.Image]:
    """The first measurement as a curve, and its coefficients, or the size of all, as stems."""
    # Of very many measurements, the first ones stand for all.
    most = max(_WINDOW_SAMPLES // max(len(before.array), len(after.array)), 2)
    arrays = [
        part.array[:, :most] if part.array.ndim == 2 else part.array for part in (before, after)
    ]
    allowance.keep(sum(32 * array.size + _PLOT_BYTES * len(array) for array in arrays))
    data, x = (np.asarray(array).reshape(len(array), -1) for array in arrays)
    first = data[0] if len(data) == 1 else data[:, 0]
    curve = (np.abs(first) if first.dtype.kind == "c" else first.astype(float))[None, :, None]
    heights = x[:, 0] if x.shape[1] == 1 and x.dtype.kind != "c" else np.linalg.norm(x, axis=1)
    width, height = _PLOT_SIZE
    window = _window(np.append(heights, 0)[None])
    axis, *tops = height - _GAP - _normalise(np.append(0, heights), window) * (height - 2 * _GAP)
    image, pen = _blank_plot()
    pen.line((_GAP, axis, width - _GAP, axis), fill="grey")
    for index in np.flatnonzero(heights):
        left, top = _GAP + (index + 0.5) / len(heights) * (width - 2 * _GAP), tops[index]
        pen.line((left, axis, left, top), fill=_INK)
        pen.ellipse((left - 2, top - 2, left + 2, top + 2), fill=_INK)
    return [_plot(curve, _window(curve)), image]


_PAINTERS: Mapping[str, Callable[[Dataset, Dataset], list[Image.Image]]] = {
    "image": _paint_images,
    "components": _paint_components,
    "coefficients": _paint_coefficients,
}


def _planes(dataset: Dataset, *, split_channels: bool) -> tuple[Array, str]:
    """A view that ends in rows, columns and channels; and the letters of the axes before those."""
    array, _ = dataset.split_alpha()
    axes = dataset.meta.axes or (spatial_axes(min(array.ndim, 2)) or "").rjust(array.ndim, "?")
    if "C" not in axes or split_channels:
        array, axes = array[..., np.newaxis], axes.replace("C", "c") + "C"
    order = sorted(range(len(axes)), key=lambda index: "?TcZYXC".index(axes[index]))
    array, axes = array.transpose(order), "".join(axes[index] for index in order)
    if "Y" not in axes and array.ndim > 1:
        array, axes = array[..., np.newaxis, :, :], f"{axes[:-2]}Y{axes[-2:]}"
    return array, axes[:-3].upper()


def _visible_part(
    dataset: Dataset,
    plane: int | None = None,
    split_channels: bool = False,
    largest: int = 2 * _PREVIEW_SIDE,
) -> Array:
    """Rows by columns by one or three channels. By default, from the middle of every other axis."""
    array, _ = _planes(dataset, split_channels=split_channels)
    extent = array.shape[:-3]
    array = array[
        tuple(n // 2 for n in extent)
        if plane is None
        else np.unravel_index(plane, extent or (1,))[: len(extent)]
    ]
    array = array[(np.newaxis,) * (3 - array.ndim)]
    if array.shape[1] == 1:
        array = array.transpose([1, 0, 2])
    step = math.ceil(max(array.shape[:2]) / (_LONGEST_CURVE if len(array) == 1 else largest))
    view = binned(array, step, keeps_channels=array.shape[-1] == 3)
    allowance.keep(view.size * (_PLOT_BYTES if len(view) == 1 else 2))
    return view


def _window(*views: Array) -> Window:
    """A range that a few hot pixels cannot ruin, unless those few are all there is to see."""
    allowance.borrow(32 * sum(min(view.size, _WINDOW_SAMPLES) for view in views))
    thinned = (view.reshape(-1)[:: -(-view.size // _WINDOW_SAMPLES) | 1] for view in views)
    values = np.concatenate([view[np.isfinite(view)] for view in thinned])
    if not values.size:
        return 0.0, 1.0
    is_plot = len(views[0]) == 1
    low, high = np.percentile(values, [0, 100] if is_plot else [0.1, 99.9])
    if low == high:
        low, high = values.min(), values.max()
    margin = 0.0 if low < high else abs(low) or 1.0
    return float(low - margin), float(high + margin)


def _normalise(view: Array, window: Window) -> Array:
    low, high = window
    return np.asarray(np.nan_to_num((view - low) / (high - low)).clip(0, 1))


def _picture(
    view: Array, window: Window, smallest: int = 256, largest: int = _PREVIEW_SIDE
) -> Image.Image:
    levels: Array = np.empty(view.shape, np.uint8)
    for box in slabs(view, most=1 << 22):
        levels[box] = np.rint(255 * _normalise(view[box], window))
    image = Image.fromarray(levels if levels.shape[-1] == 3 else levels[..., 0])
    longest = max(image.size)
    zoom = min(-(-smallest // longest), largest / longest)
    size = max(1, round(image.width * zoom)), max(1, round(image.height * zoom))
    # Enlarged pixels stay square: smoothing them would hide what the solver did.
    return image.resize(size, Image.Resampling.NEAREST if zoom >= 1 else Image.Resampling.BOX)


def _blank_plot() -> tuple[Image.Image, ImageDraw.ImageDraw]:
    image = Image.new("RGB", _PLOT_SIZE, _PAPER)
    pen = ImageDraw.Draw(image)
    pen.rectangle((0, 0, image.width - 1, image.height - 1), outline="lightgrey")
    return image, pen


def _plot(view: Array, window: Window) -> Image.Image:
    width, height = _PLOT_SIZE
    image, pen = _blank_plot()
    for curve in _normalise(view[0], window).T:
        x = np.linspace(_GAP, width - _GAP, len(curve))
        y = height - _GAP - curve * (height - 2 * _GAP)
        pen.line(np.column_stack([x, y]).ravel().tolist(), fill=_INK)
    return image
