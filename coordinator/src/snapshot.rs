//! A study's whole record as one file, for commands that read a folder while a coordinator owns it.
//!
//! `Export` sends it only when it is asked for by name. It is no part of the API, and passes only
//! between equal versions of Calibrant.

use std::collections::BTreeMap;
use std::sync::Arc;

use calibrant_common::{Bundle, Point, Study, digest};
use calibrant_planner::findings::Conclusion;
use calibrant_planner::{Ending, Phase, Progress, Run, RunId, StageRecord, StudyRecord};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::revision::revise;

pub const FILE: &str = "snapshot.json";
const VERSION: &str = env!("CARGO_PKG_VERSION");

#[derive(Serialize, Deserialize)]
struct Snapshot {
    version: String,
    file_name: String,
    text: String,
    /// Of the files that the text names. They can be large, and the reader has its own copies.
    files_digest: String,
    phase: Phase,
    message: String,
    stages: Vec<StageSnapshot>,
    runs: Vec<RunSnapshot>,
}

#[derive(Serialize, Deserialize)]
struct StageSnapshot {
    memory: Arc<str>,
    history: Vec<Progress>,
    conclusion: Option<Value>,
}

#[derive(Serialize, Deserialize)]
struct RunSnapshot {
    stage: usize,
    seed: u64,
    point: Point,
    by_hand: bool,
    withdrawn: bool,
    ending: Option<EndingSnapshot>,
}

#[derive(Serialize, Deserialize)]
struct EndingSnapshot {
    order: usize,
    succeeded: bool,
    outputs: Vec<Option<f64>>,
}

pub(crate) fn write(record: &StudyRecord) -> serde_json::Result<Vec<u8>> {
    let stage = |stage: &StageRecord| {
        let conclusion = stage.conclusion.as_ref().map(serde_json::to_value).transpose()?;
        Ok(StageSnapshot { memory: stage.memory.clone(), history: stage.history.clone(), conclusion })
    };
    let ending = |ending: &Ending| EndingSnapshot {
        order: ending.order,
        succeeded: ending.succeeded,
        outputs: ending.outputs.iter().map(|value| Some(*value).filter(|value| !value.is_nan())).collect(),
    };
    let run = |run: &Arc<Run>| RunSnapshot {
        stage: run.stage,
        seed: run.seed,
        point: run.point.clone(),
        by_hand: run.by_hand,
        withdrawn: run.withdrawn,
        ending: run.ending.as_ref().map(ending),
    };
    let bundle = &record.study.bundle;
    serde_json::to_vec(&Snapshot {
        version: VERSION.to_owned(),
        file_name: bundle.name.clone(),
        text: bundle.text.clone(),
        files_digest: digest("", &bundle.files),
        phase: record.phase,
        message: record.message.clone(),
        stages: record.stages.iter().map(stage).collect::<serde_json::Result<_>>()?,
        runs: record.runs.iter().map(run).collect(),
    })
}

/// The record under the present `study` file, as the store would give it. `None` if only its runs
/// can still be of use, because it is of another version or the study's files have changed.
pub fn read(content: &[u8], study: &Arc<Study>) -> Option<StudyRecord> {
    let snapshot: Snapshot = serde_json::from_slice(content).ok()?;
    let files = &study.bundle.files;
    if snapshot.version != VERSION || snapshot.files_digest != digest("", files) {
        return None;
    }
    let bundle =
        Bundle { name: snapshot.file_name.clone(), text: snapshot.text.clone(), files: files.clone() };
    let mut live = StudyRecord::new(Arc::new(Study::from_stored(bundle).ok()?));
    let names = live.study.outputs.clone();
    (live.phase, live.message) = (snapshot.phase, snapshot.message.clone());
    for ((stage, sent), settings) in live.stages.iter_mut().zip(&snapshot.stages).zip(&live.study.stages) {
        let conclusion =
            sent.conclusion.as_ref().map(|json| Conclusion::read(json, settings.goal)).transpose().ok()?;
        *stage = StageRecord {
            memory: sent.memory.clone(),
            history: sent.history.clone(),
            conclusion: conclusion.map(Arc::new),
        };
    }
    snapshot.add_runs(&names, &mut live);
    let mut record = revise(live, study.clone()).ok()??;
    snapshot.add_runs(&names, &mut record);
    Some(record)
}

impl Snapshot {
    /// `names` are those of the snapshot's outputs, which the record may have in another order.
    fn add_runs(&self, names: &[String], record: &mut StudyRecord) {
        let mut ended = BTreeMap::new();
        for (id, run) in (1..).map(RunId).zip(&self.runs) {
            let ending = run.ending.as_ref().map(|ending| {
                ended.insert(ending.order, id);
                let outputs = names.iter().cloned().zip(ending.outputs.iter().copied()).collect();
                Ending::new(ending.order, ending.succeeded, &outputs, &record.study.outputs)
            });
            let RunSnapshot { stage, seed, by_hand, withdrawn, .. } = *run;
            record.runs.push(Arc::new(Run {
                id,
                stage,
                seed,
                point: run.point.clone(),
                ending,
                by_hand,
                withdrawn,
            }));
        }
        record.ended = ended.into_values().collect();
    }
}
