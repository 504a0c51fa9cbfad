"""A fit as one netCDF file. Nothing in it is pickled, and loading evaluates none of it."""

import hashlib
import io
import json
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
import xarray as xr

from pcrbayes.design.indexing import Design, labels
from pcrbayes.design.options import Options, Section
from pcrbayes.errors import InputError
from pcrbayes.results.analysis import Analysis
from pcrbayes.results.posterior import design_for
from pcrbayes.signals.record import Signals

# Each version has more options and variables than the last. `_migrated` has the other changes.
FORMAT_VERSION = 3
_VERSION_KEY = "pcrbayes_format"
_WELLS, _SIGNALS = "pcrbayes_wells", "pcrbayes_signals"
# An attribute holds the SHA-256 of every other byte of the file. It is found without HDF5.
_FIRST_CHECKSUMMED = 3
_CHECKSUM_KEY, _CHECKSUM_PREFIX = "pcrbayes_checksum", "pcrbayes-sha256:"
_CHECKSUM = re.compile(f"{_CHECKSUM_PREFIX}([0-9a-f]{{64}})".encode())


def _encode(table: pd.DataFrame) -> xr.Dataset:
    """Store columns by number, since netCDF forbids many names, and text as codes into JSON."""
    arrays = {}
    for i, (name, values) in enumerate(table.items()):
        attrs = {"name": json.dumps(name, default=str), "type": str(values.dtype)}
        if isinstance(values.dtype, np.dtype) and values.dtype.kind in "fiub":
            stored = values.to_numpy(dtype=np.int8 if values.dtype.kind == "b" else None)
        else:
            codes, levels = pd.factorize(values)
            if isinstance(values.dtype, pd.CategoricalDtype):
                codes, levels = values.cat.codes.to_numpy(), values.cat.categories
                attrs["ordered"] = json.dumps(bool(values.cat.ordered))
            arrays[f"levels_{i}"] = ((), json.dumps(levels.tolist(), default=str))
            stored = codes.astype(np.int32)
        arrays[f"column_{i}"] = ("row", stored, attrs)  # type: ignore[assignment]
    notes = {x: json.dumps(table.attrs[x]) for x in ("notes", "warnings") if x in table.attrs}
    return xr.Dataset(arrays, attrs={"columns": table.shape[1], "notes": "[]"} | notes)


def _decode(dataset: xr.Dataset) -> pd.DataFrame:
    columns = {}
    for i in range(int(dataset.attrs["columns"])):
        stored = dataset[f"column_{i}"]
        values: Any = stored.to_numpy()
        if f"levels_{i}" in dataset:
            levels = json.loads(dataset[f"levels_{i}"].item())
            if "ordered" in stored.attrs:
                values = pd.Categorical.from_codes(
                    values, levels, json.loads(stored.attrs["ordered"])
                )
            else:
                values = np.array([*levels, np.nan], dtype=object)[values]
        series = pd.Series(values, dtype=getattr(values, "dtype", None))
        columns[json.loads(stored.attrs["name"])] = series.astype(stored.attrs["type"])
    table = pd.DataFrame(columns)
    table.attrs["notes"] = json.loads(dataset.attrs["notes"])
    if "warnings" in dataset.attrs:  # Formats 1 and 2 do not say which notes were warnings.
        table.attrs["warnings"] = json.loads(dataset.attrs["warnings"])
    return table


def netcdf(fit: Analysis) -> memoryview:
    """Return the file's content. HDF5, writing it by itself, would not survive a full disk."""
    tree = fit.idata.copy()
    tree[_WELLS] = xr.DataTree(_encode(fit.design.wells))
    if isinstance(signals := fit.design.wells.attrs.get("signals"), Signals):
        tree[_SIGNALS] = xr.DataTree(signals.to_dataset())
    tree.attrs = {
        _VERSION_KEY: FORMAT_VERSION,
        # It is the first text in the file, and so is found before any name that looks like it.
        _CHECKSUM_KEY: _CHECKSUM_PREFIX + "0" * 64,
        "pcrbayes_options": json.dumps(fit.options.given(Section.MODEL, Section.SOURCE)),
        "pcrbayes_settings": json.dumps(fit.settings),
        "pcrbayes_diagnostics": json.dumps(fit.checks.to_dict("list")),
    }
    content = tree.to_netcdf(engine="h5netcdf")
    content = memoryview(bytearray(content)) if content.readonly else content
    blank = _CHECKSUM.search(content)
    assert blank
    content[blank.start(1) : blank.end(1)] = _digest(content, blank)
    return content


def _digest(content: bytes | memoryview, stored: re.Match[bytes]) -> bytes:
    """Return the SHA-256 of a file, less the place where that is stored."""
    digest = hashlib.sha256(memoryview(content)[: stored.start(1)])
    digest.update(memoryview(content)[stored.end(1) :])
    return digest.hexdigest().encode()


def load(path: Path) -> Analysis:
    if not path.is_file():
        raise InputError(f"{path}: there is no such file.")
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be opened: {error.strerror}.") from None
    stored = _CHECKSUM.search(content)
    intact = stored is not None and stored[1] == _digest(content, stored)
    changed = InputError(
        f"{path} is damaged: it does not match the checksum that was saved with it. It was cut "
        "short, copied wrongly or changed by another program. Use another copy, or fit again."
    )
    # HDF5 can hang or crash on a damaged file, so only the version is read from one in doubt.
    checksummed = stored is not None or _CHECKSUM_KEY.encode() in content
    try:
        with h5py.File(io.BytesIO(content)) as file:
            version = _version(file)
            usable = intact or not (checksummed or (version or 0) >= _FIRST_CHECKSUMMED)
            if readable := usable and version in range(1, FORMAT_VERSION + 1):
                _check_self_contained(file)
        if readable:
            with xr.open_datatree(io.BytesIO(content), engine="h5netcdf") as opened:
                return _fit_from(opened.load())
    except MemoryError:
        raise
    except Exception as error:  # Damage shows as any kind of error, in any of four libraries.
        if checksummed and not intact:
            raise changed from None
        raise InputError(
            f"{path} is not a saved fit, or is damaged ({error}). Give the fit.nc that "
            "pcrbayes fit wrote."
        ) from error
    if version is not None and version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, from a newer pcrbayes; this one reads up to "
            f"version {FORMAT_VERSION}. Upgrade pcrbayes to open it."
        )
    if not usable:
        raise changed
    raise InputError(f"{path} is a netCDF file, but not a fit that pcrbayes saved.")


def _version(file: h5py.File) -> int | None:
    version = np.ravel(file.attrs.get(_VERSION_KEY, []))
    return int(version[0]) if version.size == 1 and version.dtype.kind in "iu" else None


def _check_self_contained(file: h5py.File) -> None:
    """HDF5 lets a file take its contents from any other on the reader's disk."""

    def outside(name: str, link: Any) -> str | None:
        if not isinstance(link, h5py.HardLink):
            return name
        item = file[name]
        borrowed = isinstance(item, h5py.Dataset) and (item.external or item.is_virtual)
        return name if borrowed else None

    if name := file.visititems_links(outside):
        raise ValueError(f"its part {name!r} points elsewhere")


def _fit_from(tree: xr.DataTree) -> Analysis:
    options, settings, checks = (
        json.loads(tree.attrs[f"pcrbayes_{name}"])
        for name in ("options", "settings", "diagnostics")
    )
    groups = {name: group.to_dataset() for name, group in tree.children.items()}
    wells = _decode(groups.pop(_WELLS))
    if _SIGNALS in groups:
        wells.attrs["signals"] = Signals.from_dataset(groups.pop(_SIGNALS))
    options, settings = _migrated(options, settings)
    design = design_for(Design.from_wells(wells, Options(**options)), groups["posterior"])
    design = replace(
        design, early_format=bool(tree.attrs[_VERSION_KEY] < 3 or settings.get("early_format"))
    )
    settings |= (
        {"early_format": True} if design.early_format else {}
    )  # so that it lasts if saved again
    # The draws are matched to the wells by position, which any change to either would upset.
    expected = labels(design.samples.target, design.samples["sample"])
    if not settings.get("foreign") and list(tree.posterior.indexes["target_sample"]) != expected:
        raise ValueError("its draws are not those of its wells")
    idata = xr.DataTree.from_dict(groups)
    return Analysis(idata, design, settings, pd.DataFrame(checks))


def _migrated(options: dict, settings: dict) -> tuple[dict, dict]:
    """Return the options and the settings of a fit of any version as the current one has them."""
    # Version 2 nests the options for concentrations, and has its own word for Metropolis steps.
    options, settings = dict(options), dict(settings)
    options |= options.pop("source", {})
    if "leaps" in settings:
        settings["metropolis"] = settings.pop("leaps")
    return options, settings
