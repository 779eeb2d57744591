"""Photon-HDF5 files, with one spot or many."""

import logging
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...core.errors import PhotonlockError
from ..extras import library_errors
from .channels import Channels
from .hdf5_datasets import is_dataset, open_root, require_readable, stretches
from .table import BATCH_EVENTS, Rows, TableSource
from .ticks import Tick

log = logging.getLogger("photonlock")

_FORMAT = "Photon-HDF5"

Photons = NDArray[np.int64]
"""2×n: nanoseconds and channels."""


def photon_groups(root: Any) -> dict[int, Any]:
    """The groups of photons, by the number of their spot."""
    matches = (re.fullmatch(r"photon_data([0-9]*)", str(name)) for name in root)
    groups = {int(match[1] or 0): root[match[0]] for match in matches if match}
    return {
        n: group for n, group in groups.items() if not is_dataset(group) and "timestamps" in group
    }


class PhotonHdf5Source(TableSource):
    channels: Channels = ()
    """The file's own positions, if `detector.channels` gives none."""

    def _read_header(self) -> bool:
        root = self._streams.enter_context(open_root(self._path))
        with library_errors(self._path, _FORMAT):
            groups = photon_groups(root)
            self._total, self._done = 0, 0
            self._spot_of: dict[int, int] = {}
            ids = np.ravel(root.get("setup/detectors/id", ())).tolist()
            spots = np.ravel(root.get("setup/detectors/spot", ())).tolist()
            if len(spots) != len(ids):
                spots = sorted(groups) if len(ids) == len(groups) else [None] * len(ids)
            share = max(4096, BATCH_EVENTS // len(groups))
            self._spots = [
                self._open_spot(
                    spot, group, [n for n, at in zip(ids, spots, strict=True) if at == spot], share
                )
                for spot, group in sorted(groups.items())
            ]
            if not self._positions and "setup/detectors/position" in root:
                places = root["setup/detectors/position"][()]
                self._positions = self.channels = self._own_channels(ids, places)
        self._columns, self._chosen = self._select_fixed("t (ns)", "channel")
        return True

    def _own_channels(self, ids: list[int], places: NDArray[Any]) -> Channels:
        ids = ids or list(range(len(places)))
        if places.shape != (len(ids), 2) or len(set(ids)) < len(ids):
            raise PhotonlockError(
                f"{self._path}: /setup/detectors does not give each id one position of x and y: "
                "set detector.channels"
            )
        if (corner := np.minimum(places.min(axis=0), 0)).min() < -0.5:
            log.warning("%s: pixel (0, 0) is at the position (%g, %g)", self._path, *corner)
            places = places - corner
        return tuple((int(n), float(x), float(y)) for n, (x, y) in zip(ids, places, strict=True))

    def _open_spot(self, spot: int, group: Any, ids: list[int], rows: int) -> Iterator[Photons]:
        """`ids` are its detectors', where the file says."""
        unit = group.get("timestamps_specs/timestamps_unit")
        seconds = "missing" if unit is None else np.ravel(unit)[0]
        tick = Tick(self._path, f"{group.name}/timestamps_specs/timestamps_unit", seconds)
        datasets = [group[name] for name in ("timestamps", "detectors") if name in group]
        for dataset in datasets:
            if dataset.ndim != 1 or dataset.dtype.kind not in "iu":
                raise PhotonlockError(f"{self._path}: {dataset.name} is not one integer a photon")
            require_readable(self._path, dataset)
        lengths = [len(dataset) for dataset in datasets]
        if min(lengths) < max(lengths):
            self._broken_rows += max(lengths) - min(lengths)
            self._warn_of_cut(min(lengths), max(lengths))
        self._total += min(lengths)
        specs = group.get("measurement_specs/detectors_specs", {})
        markers = [
            n for key in specs if key.startswith("non_photon_id") for n in np.ravel(specs[key])
        ]
        only_channel, *more = [n for n in ids if n not in markers] or [spot]
        if more and len(datasets) == 1:
            raise PhotonlockError(
                f"{self._path}: {group.name} does not say which of its {1 + len(more)} detectors "
                "saw each photon"
            )

        def read() -> Iterator[Photons]:
            for part in stretches(datasets, min(lengths), rows):
                with library_errors(self._path, _FORMAT):
                    ticks, *detectors = (dataset[part] for dataset in datasets)
                photons = np.empty((2, len(ticks)), np.int64)
                photons[0], photons[1] = (
                    tick.times(ticks),
                    detectors[0] if detectors else only_channel,
                )
                self._done += len(ticks)
                photons = photons[:, ~np.isin(photons[1], markers)] if markers else photons
                if len(self._spots) > 1:
                    self._claim(spot, photons[1])
                if photons.size:
                    yield photons

        return read()

    def _claim(self, spot: int, channels: NDArray[np.int64]) -> None:
        """Before version 0.5, each spot could number its detectors afresh."""
        for channel in np.unique(channels).tolist():
            if self._spot_of.setdefault(channel, spot) != spot:
                raise PhotonlockError(
                    f"{self._path}: spots {self._spot_of[channel]} and {spot} both have a detector "
                    f"{channel}, so detector.channels cannot tell them apart"
                )

    def _read_rows(self) -> Iterator[Rows]:
        for photons in self._spots[0] if len(self._spots) == 1 else _merged(self._spots):
            self.progress = self._done / self._total
            yield self._numeric_rows(dict(enumerate(photons)), self._columns, self._chosen)


def _merged(spots: list[Iterator[Photons]]) -> Iterator[Photons]:
    """All the spots' photons in time order, holding one stretch of each."""
    held = {spot: photons for spot in spots if (photons := next(spot, None)) is not None}
    while held:
        horizon = min(photons[0, -1] for photons in held.values())
        due = []
        for spot, photons in list(held.items()):
            is_spent = photons[0, -1] == horizon
            end = photons.shape[1] if is_spent else np.searchsorted(photons[0], horizon)
            due.append(photons[:, :end])
            rest = photons[:, end:] if end < photons.shape[1] else next(spot, None)
            if rest is None:
                del held[spot]
            else:
                held[spot] = rest
        merged = np.concatenate(due, axis=1)
        yield merged[:, np.argsort(merged[0], kind="stable")]
