//! Stores a new study, or an edit of one.

use std::sync::Arc;

use calibrant_common::Study;
use calibrant_planner::{StudyId, StudyRecord};
use rusqlite::params;

use super::{Fallible, Store};
use crate::Error;
use crate::change::Change;
use crate::revision::revise;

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
        let revised = self.load(&study.name)?.map(|stored| revise(stored, study.clone())).transpose()?;
        let Some(mut record) = revised.flatten() else { return Ok(StudyRecord::new(study)) };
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
