"""What the files of a cube and of its spectra say about wavelengths and names."""

import math
from collections.abc import Mapping
from typing import Any

from worker.dataset import Array, Dataset, Metadata, TableAxis


def stated_sampling(inputs: Mapping[str, Dataset], params: Mapping[str, Any]) -> dict[str, Any]:
    """The parameters for wavelengths and band widths that the files supply and `params` lack."""
    cube, basis = inputs["data"], inputs.get("basis")
    axes, meta, stated = cube.meta.axes or "", cube.meta, dict[str, Any]()
    bands = cube.split_alpha()[0].shape[axes.index("C")] if "C" in axes else 0
    if basis and _are_usable(basis.meta.wavelengths, *basis.array.shape):
        stated["basis_wavelengths"] = basis.meta.wavelengths
    if _are_usable(meta.wavelengths, bands) and params.get("wavelengths") is None:
        stated["wavelengths"] = meta.wavelengths
        if _are_usable(meta.band_widths, bands):
            stated["band_widths"] = meta.band_widths
    elif basis and stated and bands not in basis.array.shape:
        # A microscope's figures are nominal, so they serve only where rows cannot be matched.
        emission = meta.optics.emission if meta.optics else ()
        if _are_usable(emission, bands) and len(set(emission)) == bands:
            stated["wavelengths"] = emission
    return {name: values for name, values in stated.items() if params.get(name) is None}


def component_names(
    inputs: Mapping[str, Dataset], used: Mapping[str, Any], count: int
) -> tuple[str, ...] | None:
    """Those of the `count` spectra of a job that ran with the parameters `used`."""
    basis = inputs.get("basis")
    names = basis and (basis.meta.channel_names or basis.meta.columns)
    if not basis or not names or len(names) not in (*basis.array.shape, 1):
        return None
    picks = used.get("spectra") or range(len(names))
    return (
        tuple(names[pick] for pick in picks)
        if len(picks) == count and max(picks) < len(names)
        else None
    )


def as_spectra(
    array: Array,
    inputs: Mapping[str, Dataset],
    used: Mapping[str, Any],
    names: tuple[str, ...] | None,
) -> Dataset:
    """The output `basis`, as a table that a later job can take for its own."""
    wavelengths = used.get("wavelengths") or stated_sampling(inputs, used).get("wavelengths")
    columns = names or tuple(f"component {number + 1}" for number in range(array.shape[1]))
    axis = wavelengths and TableAxis(values=wavelengths, names=("wavelength", *columns))
    return Dataset(array, Metadata(columns=columns, wavelengths=wavelengths, table_axis=axis))


def _are_usable(values: tuple[float | None, ...] | None, *lengths: int) -> bool:
    is_complete = values and all(value is not None and 0 <= value < math.inf for value in values)
    return bool(is_complete and len(values or ()) in lengths)
