"""The raw signals that travel with a wells table, as ``wells.attrs["signals"]``."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import fields
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from pcrbayes.signals.traces import Curve, Droplets, Readings, Trace, fit_readings

if TYPE_CHECKING:
    import xarray as xr

type Key = tuple[str, str, str]

_ARRAYS = {
    Curve: ("readings", "fitted", "background"),
    Droplets: ("amplitudes", "calls", "weights"),
}


class Signals(str):
    """Curves and droplets by (plate, well, target). It cannot be changed.

    pandas copies and compares `attrs` in most operations, and writes them as JSON into Parquet
    files. So this is a short text that identifies its content, and copying it costs nothing.

    Examples
    --------
    >>> curve = Readings(100 + 900 / (1 + 2.0 ** (25 - np.arange(1, 41))))
    >>> signals = Signals({("plate", "A1", "IL6"): curve})
    >>> round(signals.curves["plate", "A1", "IL6"].ct, 1)
    22.1
    >>> Signals.from_dataset(signals.to_dataset()) == signals
    True
    """

    _traces: dict[Key, Trace]

    def __new__(cls, traces: Mapping[Key, Trace]) -> Self:
        digest = hashlib.sha256()
        for key in sorted(traces):
            trace = traces[key]
            digest.update(json.dumps(key).encode())
            if isinstance(trace, Droplets):
                digest.update(trace.amplitudes.tobytes() + trace.calls.tobytes())
            else:
                digest.update(trace.readings.tobytes())
        self = super().__new__(cls, f"{len(traces)} raw signals ({digest.hexdigest()[:16]})")
        vars(self)["_traces"] = dict(traces)
        return self

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("Signals cannot be changed.")

    def __deepcopy__(self, memo: dict) -> Self:
        return self

    def __reduce__(self) -> tuple:
        return type(self), (self._traces,)

    def __reduce_ex__(self, protocol: object) -> tuple:
        return self.__reduce__()

    @property
    def traces(self) -> Mapping[Key, Trace]:
        """All that is held, without fitting anything."""
        return MappingProxyType(self._traces)

    @cached_property
    def curves(self) -> Mapping[Key, Curve]:
        """The curves. Those beside an instrument's Cts are fitted when first asked for."""
        waiting = self._of(Readings)
        groups = [(plate, target) for plate, _, target in waiting]
        fitted = zip(waiting, fit_readings(list(waiting.values()), groups), strict=True)
        return MappingProxyType(self._of(Curve) | dict(fitted))

    @cached_property
    def droplets(self) -> Mapping[Key, Droplets]:
        """The partitions that were kept of each well, with their calls."""
        return MappingProxyType(self._of(Droplets))

    def _of[T](self, kind: type[T]) -> dict[Key, T]:
        return {key: trace for key, trace in self._traces.items() if isinstance(trace, kind)}

    def to_dataset(self) -> "xr.Dataset":
        """Give the traces end to end as arrays, with a JSON index of each kind in `attrs`."""
        import xarray as xr

        dataset = xr.Dataset()
        held: dict[type, Mapping[Key, Any]] = {Curve: self.curves, Droplets: self.droplets}
        for kind, arrays in _ARRAYS.items():
            traces, name = held[kind], kind.__name__.lower()
            if not traces:
                continue
            for array in arrays:
                joined = np.concatenate([getattr(trace, array) for trace in traces.values()])
                dataset[array] = (f"{name}_point", joined)
            scalars = [each.name for each in fields(kind) if each.name not in arrays]
            dataset.attrs[name] = json.dumps(
                [
                    (key, len(getattr(trace, arrays[0])), {s: getattr(trace, s) for s in scalars})
                    for key, trace in traces.items()
                ]
            )
        return dataset

    @classmethod
    def from_dataset(cls, dataset: "xr.Dataset") -> Self:
        """Undo `to_dataset`."""
        traces: dict[Key, Trace] = {}
        for kind, arrays in _ARRAYS.items():
            index = json.loads(dataset.attrs.get(kind.__name__.lower(), "[]"))
            joined = {array: np.array(dataset[array]) for array in arrays if index}
            end = 0
            for (plate, well, target), size, scalars in index:
                start, end = end, end + size
                pieces = {array: values[start:end] for array, values in joined.items()}
                traces[plate, well, target] = kind(**pieces, **scalars)
        return cls(traces)
