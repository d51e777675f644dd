//! A study's progress: a bar on a terminal, and plain lines elsewhere.

use std::time::{Duration, Instant};

use calibrant_proto::v1::{State, StudyStatus};
use indicatif::{HumanDuration, ProgressBar, ProgressStyle};

use super::{note, rounded};

/// A plain line is printed for each tenth of a stage, and for any news after this long.
const QUIET: Duration = Duration::from_secs(30);

pub(crate) struct ProgressView {
    bar: ProgressBar,
    /// Whether a lack of workers is news, as it is not while `run` starts its own.
    tells_waiting: bool,
    /// The stage, tenth and state of the last plain line, its text, and when it was printed.
    last: Option<((u32, u32, State), String, Instant)>,
    /// When a run was first seen to be under way, and how many had ended then.
    start: Option<(Instant, u32)>,
}

pub(crate) fn has_ended(status: &StudyStatus) -> bool {
    !matches!(status.state(), State::Running | State::Paused)
}

pub(crate) fn state_name(status: &StudyStatus) -> String {
    status.state().as_str_name().trim_start_matches("STATE_").to_lowercase()
}

impl ProgressView {
    pub(crate) fn new(tells_waiting: bool) -> Self {
        let style = ProgressStyle::with_template("{prefix} [{bar:24}] {wide_msg}")
            .unwrap_or(ProgressStyle::default_bar());
        Self {
            bar: ProgressBar::new(1).with_style(style.progress_chars("=> ")),
            tells_waiting,
            last: None,
            start: None,
        }
    }

    /// At the pace so far, if all the remaining runs are spent.
    fn time_left(&mut self, status: &StudyStatus) -> Option<Duration> {
        let ended = status.succeeded + status.failed;
        self.start = self.start.or((status.running > 0).then(|| (Instant::now(), ended)));
        let (since, before) =
            self.start.filter(|(since, before)| since.elapsed().as_secs() > 2 && ended > before + 1)?;
        let open = status.stages.iter().filter(|stage| stage.stopped_because.is_empty());
        let left: u32 = open.map(|stage| stage.runs.saturating_sub(stage.succeeded + stage.failed)).sum();
        (left > 0 && status.state() == State::Running).then(|| since.elapsed() / (ended - before) * left)
    }

    pub(crate) fn show(&mut self, status: &StudyStatus) {
        let Some(stage) = status.stages.get((status.stage as usize).saturating_sub(1)) else { return };
        let done = stage.succeeded + stage.failed;
        let title = format!("stage {}/{} {}", status.stage, status.stages.len(), stage.goal);
        let mut parts = vec![format!("{done}/{} runs", stage.runs)];
        parts.extend((stage.failed > 0).then(|| format!("{} failed", stage.failed)));
        parts.extend((!has_ended(status)).then(|| format!("{} busy", status.running)));
        parts.extend(
            stage.remaining_uncertainty.map(|uncertainty| format!("uncertainty {}", rounded(uncertainty, 2))),
        );
        parts.extend((status.state() == State::Paused).then(|| "paused".to_owned()));
        parts.extend(
            (!status.waiting_for.is_empty() && self.tells_waiting)
                .then(|| format!("waiting for {}", status.waiting_for)),
        );
        parts.extend((status.suggested > 0).then(|| {
            format!("{} suggested and not yet told (`tell` takes or withdraws them)", status.suggested)
        }));
        parts.extend(self.time_left(status).map(|left| format!("about {} left", HumanDuration(left))));
        let details = parts.join(", ");

        if !self.bar.is_hidden() {
            self.bar.set_length(stage.runs.into());
            self.bar.set_position(done.into());
            self.bar.set_prefix(title);
            self.bar.set_message(details);
            return;
        }
        let (mark, line) =
            ((status.stage, 10 * done / stage.runs.max(1), status.state()), format!("{title}: {details}"));
        if self
            .last
            .as_ref()
            .is_none_or(|(last, text, when)| *text != line && (*last != mark || when.elapsed() > QUIET))
        {
            note(&line);
            self.last = Some((mark, line, Instant::now()));
        }
    }
}

impl Drop for ProgressView {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}
