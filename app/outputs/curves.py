"""An array as curves for a plot: a signal's channels, or a matrix's columns."""

import math

import numpy as np
from pydantic import BaseModel, Field
from scipy import sparse

from app.documents.problems import Problem
from app.outputs.binning import real
from solvers.compute import allowance
from worker.dataset import Array, Dataset
from worker.lazy import SLAB

_MOST_CURVES = 16
# A longer stretch is cut into this many bins, and each gives its lowest and its highest sample.
_BINS = 2000


class Stretch(BaseModel):
    """Which samples of which curves."""

    low: float | None = Field(None, allow_inf_nan=False, description="The least x.")
    high: float | None = Field(None, allow_inf_nan=False, description="The greatest x.")
    first: int = Field(0, ge=0, description=f"The first of up to {_MOST_CURVES} curves.")


class Curve(BaseModel):
    """Samples as they are stored. What is not finite is null, and what is complex its modulus."""

    name: str
    x: list[float]
    y: list[float | None]


class Curves(BaseModel):
    """`count` curves in all, against the positions that the file gave, or else the index."""

    x_name: str
    count: int
    names: list[str] | None = Field(description="The names of all of them, if the file gave any.")
    curves: list[Curve]


def curves_of(dataset: Dataset, stretch: Stretch) -> Curves:
    array, meta = dataset.split_alpha()[0], dataset.meta
    axes, positions = meta.axes or "", meta.table_axis
    along = axes.index("X") if "X" in axes and "Y" not in axes else 0
    if sparse.issparse(array) or array.ndim > 2 + ("T" in axes) or not array.size:
        raise Problem("unsuitable_format", "This array is no set of curves. Download it instead.")
    length, others = array.shape[along], array.shape[:along] + array.shape[along + 1 :]
    allowance.borrow(48 * length + 2 * SLAB)
    x, x_name = np.arange(length, dtype=float), "index"
    if positions and len(positions.values) == length:
        x, x_name = np.array(positions.values), positions.names[0] if positions.names else "x"
    elif step := meta.steps().get("X"):
        x, x_name = x * step, "µm" if meta.micrometres() else meta.unit or "x"
    places, count = _within(x, stretch), math.prod(others)
    names = next((n for n in (meta.channel_names, meta.columns) if n and len(n) == count), None)
    curves = []
    for index in range(stretch.first, min(stretch.first + _MOST_CURVES, count)):
        where: list[int | slice] = list(map(int, np.unravel_index(index, others)))
        where.insert(along, slice(None))
        y = real(np.asarray(array[tuple(where)]))[places].astype(float)
        kept = _extremes(y)
        values = [v if math.isfinite(v) else None for v in y[kept].tolist()]
        name = names[index] if names else f"Column {index + 1}" * (count > 1)
        curves.append(Curve(name=name, x=x[places][kept].tolist(), y=values))
    return Curves(x_name=x_name, count=count, names=list(names) if names else None, curves=curves)


def _within(x: Array, stretch: Stretch) -> Array:
    """The samples in the stretch and their neighbours, so that a line reaches the plot's edge."""
    low = -math.inf if stretch.low is None else stretch.low
    inside = (x >= low) & (x <= (math.inf if stretch.high is None else stretch.high))
    return np.flatnonzero((np.convolve(inside, [1, 1, 1])[1:-1] > 0) & np.isfinite(x))


def _extremes(y: Array) -> Array:
    if len(y) <= 2 * _BINS:
        return np.arange(len(y))
    width = -(-len(y) // _BINS)
    bins = np.pad(y, (0, -len(y) % width), "edge").reshape(-1, width)
    picks = [np.where(np.isfinite(bins), sign * bins, -np.inf).argmax(axis=1) for sign in (1, -1)]
    return np.unique(np.minimum(picks + width * np.arange(len(bins)), len(y) - 1))
