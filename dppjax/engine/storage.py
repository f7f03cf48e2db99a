"""Save a run to a netCDF file and load it again, exactly. docs/architecture.md has the format."""

import errno
import io
import json
import os
import zlib
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import asdict, fields
from pathlib import Path
from types import ModuleType
from typing import Any
from urllib.parse import quote, unquote

import numpy as np

from dppjax.data import Data, View
from dppjax.data.projection import Projection
from dppjax.engine.migrations import migrate
from dppjax.engine.programs import source_digest
from dppjax.engine.run import Draws, Goal, Run, Settings
from dppjax.errors import InputError, library
from dppjax.files import temporary_beside, write_file
from dppjax.model.model import columns_apart, model_from_record, model_to_record, n_located
from dppjax.model.subjects import by_subject

FORMAT = "dppjax"
# Raise this whenever the layout or the meaning of a record changes, and add a step to `migrations`.
FORMAT_VERSION = 4

PathLike = str | os.PathLike[str]

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_CHUNK_BYTES = 2**20
_OF_ALL_DRAWS = "n_components", "n_clusters", "log_likelihood", "log_weights", "weight_slopes"
_DRAW_AXES = {
    "n_components": ("chain", "draw"),
    "n_clusters": ("chain", "draw"),
    "log_likelihood": ("chain", "draw"),
    "log_weights": ("chain", "draw", "slot"),
    "weight_slopes": ("chain", "draw", "slot", "weight_covariate"),
    "locations": ("chain", "draw", "slot", "response"),
    "slopes": ("chain", "draw", "slot", "mean_covariate", "response"),
    "covariances": ("chain", "draw", "slot", "response", "response_2"),
    "category_shares": ("chain", "draw", "slot", "level"),
}


def check_writable(path: PathLike) -> None:
    """Raise now the error that `save` would raise after hours of sampling. An existing file is untouched."""
    _netcdf()
    with temporary_beside(_target(path)):
        pass


def _netcdf() -> ModuleType:
    return library("h5netcdf", "Saving or opening a fit")


def save(run: Run, path: PathLike) -> None:
    """Write a run. At every moment the path holds either its old contents or the whole new file."""
    target, image = _target(path), io.BytesIO()
    # In memory, since HDF5 crashes the process after a write has failed.
    with _netcdf().File(image, "w") as file:
        _write(file, run)
    write_file(target, image.getvalue())


def load_run(path: PathLike) -> Run:
    """Read what `save` wrote."""
    h5netcdf, source = _netcdf(), _as_path(path)
    foreign = f"{source} is not a saved dppjax fit. Give a file that fit.save() wrote."
    damaged = f"{source} is truncated or damaged. Copy it again from its source, or run the fit again."
    try:
        # By its name, HDF5 would refuse a file that another library of this process holds open.
        with open(source, "rb") as raw, ExitStack() as stack:
            if (signature := raw.read(len(_HDF5_SIGNATURE))) != _HDF5_SIGNATURE:
                raise InputError(damaged if _HDF5_SIGNATURE.startswith(signature) else foreign)
            file = stack.enter_context(h5netcdf.File(raw, "r"))
            if str(file.attrs.get("format")) != FORMAT:
                raise InputError(foreign)
            if (version := int(file.attrs["format_version"])) > FORMAT_VERSION:
                raise InputError(
                    f"{source} has format version {version}, and this dppjax reads versions up to "
                    f"{FORMAT_VERSION}. Upgrade dppjax to open it."
                )
            return migrate(_read(file), version)
    except InputError:
        raise
    except (
        OSError,
        RuntimeError,
        LookupError,
        ValueError,
        TypeError,
        AttributeError,
        OverflowError,
    ) as error:
        # The system's faults have a number. A wild offset in the file makes a seek invalid.
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
            raise InputError(
                f"Cannot read {source}: {error.strerror}. Give the path of a saved fit."
            ) from error
        raise InputError(f"{damaged} ({type(error).__name__}: {error})") from error


def _as_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a file name such as 'fit.nc', not {type(path).__name__}.")
    return Path(path).expanduser()


def _target(path: PathLike) -> Path:
    """The file to replace: through a symbolic link, so that the link survives."""
    target = Path(os.path.realpath(_as_path(path)))
    if os.path.exists(target) and not os.path.isfile(target):
        raise InputError(
            f"Cannot save to {target}: it is a folder or a device. Give a name such as 'fit.nc'."
        )
    if not os.path.isdir(target.parent):
        raise InputError(f"Cannot save to {target}: the folder {target.parent} does not exist. Create it.")
    if os.path.exists(target) and not os.access(target, os.W_OK):
        raise InputError(f"Cannot save to {target}: the file is read-only. Choose another name.")
    return target


def _write(file: Any, run: Run) -> None:
    data_record, data_arrays = run.view.data.to_record()
    record = {
        "data": data_record,
        "model": model_to_record(run.model, n_located(run.model, run.view)),
        "settings": asdict(run.settings),
        "sweeps_done": int(run.sweeps_done),
        "capacity_reached": bool(run.capacity_reached),
        "seconds_per_sweep": run.seconds_per_sweep,
        "subsamples": list(run.subsamples),
        "source": source_digest(),
        "kept": {name: _of_kind(own, False) for name, own in run.kept.items()},
    }
    file.attrs["format"] = FORMAT
    file.attrs["format_version"] = FORMAT_VERSION
    file.attrs["record"] = text = json.dumps(record)
    file.attrs["record_crc32"] = zlib.crc32(text.encode())  # HDF5 checks arrays, but not text

    groups: dict[str, Mapping[str, np.ndarray]] = {
        **_groups_of(run.draws, ""),
        "data": data_arrays,
        "run": {"centre": run.centre, "chain_keys": run.chain_keys},
        "acceptance": run.acceptance,
        "state": run.state,
    }
    for size, own in run.subsamples.items():
        groups |= _groups_of(own, f"_{size}")
    groups |= {f"kept_{name}": _of_kind(own, True) for name, own in run.kept.items()}
    if projection := run.view.projection:
        groups["factors"] = asdict(projection)
    for group_name, arrays in groups.items():
        group = file.create_group(group_name)
        for name, array in arrays.items():
            axes = _DRAW_AXES.get(name) if group_name.startswith("draws") else None
            # A checkpoint is soon replaced, so for it speed matters more than size.
            _write_array(group, name, np.asarray(array), axes, compress=run.complete)


def _of_kind(record: dict[str, Any], is_array: bool) -> dict[str, Any]:
    return {name: own for name, own in record.items() if isinstance(own, np.ndarray) == is_array}


def _groups_of(draws: Draws, suffix: str) -> dict[str, Mapping[str, np.ndarray]]:
    by_name = {name: getattr(draws, name) for name in _OF_ALL_DRAWS} | draws.parameters
    return {f"draws{suffix}": by_name, f"hyperparameters{suffix}": draws.hyperparameters}


def _write_array(
    group: Any, name: str, array: np.ndarray, axes: tuple[str, ...] | None, compress: bool
) -> None:
    attributes = {}
    if array.dtype == bool:
        array, attributes = array.astype(np.int8), {"dtype": "bool"}  # as xarray does
    axes = axes or tuple(f"axis_{i}_size_{size}" for i, size in enumerate(array.shape))
    for axis, size in zip(axes, array.shape, strict=True):
        if axis not in group.dimensions:
            group.dimensions[axis] = size
    options: dict[str, Any] = {}
    if array.ndim and array.size:
        rows = int(np.clip(_CHUNK_BYTES // (array.nbytes // len(array)), 1, len(array)))
        options = {"chunks": (rows, *array.shape[1:]), "fletcher32": True}
        if compress:
            options |= {"compression": "gzip", "compression_opts": 1, "shuffle": True}
    # Quoting keeps a slash in a name from opening a group.
    variable = group.create_variable(quote(name, safe=""), axes, dtype=array.dtype, **options)
    if array.size:
        variable[...] = array
    variable.attrs.update(attributes)


def _read(file: Any) -> Run:
    text = file.attrs["record"]
    if zlib.crc32(text.encode()) != file.attrs["record_crc32"]:
        raise ValueError("the record does not match its checksum")
    record = json.loads(text)
    goal = record["settings"].pop("goal", None)
    view = View.of(Data.from_record(record["data"], _read_group(file["data"])))
    model = model_from_record({"factors": None, "scales": None} | record["model"])  # earlier models have none
    if isinstance(model.factors, int):
        view = view.reduced(Projection(**_read_group(file["factors"])))
    elif view.source.subjects:
        view = by_subject(model, view)
    else:
        view = view.divided(
            columns_apart(model, view), model.scales if isinstance(model.scales, tuple) else ()
        )
    # Another release may find other groups, which these would then contradict.
    kept = record["kept"] if record.get("source") == (source_digest() or "") else {}
    return Run(
        kept={name: own | _read_group(file[f"kept_{name}"]) for name, own in kept.items()},
        view=view,
        model=model,
        settings=_known(Settings, record["settings"] | {"goal": goal and _known(Goal, goal)}),
        sweeps_done=record["sweeps_done"],
        capacity_reached=record["capacity_reached"],
        draws=_read_draws(file, ""),
        subsamples={size: _read_draws(file, f"_{size}") for size in record.get("subsamples", [])},
        acceptance=_read_group(file["acceptance"]),
        state=_read_group(file["state"]),
        seconds_per_sweep=record.get("seconds_per_sweep"),
        **_read_group(file["run"]),
    )


def _known(kind: Any, record: dict[str, Any]) -> Any:
    """Earlier formats had more to say of how a run is paced, none of which affects the posterior."""
    return kind(**{own.name: record[own.name] for own in fields(kind) if own.name in record})


def _read_draws(file: Any, suffix: str) -> Draws:
    draws = _read_group(file[f"draws{suffix}"])
    common = {name: draws.pop(name) for name in _OF_ALL_DRAWS}
    return Draws(**common, parameters=draws, hyperparameters=_read_group(file[f"hyperparameters{suffix}"]))


def _read_group(group: Any) -> dict[str, np.ndarray]:
    arrays = {}
    for name, variable in group.variables.items():
        array = np.asarray(variable[...])
        arrays[unquote(name)] = array.astype(bool) if variable.attrs.get("dtype") == "bool" else array
    return arrays
