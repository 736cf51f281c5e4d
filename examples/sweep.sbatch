#!/usr/bin/env bash
# One allocation for a whole sweep:  sbatch examples/sweep.sbatch SWEEP.toml STORE
# If its time runs out, submit it again, and it goes on where it stopped.
#SBATCH --job-name=ilcsweep
#SBATCH --ntasks=64
#SBATCH --mem-per-cpu=2G
#SBATCH --time=02:00:00
set -euo pipefail

scheduler="$PWD/scheduler-$SLURM_JOB_ID.json"  # which every node must see
trap 'kill $(jobs -p); rm -f "$scheduler"' EXIT

dask scheduler --scheduler-file "$scheduler" --port 0 --dashboard-address 127.0.0.1:0 &
srun dask worker --scheduler-file "$scheduler" --nthreads 1 --no-dashboard &
ilcsweep run "$1" -o "$2" --scheduler-file "$scheduler" --max-wait 600
