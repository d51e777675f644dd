#!/bin/bash
# Lends an allocation to a coordinator that is already running: a worker for each task, which leaves
# after five idle minutes.
#
#   sbatch --ntasks=32 --time=8:00:00 workers.sbatch STATE/worker.json --wall-time 7h55m
#
# Arguments after the access file go to each worker.
#SBATCH --job-name=calibrant-workers
#SBATCH --output=calibrant-workers-%j.log
set -euo pipefail

access=${1:?give the worker.json of the coordinator}
shift
exec srun --kill-on-bad-exit=0 --wait=0 --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" \
    "${CALIBRANT:-calibrant}" worker --access "$access" --idle-exit 5m "$@"
