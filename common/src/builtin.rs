//! The names of the built-in simulators, their parameters and their outputs.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// A test problem that a worker computes itself.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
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
    YuanWahba,
    Morris,
    Ishigami,
    Dimerisation,
    Autoregulation,
    TwoPeaks,
    Branin,
    Hartmann6,
    Sines,
    Decay,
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

    pub fn is_stochastic(self) -> bool {
        matches!(self, Self::YuanWahba | Self::Dimerisation | Self::Autoregulation)
    }

    pub fn parameters(self) -> Vec<String> {
        match self {
            Self::Banana
            | Self::Bimodal
            | Self::Unimodal
            | Self::Unidentifiable
            | Self::TwoPeaks
            | Self::Branin => numbered("x", 2),
            Self::Quadratic3 | Self::Ishigami => numbered("x", 3),
            Self::Quadratic6 | Self::Hartmann6 => numbered("x", 6),
            Self::Morris => numbered("x", 20),
            Self::YuanWahba => words("x"),
            Self::Dimerisation => words("k1 k2"),
            Self::Autoregulation => words("k7 k8"),
            Self::Sines => words("theta"),
            Self::Decay => words("amount rate"),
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
            Self::YuanWahba
            | Self::Morris
            | Self::Ishigami
            | Self::TwoPeaks
            | Self::Branin
            | Self::Hartmann6 => words("y"),
            Self::Dimerisation => numbered("P_t", 10),
            Self::Autoregulation => words("g gP2 r P P2"),
            Self::Sines => numbered("y", 5),
            Self::Decay => numbered("y", 24),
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
