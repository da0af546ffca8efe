"""Finds the scan in an HDF5 file from a synchrotron, and tells NeXus from Data Exchange."""

from pathlib import Path

import h5py

from polytomo.errors import InputError
from polytomo.importers.exchange import read_exchange
from polytomo.importers.hdf5 import Groups, groups_in, member, open_hdf5
from polytomo.importers.nexus import read_nexus
from polytomo.importers.source import Request, Source


def read_synchrotron(path: Path, request: Request) -> Source:
    groups = dict(groups_in(open_hdf5(path, request)))
    with_data = [name for name, group in groups.items() if "data" in list(group)]
    keyed = [name for name in with_data if "image_key" in groups[name]]
    exchanges = [name for name in with_data if name.lower().endswith("/exchange")]
    wanted = "/" + request.settings.get("dataset", "").strip("/")
    names = [name for name in keyed or exchanges if (name + "/data").startswith(wanted)]
    if not names:
        raise InputError(
            f"{path.name} has no projections that can be found{f' under {wanted}' * (wanted != '/')}: "
            "it needs exchange/data, as in Data Exchange, or data beside an image_key, as in NXtomo."
        )
    name = _only_readable(path, groups, names)
    if keyed:
        entry = {at: group for at, group in groups.items() if at.split("/")[:2] == name.split("/")[:2]}
        source = read_nexus(path, groups[name], entry, request)
    else:
        source = read_exchange(path, groups[name], groups, request)
    source.assumed.setdefault("geometry.beam", "parallel")
    return source


def _only_readable(path: Path, groups: Groups, names: list[str]) -> str:
    """The one group whose frames can be read. NeXus links a detector's frames into several groups; they count once."""
    found = {name: member(groups[name], "data") for name in sorted(names, key=lambda name: "instrument" in name)}
    readable = {data: name for name, data in found.items() if isinstance(data, h5py.Dataset) and data.ndim >= 2}
    if not readable:
        links = [groups[name].get("data", getlink=True) for name in names]
        files = ", ".join(sorted({link.filename for link in links if isinstance(link, h5py.ExternalLink)}))
        raise InputError(f"The frames of {path.name} are missing: it links to {files or names[0] + '/data'}.")
    if len(readable) > 1:
        raise InputError(
            f"{path.name} holds several scans. Choose with --set dataset=: {', '.join(readable.values())}."
        )
    return next(iter(readable.values()))
