//! The names of the built-in simulators, their parameters and their outputs.

use serde::{Deserialize, Serialize};

/// A test problem that a worker computes itself.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Builtin {
    Banana,
    Bimodal,
    Unimodal,
    Unidentifiable,
    Quadratic3,
    Quadratic6,
    Quadratic10,
    Calcium48,
    Influenza,
    Sirs,
    Seirs,
}

fn numbered(prefix: &str, count: usize) -> Vec<String> {
    (1..=count).map(|number| format!("{prefix}{number}")).collect()
}

fn words(text: &str) -> Vec<String> {
    text.split(' ').map(str::to_owned).collect()
}

impl Builtin {
    /// The scattering angles of `calcium48`, in degrees.
    pub const ANGLES: [u32; 15] = [26, 31, 41, 51, 61, 71, 76, 81, 91, 101, 111, 121, 131, 141, 151];
    /// The days on which `seirs` reports.
    pub const SEIRS_DAYS: [u32; 6] = [25, 40, 100, 200, 300, 350];

    pub fn parameters(self) -> Vec<String> {
        match self {
            Self::Banana | Self::Bimodal | Self::Unimodal | Self::Unidentifiable => numbered("x", 2),
            Self::Quadratic3 => numbered("x", 3),
            Self::Quadratic6 => numbered("x", 6),
            Self::Quadratic10 => numbered("x", 10),
            Self::Calcium48 => words("V r Ws"),
            Self::Influenza => words("beta gamma start"),
            Self::Sirs => words("aSI aIR aSR"),
            Self::Seirs => words("birth death beta1 beta2 beta3 onset fatality recovery waning"),
        }
    }

    pub fn outputs(self) -> Vec<String> {
        match self {
            Self::Unimodal => numbered("y", 1),
            Self::Banana
            | Self::Bimodal
            | Self::Unidentifiable
            | Self::Quadratic3
            | Self::Quadratic6
            | Self::Quadratic10 => numbered("y", self.parameters().len()),
            Self::Calcium48 => Self::ANGLES.iter().map(|angle| format!("xs{angle}")).collect(),
            Self::Influenza => (0..14).map(|day| format!("in_bed[{day}]")).collect(),
            Self::Sirs => words("nS nI nR"),
            Self::Seirs => ["I", "R"]
                .iter()
                .flat_map(|group| Self::SEIRS_DAYS.map(|day| format!("{group}{day}")))
                .collect(),
        }
    }
}
