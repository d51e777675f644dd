//! A scratch folder in which to run the binary, and ways to read what it wrote.

use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

pub(crate) struct Lab(tempfile::TempDir);

/// What a command that has ended left behind.
#[derive(Debug)]
pub(crate) struct Ended {
    pub(crate) code: Option<i32>,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

/// A process that a test started. It is killed when dropped.
pub(crate) struct Running {
    child: Child,
    stdout: tempfile::NamedTempFile,
    stderr: tempfile::NamedTempFile,
}

/// The end of a simulator in `sh`, which finds its parameters in `$1` and `$2`.
pub(crate) const PLANE: &str =
    r#"awk -v a="$1" -v b="$2" 'BEGIN { printf "{\"sum\": %.17g, \"gap\": %.17g}\n", a + b, a - b }'"#;

impl Lab {
    pub(crate) fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// A lab with `study.toml`, whose simulator runs `before` and then gives `sum` = a + b and
    /// `gap` = a − b. The posterior has a = 0.6 and b = 0.4, each ± 0.05/√2. `$LAB` is the lab's folder.
    pub(crate) fn with_plane(before: &str, simulator: &str, stage: &str) -> Self {
        let lab = Self::new();
        lab.write("model.sh", &format!("LAB='{}'\n{before}\n{PLANE}\n", lab.root().display()));
        lab.write(
            "study.toml",
            &format!(
                "name = 'plane'
[parameters]
a = {{ min = 0, max = 1 }}
b = {{ min = 0, max = 1 }}
[observations]
sum = {{ value = 1, sd = 0.05 }}
gap = {{ value = 0.2, sd = 0.05 }}
[simulator]
command = ['sh', 'model.sh', '{{a}}', '{{b}}']
{simulator}
[[stage]]
goal = 'calibrate'
samples = 1000
{stage}
"
            ),
        );
        lab
    }

    pub(crate) fn root(&self) -> &Path {
        self.0.path()
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.root().join(name)
    }

    pub(crate) fn write(&self, name: &str, content: &(impl AsRef<[u8]> + ?Sized)) {
        std::fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        std::fs::write(self.path(name), content).unwrap();
    }

    /// Empty if the file does not exist yet.
    pub(crate) fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap_or_default()
    }

    #[track_caller]
    pub(crate) fn edit(&self, name: &str, from: &str, to: &str) {
        assert!(self.read(name).contains(from), "{from}");
        self.write(name, &self.read(name).replace(from, to));
    }

    /// Copies one of the project's examples into the lab.
    pub(crate) fn copy_example(&self, name: &str) {
        let entries = Path::new(env!("CARGO_MANIFEST_DIR")).join("examples").join(name).read_dir().unwrap();
        for entry in entries.map(Result::unwrap).filter(|entry| entry.path().is_file()) {
            std::fs::copy(entry.path(), self.root().join(entry.file_name())).unwrap();
        }
    }

    /// Copies a folder of `tests/data`, with all that is in it, into the lab.
    pub(crate) fn copy_data(&self, folder: &str) {
        copy_folder(&data(folder), self.root());
    }

    /// The binary with `arguments`, which are split at spaces.
    pub(crate) fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_calibrant"));
        command
            .args(arguments.split(' '))
            .current_dir(self.root())
            .env("TMPDIR", self.root())
            .env("LC_ALL", "C");
        command.env("CALIBRANT_ACCESS", "state/client.json").env_remove("SLURM_JOB_END_TIME");
        command
    }

    pub(crate) fn start(&self, arguments: &str) -> Running {
        Running::new(self.command(arguments))
    }

    /// Runs a command that must exit with `code`.
    #[track_caller]
    pub(crate) fn exits(&self, code: i32, arguments: &str) -> Ended {
        let ended = self.start(arguments).wait();
        assert!(
            ended.code == Some(code) && !ended.stderr.contains("panicked"),
            "{arguments}: {:?}\n{}{}",
            ended.code,
            ended.stdout,
            ended.stderr
        );
        ended
    }

    #[track_caller]
    pub(crate) fn succeeds(&self, arguments: &str) -> Ended {
        self.exits(0, arguments)
    }

    /// Runs `study.toml` into `out`, and returns the summary.
    #[track_caller]
    pub(crate) fn run(&self) -> Value {
        self.succeeds("run study.toml --dir out --workers 2");
        self.summary("out")
    }

    pub(crate) fn summary(&self, folder: &str) -> Value {
        serde_json::from_str(&self.read(&format!("{folder}/summary.json"))).unwrap()
    }

    pub(crate) fn table(&self, name: &str) -> Csv {
        Csv::parse(&self.read(name))
    }

    /// What `predict` says of the points in `csv`.
    #[track_caller]
    pub(crate) fn predict(&self, csv: &str) -> Csv {
        self.write("at.csv", csv);
        Csv::parse(&self.succeeds("predict study.toml --dir out --at at.csv").stdout)
    }

    /// Starts a coordinator on the folder `state`, with further arguments, and waits until it listens.
    pub(crate) fn coordinator(&self, arguments: &str) -> Running {
        self.serve(self.command(format!("coordinator --dir state {arguments}").trim()))
    }

    pub(crate) fn serve(&self, command: Command) -> Running {
        let running = Running::new(command);
        wait_until("the coordinator listens", || {
            running.stderr().contains("listening") || running.stderr().contains("error")
        });
        assert_mentions(&running.stderr(), &["listening"]);
        running
    }

    pub(crate) fn worker(&self, arguments: &str) -> Running {
        self.start(format!("worker --access state/worker.json {arguments}").trim())
    }

    /// What `status --json` says of a study, or of all if `name` is empty.
    pub(crate) fn status(&self, name: &str) -> Value {
        serde_json::from_str(&self.succeeds(format!("status --json {name}").trim()).stdout).unwrap()
    }

    /// The process ids that simulators have appended to a file.
    pub(crate) fn pids(&self, name: &str) -> Vec<u32> {
        self.read(name).split_whitespace().map(|pid| pid.parse().unwrap()).collect()
    }
}

pub(crate) fn data(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/data").join(name)
}

fn copy_folder(from: &Path, to: &Path) {
    std::fs::create_dir_all(to).unwrap();
    for entry in from.read_dir().unwrap().map(Result::unwrap) {
        let copy = to.join(entry.file_name());
        if entry.path().is_dir() {
            copy_folder(&entry.path(), &copy);
        } else {
            std::fs::write(copy, std::fs::read(entry.path()).unwrap()).unwrap();
        }
    }
}

impl Running {
    pub(crate) fn new(mut command: Command) -> Self {
        let [stdout, stderr] = [(); 2].map(|()| tempfile::NamedTempFile::new().unwrap());
        let child = command
            .stdin(Stdio::null())
            .stdout(stdout.reopen().unwrap())
            .stderr(stderr.reopen().unwrap())
            .spawn()
            .unwrap();
        Self { child, stdout, stderr }
    }

    pub(crate) fn signal(&self, signal: Signal) {
        send(self.child.id(), signal);
    }

    pub(crate) fn stderr(&self) -> String {
        std::fs::read_to_string(&self.stderr).unwrap()
    }

    #[track_caller]
    pub(crate) fn wait(mut self) -> Ended {
        let ended = holds_soon(|| self.child.try_wait().unwrap().is_some());
        assert!(ended, "it never ended: {}", self.stderr());
        Ended {
            code: self.child.wait().unwrap().code(),
            stdout: std::fs::read_to_string(&self.stdout).unwrap(),
            stderr: self.stderr(),
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

pub(crate) fn send(pid: u32, signal: Signal) {
    kill_process(Pid::from_raw(pid as i32).unwrap(), signal).unwrap();
}

/// A zombie, which an init process has yet to reap, is not alive.
pub(crate) fn is_alive(pid: u32) -> bool {
    let zombie = std::fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| stat.contains(") Z "));
    rustix::process::test_kill_process(Pid::from_raw(pid as i32).unwrap()).is_ok() && !zombie
}

/// The limit only keeps a broken test from hanging.
fn holds_soon(mut condition: impl FnMut() -> bool) -> bool {
    let start = Instant::now();
    while !condition() {
        if start.elapsed() > Duration::from_secs(240) {
            return false;
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    true
}

#[track_caller]
pub(crate) fn wait_until(what: &str, condition: impl FnMut() -> bool) {
    assert!(holds_soon(condition), "it never happened: {what}");
}

#[track_caller]
pub(crate) fn assert_near(actual: impl Into<Value>, expected: f64, tolerance: f64) {
    let actual = actual.into();
    assert!(
        actual.as_f64().is_some_and(|actual| (actual - expected).abs() <= tolerance),
        "{actual} is not {expected} ± {tolerance}"
    );
}

#[track_caller]
pub(crate) fn assert_mentions(text: &str, parts: &[&str]) {
    parts.iter().for_each(|part| assert!(text.contains(part), "`{part}` is not in:\n{text}"));
}

#[derive(Debug, PartialEq)]
pub(crate) struct Csv {
    pub(crate) header: Vec<String>,
    pub(crate) rows: Vec<Vec<String>>,
}

impl Csv {
    pub(crate) fn parse(text: &str) -> Self {
        let mut reader = csv::Reader::from_reader(text.as_bytes());
        let header = reader.headers().unwrap().iter().map(str::to_owned).collect();
        Self { header, rows: reader.deserialize().map(Result::unwrap).collect() }
    }

    #[track_caller]
    pub(crate) fn text(&self, name: &str) -> Vec<&str> {
        let column = self.header.iter().position(|other| other == name).expect(name);
        self.rows.iter().map(|row| row[column].as_str()).collect()
    }

    /// An empty cell is NaN.
    #[track_caller]
    pub(crate) fn numbers(&self, name: &str) -> Vec<f64> {
        self.text(name)
            .iter()
            .map(|cell| if cell.is_empty() { f64::NAN } else { cell.parse().unwrap() })
            .collect()
    }
}

/// One block of `tests/data/reference.json`.
pub(crate) fn reference(block: &str) -> Value {
    serde_json::from_str::<Value>(include_str!("../data/reference.json")).unwrap()[block].take()
}

/// For [`Lab::with_plane`]: notes each start, and makes run `number` hang for as long as the file `hold` exists.
pub(crate) fn holding(number: usize) -> String {
    format!(
        "echo $CALIBRANT_RUN >> $LAB/started; echo $PPID >> $LAB/workers
if [ $CALIBRANT_RUN = {number} ] && [ -e $LAB/hold ]; then
  sleep 1000 & echo $PPID $$ $! > $LAB/held.tmp; mv $LAB/held.tmp $LAB/held
  while [ -e $LAB/hold ]; do sleep 0.05; done
fi"
    )
}
