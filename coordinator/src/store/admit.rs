//! Stores a new study, or an edit of one.

use std::sync::Arc;

use calibrant_common::Study;
use calibrant_common::study::Changes;
use rusqlite::params;

use super::{Fallible, Store};
use crate::Error;
use crate::record::{Change, Phase, StudyId, StudyRecord};

impl StudyRecord {
    /// How `study` differs from the stored one. `None` if the record has no successful run to keep
    /// and is best started afresh: so a simulator that never worked can be mended freely.
    fn edit(&self, study: &Study) -> Result<Option<Changes>, Error> {
        let begun = self.runs.iter().map(|run| run.stage + 1).max().unwrap_or(0);
        let changes = study.changes_from(&self.study, begun);
        let has_nothing =
            self.tally(None).0 == 0 && !self.runs.iter().any(|run| run.by_hand && run.is_open());
        if has_nothing && (self.phase == Phase::Failed || !changes.conflicts.is_empty()) {
            Ok(None)
        } else if changes.conflicts.is_empty() {
            Ok(Some(changes))
        } else {
            Err(Error::Conflict { study: study.name.clone(), reasons: changes.conflicts })
        }
    }
}

impl Store {
    /// Refuses a folder that holds another study, whose result files would be overwritten.
    pub fn require_sole(&self, name: &str) -> Result<(), Error> {
        let other = self.names()?.into_iter().find(|other| other != name);
        let refusal = |other| {
            format!("{} holds the study `{other}`, not `{name}`; give another --dir", self.folder().display())
        };
        other.map_or(Ok(()), |other| Err(Error::NotNow(refusal(other))))
    }

    /// The stored runs under the present study file, without storing anything.
    pub fn view(&self, study: Arc<Study>) -> Result<StudyRecord, Error> {
        let mut record = StudyRecord::new(study);
        let Some(stored) = self.load(&record.study.name)? else { return Ok(record) };
        let Some(changes) = stored.edit(&record.study)? else { return Ok(record) };
        record.id = stored.id;
        for (index, (stage, before)) in record.stages.iter_mut().zip(stored.stages).enumerate() {
            stage.history = before.history;
            stage.memory = if changes.remodelled { Arc::default() } else { before.memory };
            stage.conclusion =
                before.conclusion.filter(|_| changes.from_stage.is_none_or(|from| index < from));
        }
        if changes.from_stage.is_none() || stored.phase == Phase::Paused {
            (record.phase, record.message) = (stored.phase, stored.message);
        }
        self.explain(self.read_runs(&mut record)).map(|()| record)
    }

    /// Stores `study` over the one of its name, keeping the runs. If they no longer apply, nothing
    /// is written.
    pub fn admit(&self, study: Arc<Study>) -> Result<StudyRecord, Error> {
        let mut record = self.view(study)?;
        if record.id == StudyId(0) {
            record.id = StudyId(rand::random_range(1..1 << 63));
        }
        self.explain(self.rewrite(&record))?;
        self.withdraw_surplus(&mut record).map(|()| record)
    }

    /// Withdraws the runs that no worker has started, as far as a lowered budget has no room for them.
    fn withdraw_surplus(&self, record: &mut StudyRecord) -> Result<(), Error> {
        let (ledger, batch) = (self.ledger(record)?, self.batch()?);
        let budget = record.study.stages.get(ledger.stage).map_or(0, |stage| stage.runs);
        let surplus = ledger.spent.get(ledger.stage).map_or(0, |spent| spent.saturating_sub(budget));
        let unstarted = ledger.open.iter().rev().filter(|(_, run)| !run.by_hand && run.last_attempt.0 == 0);
        unstarted.take(surplus).try_for_each(|(&run, _)| batch.apply(record, &Change::Withdrawn { run }))?;
        batch.commit()
    }

    fn rewrite(&self, record: &StudyRecord) -> Fallible<()> {
        let (id, Study { name, bundle, .. }) = (record.id.0 as i64, &*record.study);
        let transaction = self.connection.unchecked_transaction()?;
        transaction.execute("DELETE FROM studies WHERE name = ? AND id != ?", params![name, id])?;
        transaction.execute(
            "INSERT INTO studies VALUES (?1, ?2, ?3, ?4, ?5, ?6)
             ON CONFLICT (id) DO UPDATE SET file_name = ?3, text = ?4, phase = ?5, message = ?6",
            params![id, name, bundle.name, bundle.text, record.phase.name(), record.message],
        )?;
        transaction.execute("DELETE FROM files WHERE study = ?", [id])?;
        for (path, file) in &bundle.files {
            transaction.execute(
                "INSERT INTO files VALUES (?, ?, ?, ?)",
                params![id, path, file.executable, &file.content[..]],
            )?;
        }
        transaction.execute("DELETE FROM stages WHERE study = ?", [id])?;
        transaction.execute(
            "DELETE FROM decisions WHERE study = ? AND stage >= ?",
            [id, record.stages.len() as i64],
        )?;
        for (index, stage) in record.stages.iter().enumerate() {
            let conclusion = stage.conclusion.as_ref().map(serde_json::to_string).transpose()?;
            transaction.execute(
                "INSERT INTO stages VALUES (?, ?, ?, ?)",
                params![id, index as i64, stage.memory, conclusion],
            )?;
        }
        Ok(transaction.commit()?)
    }
}
