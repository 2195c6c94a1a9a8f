#!/bin/bash
#SBATCH --job-name=albdft
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=16
#SBATCH --cpus-per-task=4
#SBATCH --time=12:00:00
# Submit it again to continue: status 4 means that the time limit stopped the run.

export OMP_NUM_THREADS=$SLURM_CPUS_PER_TASK
run=runs/liquid

if [ -e "$run/checkpoint.h5" ]; then
  srun albdft resume "$run" --max-time 11:45:00
else
  srun albdft md examples/melt_and_cool.toml --out "$run" --max-time 11:45:00 --checkpoint-interval 30min
fi
