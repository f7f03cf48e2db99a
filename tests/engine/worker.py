"""A process for the scale-out tests: python worker.py WORK OUT N_DEVICES [PORT N_PROCESSES INDEX]."""

import os
import sys
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxlib import _jax

import dppjax
from dppjax.engine.devices import Layout

GRIDS = [(1, 1), (1, 7), (5, 3), (2, 131)]


def blocks():
    """A cheap program, whose result names its inputs and the device that it ran on."""
    program = jax.jit(lambda shift, value: {"sum": shift[:, None] + value, "odd": value % 2 == 1})

    def run(shift, value):
        result = program(shift, value)
        (device,) = result["sum"].devices()
        return result | {"device": jnp.full(value.shape, device.id), "none": jnp.zeros((*value.shape, 0))}

    results = {}
    for grid in GRIDS:
        # 2⁻⁴⁰ is lost if anything on the way rounds to float32.
        shift, value = 1000.0 * np.arange(grid[0]) + 2.0**-40, np.arange(np.prod(grid)).reshape(grid)
        joined = Layout.plan(*grid, chain_bytes=1).map(run, shift, value, "float64")
        results |= {f"{name} {grid}": array for name, array in joined.items()}
    return results


def chains():
    """Five chains, which divide among neither two workers nor three."""
    warnings.simplefilter("ignore", dppjax.DppjaxWarning)
    options = {"n_chains": 5, "n_warmup": 5, "n_draws": 8, "capacity": 6, "progress": False}
    fit = dppjax.run_chains(jax.random.key(3), dppjax.load_galaxy()[::3], **options).extend(2, progress=False)
    return {"k": fit.n_components, "log_likelihood": fit.log_likelihood, "rho": fit.rho}


def meshes():
    """The user's own loop: on one device, under `shard_map`, and with its keys sharded over a mesh."""
    init, step = dppjax.sampler(dppjax.load_galaxy()[::8], capacity=3)
    mesh, spec = jax.make_mesh((jax.device_count(),), ("chain",)), jax.P("chain")
    keys = jax.random.split(jax.random.key(0), 4)
    sharded = jax.device_put(keys, jax.NamedSharding(mesh, spec))

    @jax.vmap
    def chains(key):
        return jax.lax.scan(lambda state, _: step(key, state), init(key), length=3)[1].log_likelihood

    found = {"alone": jax.jit(chains)(keys)}
    found["mapped"] = jax.jit(
        jax.shard_map(chains, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
    )(sharded)
    with jax.set_mesh(mesh):
        found["sharded"] = jax.jit(chains)(sharded)
    assert len(found["sharded"].devices()) == len(found["mapped"].devices()) == jax.device_count()
    return found


if __name__ == "__main__":
    work, out, n_devices, *cluster = sys.argv[1:]
    # One core each, so that the devices and processes alone decide the blocks, on any machine.
    if hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, [cores[os.getpid() % len(cores)]])
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_disable_most_optimizations", True)  # compiling is nearly all the cost here
    jax.config.update("jax_num_cpu_devices", int(n_devices))
    if cluster:
        port, n_processes, index = map(int, cluster)
        # Gloo would otherwise listen on the address of the machine's name, and JAX has no setting for that.
        _jax.make_gloo_tcp_collectives = partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(
            address,
            n_processes,
            index,
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
    np.savez(out, **{"blocks": blocks, "chains": chains, "meshes": meshes}[work]())
