"""Spreading one function over devices and processes."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

Devices = tuple[Any, ...]


def check_devices(devices: Sequence[Any]) -> Devices:
    found = tuple(devices) if isinstance(devices, Sequence | np.ndarray) else ()
    if not found or not all(isinstance(device, jax.Device) for device in found):
        raise TypeError(f"devices must be a list such as jax.devices(), but got {devices!r}.")
    if len(set(found)) < len(found):
        raise ValueError("devices names a device twice. List each one once.")
    return found


def _mesh(devices: Devices) -> Mesh:
    return Mesh(np.array(devices), ("paths",))


def on_each(function: Callable[..., Any], devices: Devices) -> Callable[..., Any]:
    """Run `function(rank, *inputs)` on every device, and stack the results on all of them."""

    def local(*inputs: Any) -> Any:
        return jax.lax.all_gather(function(jax.lax.axis_index("paths"), *inputs), "paths")

    whole = PartitionSpec()
    return jax.shard_map(
        local, mesh=_mesh(devices), in_specs=whole, out_specs=whole, check_vma=False
    )


def replicate(tree: Any, devices: Devices) -> Any:
    """Copy arrays that every process holds to all the devices."""
    if len(devices) == 1:
        return jax.device_put(tree, devices[0])
    return jax.device_put(tree, NamedSharding(_mesh(devices), PartitionSpec()))


def spans_processes(devices: Devices) -> bool:
    return len({device.process_index for device in devices}) > 1


def leads(devices: Devices) -> bool:
    """Whether this process is the one that prints and writes."""
    return jax.process_index() == min(device.process_index for device in devices)


def gather(value: int, devices: Devices) -> list[int]:
    """A small integer from every process, so that all can take the same decision."""
    if not spans_processes(devices):
        return [value]
    return np.asarray(multihost_utils.process_allgather(np.int32(value))).ravel().tolist()


@contextlib.contextmanager
def without_nan_checks() -> Iterator[None]:
    """Probes and coarse levels may overflow on a sound model, and real faults are reported."""
    with jax.debug_nans(False), jax.debug_infs(False):
        yield
