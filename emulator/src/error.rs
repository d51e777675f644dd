/// Why an emulator could not be built.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// There are too few runs to estimate what was left open.
    #[error("{runs} runs are too few to fit an emulator; it needs at least {needed}")]
    TooFewRuns {
        /// The runs given.
        runs: usize,
        /// The least that would do.
        needed: usize,
    },
    /// The runs' covariance matrix has no Cholesky factor.
    #[error("the runs' covariance matrix is singular; give a larger nugget or shorter lengths")]
    Singular,
    /// Sizes disagree, or a value is not finite.
    #[error("{0}")]
    Invalid(&'static str),
}
