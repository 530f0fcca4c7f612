"""Takes down what a service serves of a job, in a form that can be stored and compared."""

import hashlib
import io
import json

import numpy as np
import tifffile
from astropy.io import fits


def submit(api, uploads, request, **options):
    """Send a request that names a solver or a task, its parameters and its files in `uploads`."""
    files = {name: (uploads / file).read_bytes() for name, file in request["files"].items()}
    form = {"params": json.dumps(request["params"])}
    path = f"tasks/{request['task']}" if "task" in request else f"solvers/{request['solver']}"
    return api.post(f"/v1/{path}/jobs", files=files, data=form, **options)


def download_array(api, job, path):
    return np.load(_download(api, f"/v1/jobs/{job['id']}/{path}.npy"))


def describe_files(api, job):
    """A digest of each of the job's arrays, and the metadata in the file that its `url` gives."""
    files = {}
    for role in ("inputs", "outputs"):
        for name, entry in job[role].items():
            array = download_array(api, job, f"{role}/{name}")
            files[f"{role}/{name}"] = {
                "shape": list(array.shape),
                "dtype": array.dtype.name,
                "sha256": hashlib.sha256(array.tobytes()).hexdigest(),
                "metadata": _metadata(_download(api, entry["url"]), entry["url"]),
            }
    return files


def _download(api, url):
    return io.BytesIO(api.get(url).raise_for_status().content)


def _metadata(file, url):
    if url.endswith(".fits"):
        header = fits.getheader(file)
        # The card RECON is a JSON document, which may gain members as any other may.
        return {key: str(header[key]) for key in header} | {"RECON": json.loads(header["RECON"])}
    if url.endswith(".tif"):
        with tifffile.TiffFile(file) as tiff:
            imagej = tiff.imagej_metadata or {}
            return {
                "axes": tiff.series[0].axes,
                "resolution": list(tiff.pages[0].resolution),
                **{key: imagej[key] for key in ("spacing", "unit") if key in imagej},
            }
    return {}
