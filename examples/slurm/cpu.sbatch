#!/bin/bash
#SBATCH --job-name=dppjax
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=16
#SBATCH --mem=16G
#SBATCH --time=00:15:00
#SBATCH --requeue

# Submit from this folder, in an environment that has dppjax. One task uses all the cores that it is given.
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" python fit.py
