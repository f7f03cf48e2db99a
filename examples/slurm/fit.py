"""One fit spread over every task of a Slurm job. Submit it with `sbatch cpu.sbatch` or `sbatch gpu.sbatch`.

Every task runs this same script, with the same key and data, and ends with the whole fit.
"""

import os

import jax

import dppjax

# This must come before JAX first touches a device. It finds the other tasks from Slurm's variables.
if int(os.environ.get("SLURM_NTASKS", "1")) > 1:
    jax.distributed.initialize()

# A job that was requeued carries on from its checkpoint, which must be on storage that all nodes share.
checkpoint = f"galaxy-{os.environ.get('SLURM_JOB_ID', 'local')}.nc"
if os.path.exists(checkpoint):
    fit = dppjax.load(checkpoint).resume(progress=False, checkpoint=checkpoint)
else:
    y = dppjax.load_galaxy()
    fit = dppjax.run_chains(jax.random.key(0), y, n_chains=1024, progress=False, checkpoint=checkpoint)

if jax.process_index() == 0:
    print(fit.summary())
    print(f"The fit is in {checkpoint}")
