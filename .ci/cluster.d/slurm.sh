# A one-node Slurm on loopback, in a scratch folder.
. .ci/common.sh
install_packages slurmctld slurmd slurm-client munge jq

scratch=$(mktemp -d)
chmod 755 "$scratch"
finish() {
    local code=$?
    [ "$code" = 0 ] || tail -n 20 "$scratch"/*.log "$scratch"/*/slurm/*.log || true
    scancel --signal=KILL --full --user="$(id -u)" 2>/dev/null || true
    wait_for 30 "the jobs end" queue_is_empty || true
    kill $(jobs -p) 2>/dev/null || true
    wait
    umount "$scratch/small" 2>/dev/null || true
    rm -rf "$scratch"
}
queue_is_empty() { [ -z "$(squeue --noheader)" ]; }
export SLURM_CONF=$scratch/slurm.conf
trap finish EXIT

mkdir "$scratch"/{state,spool,munge}
sed "s|HOST|$(hostname -s)|g; s|DIR|$scratch|g" .ci/cluster.d/slurm.conf >"$SLURM_CONF"
(umask 077 && head -c 128 /dev/urandom >"$scratch/munge/key")
munged -F -f --key-file "$scratch/munge/key" --socket "$scratch/munge/sock" --pid-file "$scratch/munge/pid" \
    --seed-file "$scratch/munge/seed" >"$scratch/munged.log" 2>&1 &
wait_for 30 "munge starts" test -S "$scratch/munge/sock"
slurmctld -D >"$scratch/slurmctld.log" 2>&1 &
slurmd -D >"$scratch/slurmd.log" 2>&1 &
node_is_idle() { [ "$(sinfo --noheader --format=%T)" = idle ]; }
wait_for 90 "Slurm starts" node_is_idle

echo "-- one allocation"
slow_study "$scratch/one" one 16 0.2
CALIBRANT=$calibrant CALIBRANT_LISTEN=127.0.0.1:0 timeout 300 sbatch --wait --ntasks=3 --time=10 --chdir="$scratch/one" \
    --output="$scratch/one.log" deploy/slurm/study.sbatch study.toml results
holds '.state == "finished" and .runs.succeeded == 16' cat "$scratch/one/results/summary.json"

echo "-- automatic allocation, through a rejection, a cancelled job and a wall-time kill"
export CALIBRANT_ACCESS=$scratch/hub/client.json
scontrol update PartitionName=main State=INACTIVE
"$calibrant" coordinator --dir "$scratch/hub" --slurm-jobs 3 --slurm-time 10m --slurm-partition main --slurm-account test \
    --slurm-idle 5s --slurm-poll 500ms 2>"$scratch/hub.log" &
wait_for 30 "the coordinator starts" "$calibrant" status
slow_study "$scratch/auto" auto 30 "1; while [ -e '$scratch/hold' ]; do sleep 0.2; done"
touch "$scratch/hold"
"$calibrant" submit "$scratch/auto/study.toml"
wait_for 60 "the rejection is reported" holds '.allocation_problem | contains("sbatch failed")' "$calibrant" status --json
scontrol update PartitionName=main State=UP
wait_for 120 "three jobs are busy" holds '.runs.running == 3' "$calibrant" status auto --json

mapfile -t jobs < <(squeue --noheader --format=%i)
[ "${#jobs[@]}" = 3 ]
scancel "${jobs[0]}"
scontrol update JobId="${jobs[1]}" EndTime=now+2
has_state() { scontrol show job "$1" | grep -q "JobState=$2"; }
wait_for 60 "the job is cancelled" has_state "${jobs[0]}" CANCELLED
wait_for 180 "the job runs out of time" has_state "${jobs[1]}" TIMEOUT
rm "$scratch/hold"
timeout 300 "$calibrant" watch auto
holds '.runs.succeeded == 30 and .runs.failed == 0' "$calibrant" status auto --json
[ "$("$calibrant" logs auto --all | grep -cE "slurm-(${jobs[0]}|${jobs[1]}): abandoned")" = 2 ]
wait_for 60 "the idle workers leave" queue_is_empty

echo "-- a lent allocation"
export CALIBRANT_ACCESS=$scratch/lent/client.json
"$calibrant" coordinator --dir "$scratch/lent" 2>"$scratch/lent.log" &
wait_for 30 "the coordinator starts" "$calibrant" status
CALIBRANT=$calibrant sbatch --ntasks=2 --time=10 --output="$scratch/lender.log" deploy/slurm/workers.sbatch "$scratch/lent/worker.json"
timeout 300 "$calibrant" submit "$scratch/one/study.toml" --wait >/dev/null

echo "-- a disk that really is full"
mkdir "$scratch/small"
mount -t tmpfs -o size=400k tmpfs "$scratch/small"
slow_study "$scratch/full" full 40 0
if "$calibrant" run "$scratch/full/study.toml" --dir "$scratch/small" 2>"$scratch/full.log"; then exit 1; fi
grep "disk is full" "$scratch/full.log"
mount -o remount,size=50m "$scratch/small"
"$calibrant" run "$scratch/full/study.toml" --dir "$scratch/small" >/dev/null
holds '.runs.succeeded == 40' cat "$scratch/small/summary.json"
