//! Automatic allocation against stand-ins for Slurm's commands. `.ci/cluster` uses the real ones.

use std::os::unix::fs::PermissionsExt;

use rustix::process::Signal;

use crate::support::{Lab, assert_mentions, holding, is_alive, send, wait_until};

/// A job is a background process with a file in `queue`. While `closed` exists, jobs are rejected.
const SBATCH: &str = r#"printf '%s\n' "$@" > $LAB/arguments
[ -e $LAB/closed ] && { echo 'sbatch: error: Invalid account' >&2; exit 1; }
touch $LAB/queue/$$
( SLURM_JOB_ID=$$ sh worker.sh & echo $! >> $LAB/jobs; wait; rm -f $LAB/queue/$$ ) > /dev/null 2>&1 &
echo "$$;cluster""#;
const SQUEUE: &str = r#"for job in $(ls $LAB/queue); do echo "$job RUNNING"; done"#;

#[test]
fn jobs_come_with_work_survive_rejection_and_loss_and_leave_when_idle() {
    let lab = Lab::with_plane(&holding(3), "labels = [\"it's $HOME\"]", "runs = 10");
    for (name, script) in [("bin/sbatch", SBATCH), ("bin/squeue", SQUEUE), ("bin/scancel", "")] {
        lab.write(name, &format!("#!/bin/sh\nLAB='{}'\n{script}\n", lab.root().display()));
        std::fs::set_permissions(lab.path(name), std::fs::Permissions::from_mode(0o755)).unwrap();
    }
    ["closed", "hold", "queue/.keep"].iter().for_each(|name| lab.write(name, ""));
    let mut command = lab.command(
        "coordinator --dir state --lease 1h --slurm-jobs 2 --slurm-time 90m --slurm-partition short --slurm-account physics \
         --slurm-option --mem=2G --slurm-idle 2s --slurm-poll 100ms",
    );
    command
        .arg("--slurm-label=it's $HOME")
        .env("PATH", format!("{}:{}", lab.path("bin").display(), std::env::var("PATH").unwrap()));
    let _coordinator = lab.serve(command);

    lab.succeeds("submit study.toml");
    wait_until("the rejection is reported", || {
        lab.status("")["allocation_problem"]
            .as_str()
            .is_some_and(|problem| problem.contains("Invalid account"))
    });
    assert_mentions(
        &lab.read("arguments"),
        &["--partition=short\n", "--account=physics\n", "--time=90\n", "--mem=2G\n"],
    );
    std::fs::remove_file(lab.path("closed")).unwrap();

    // The job vanishes from the queue. Its run must not wait an hour for the lease to end.
    wait_until("run 3 hangs", || !lab.read("held").is_empty());
    assert!(lab.path("queue").read_dir().unwrap().count() <= 1 + 2);
    send(lab.pids("held")[0], Signal::KILL);
    wait_until("its simulator ends", || !is_alive(lab.pids("held")[1]));
    std::fs::remove_file(lab.path("hold")).unwrap();
    assert_mentions(&lab.succeeds("watch plane").stdout, &["10 succeeded, 0 failed"]);
    wait_until("the idle workers leave", || !lab.pids("jobs").into_iter().any(is_alive));
    assert!(lab.status("")["allocation_problem"].is_null());
}
