/// Why a step of EDHOC failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A field is not encoded as RFC 9528 demands.
    #[error("{field} {problem}")]
    Malformed {
        /// The field, by its name in the RFC.
        field: &'static str,
        /// What is wrong with it.
        problem: &'static str,
    },
}

impl Error {
    pub(crate) const fn malformed(field: &'static str, problem: &'static str) -> Self {
        Self::Malformed { field, problem }
    }
}
