//! What an edit of a study means for the work that is stored.

use super::{Stage, Study};
use crate::{Parameter, Scale};

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Changes {
    /// The reasons why stored runs no longer apply.
    pub conflicts: Vec<String>,
    /// The first stage whose conclusion no longer holds.
    pub from_stage: Option<usize>,
    /// Whether fitted emulators no longer apply.
    pub remodelled: bool,
}

impl Study {
    /// How this study differs from the `stored` one, of which `begun` stages have runs.
    pub fn changes_from(&self, stored: &Self, begun: usize) -> Changes {
        let mut conflicts = Vec::new();
        if !self.space.names().eq(stored.space.names()) {
            let list = |study: &Self| study.space.names().collect::<Vec<_>>().join(", ");
            conflicts.push(format!("the parameters were {} and are now {}", list(stored), list(self)));
        } else {
            for (now, before) in
                self.space.0.iter().zip(&stored.space.0).filter(|(a, b)| range(a) != range(b))
            {
                conflicts.push(format!(
                    "the range of `{}` was {} and is now {}",
                    now.name,
                    range(before),
                    range(now)
                ));
            }
        }
        let added = self.outputs.iter().filter(|name| !stored.outputs.contains(name)).take(5);
        conflicts.extend(added.map(|name| format!("the stored runs did not keep the output `{name}`")));
        if let (Some(now), Some(before)) = (&self.launch, &stored.launch) {
            if now.simulator.method != before.simulator.method {
                conflicts.push("the simulator, or the way it is called, has changed".to_owned());
            }
            let content =
                |files: &crate::Files, path: &String| files.get(path).map(|file| file.content.clone());
            let paths: std::collections::BTreeSet<&String> =
                now.files.keys().chain(before.files.keys()).collect();
            let edited =
                paths.into_iter().filter(|path| content(&now.files, path) != content(&before.files, path));
            conflicts.extend(edited.take(5).map(|path| format!("the simulator's file `{path}` has changed")));
        }
        for (index, before) in stored.stages.iter().enumerate().take(begun) {
            if self.stages.get(index).map(|stage| stage.goal) != Some(before.goal) {
                conflicts.push(format!(
                    "stage {} has runs, so its goal must stay `{}`",
                    index + 1,
                    before.goal.name()
                ));
            }
        }

        let remodelled = (&self.missing, self.stochastic, &self.forecasts)
            != (&stored.missing, stored.stochastic, &stored.forecasts)
            || (&self.space, &self.outputs, &self.observations, &self.emulator, &self.previous_runs)
                != (
                    &stored.space,
                    &stored.outputs,
                    &stored.observations,
                    &stored.emulator,
                    &stored.previous_runs,
                );
        let differs = |&index: &usize| self.stages.get(index) != stored.stages.get(index);
        let first_edited = (0..self.stages.len().max(stored.stages.len())).find(differs);
        let goals = |stages: &[Stage]| stages.iter().map(|stage| stage.goal).collect::<Vec<_>>();
        let regoaled =
            goals(&self.stages).iter().zip(goals(&stored.stages)).any(|(now, before)| *now != before);
        Changes {
            conflicts,
            from_stage: if remodelled { Some(0) } else { first_edited },
            remodelled: remodelled || regoaled,
        }
    }
}

fn range(parameter: &Parameter) -> String {
    let scale = if parameter.scale == Scale::Log { ", log scale" } else { "" };
    format!(
        "[{}, {}]{scale}{}",
        parameter.min,
        parameter.max,
        if parameter.integer { ", integer" } else { "" }
    )
}
