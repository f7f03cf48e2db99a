#!/bin/bash
#SBATCH --job-name=dppjax
#SBATCH --nodes=2
#SBATCH --gpus-per-node=4
#SBATCH --ntasks-per-node=4
#SBATCH --cpus-per-task=4
#SBATCH --mem=32G
#SBATCH --time=00:15:00
#SBATCH --requeue

# Submit from this folder, in an environment that has dppjax[cuda]. JAX gives each task the GPU with its
# number on the node, so there is one task a GPU, and --gpus-per-task, which renumbers them, is not used.
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" python fit.py
