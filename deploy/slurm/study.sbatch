#!/bin/bash
# Runs one study in one allocation: the coordinator on the first node, and a worker for each task.
#
#   sbatch --ntasks=32 --time=8:00:00 --partition=... --account=... study.sbatch STUDY.toml [DIR]
#
# DIR must be on a file system that all the nodes share. If time runs out, submit the same line again,
# and the study resumes. For a simulator that needs several cores, add --cpus-per-task.
#SBATCH --job-name=calibrant
#SBATCH --output=calibrant-%j.log
set -euo pipefail

study=${1:?give the study file}
folder=${2:-${study%.toml}-results}
calibrant=${CALIBRANT:-calibrant}

# What Slurm gives as [[days-]hours:]minutes:seconds, less a margin in which to leave.
wall_time=()
left=$(squeue --noheader --jobs="$SLURM_JOB_ID" --format=%L)
if [[ $left =~ ^(([0-9]+)-)?(([0-9]+):)?([0-9]+):([0-9]+)$ ]]; then
    part=("${BASH_REMATCH[@]}")
    seconds=$(((10#${part[2]:-0} * 24 + 10#${part[4]:-0}) * 3600 + 10#${part[5]} * 60 + 10#${part[6]}))
    wall_time=(--wall-time "$((seconds > 60 ? seconds - 30 : seconds))s")
fi

rm -f "$folder/client.json"
"$calibrant" coordinator --dir "$folder" --listen "${CALIBRANT_LISTEN:-0.0.0.0:0}" &
coordinator=$!
trap 'kill $(jobs -p) 2>/dev/null; wait' EXIT
until [ -f "$folder/client.json" ]; do
    kill -0 "$coordinator"
    sleep 0.2
done

srun --kill-on-bad-exit=0 --wait=0 --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" \
    "$calibrant" worker --access "$folder/worker.json" --work-dir "$folder/work" "${wall_time[@]}" &
"$calibrant" submit "$study" --access "$folder/client.json" --wait --to "$folder"
