"""The raw signals that travel with a wells table, as ``wells.attrs["signals"]``."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import fields
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from pcrbayes.signals.melts import Melt
from pcrbayes.signals.traces import Curve, Droplets, Readings, Trace, fit_readings

if TYPE_CHECKING:
    import xarray as xr

type Key = tuple[str, str, str]

_ARRAYS = {
    Curve: ("readings", "fitted", "background"),
    Droplets: ("amplitudes", "calls", "weights"),
}
# A melt has two pairs of arrays, each of its own length.
_MELT_ARRAYS = {"melt_point": ("temperatures", "derivative"), "melt_peak": ("peaks", "heights")}


class Signals(str):
    """Curves, droplets and melts by (plate, well, target). It cannot be changed.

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
    _melts: dict[Key, Melt]

    def __new__(cls, traces: Mapping[Key, Trace], melts: Mapping[Key, Melt] | None = None) -> Self:
        digest, melts = hashlib.sha256(), dict(melts or {})
        for key in sorted(traces):
            trace = traces[key]
            digest.update(json.dumps(key).encode())
            if isinstance(trace, Droplets):
                digest.update(trace.amplitudes.tobytes() + trace.calls.tobytes())
            else:
                digest.update(trace.readings.tobytes())
        for key in sorted(melts):
            digest.update(json.dumps(key).encode())
            digest.update(melts[key].derivative.tobytes() + melts[key].peaks.tobytes())
        size = len(traces) + len(melts)
        self = super().__new__(cls, f"{size} raw signals ({digest.hexdigest()[:16]})")
        vars(self).update(_traces=dict(traces), _melts=melts)
        return self

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("Signals cannot be changed.")

    def __deepcopy__(self, memo: dict) -> Self:
        return self

    def __reduce__(self) -> tuple:
        return type(self), (self._traces, self._melts)

    def __reduce_ex__(self, protocol: object) -> tuple:
        return self.__reduce__()

    @property
    def traces(self) -> Mapping[Key, Trace]:
        """The amplification curves and droplets, without fitting anything."""
        return MappingProxyType(self._traces)

    @property
    def melts(self) -> Mapping[Key, Melt]:
        """The melts. A row may have one beside its amplification curve."""
        return MappingProxyType(self._melts)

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
        if melts := self._melts:
            for dimension, pair in _MELT_ARRAYS.items():
                for array in pair:
                    joined = np.concatenate([getattr(melt, array) for melt in melts.values()])
                    if joined.size:
                        dataset[f"melt_{array}"] = (dimension, joined)
            dataset.attrs["melt"] = json.dumps(
                [(key, len(melt.derivative), len(melt.peaks)) for key, melt in melts.items()]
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
        return cls(traces, _melts_of(dataset))


def _melts_of(dataset: "xr.Dataset") -> dict[Key, Melt]:
    index = json.loads(dataset.attrs.get("melt", "[]"))
    pieces = {}
    for place, arrays in enumerate(_MELT_ARRAYS.values(), 1):
        ends = np.cumsum([entry[place] for entry in index], dtype=int)
        for array in arrays:
            pieces[array] = np.split(np.array(dataset.get(f"melt_{array}", []), float), ends)
    return {
        (plate, well, target): Melt(**{array: split[i] for array, split in pieces.items()})
        for i, ((plate, well, target), _, _) in enumerate(index)
    }
