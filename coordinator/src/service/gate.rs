use std::sync::Arc;

use subtle::ConstantTimeEq;
use tonic::service::Interceptor;
use tonic::{Request, Status};

/// Lets through the calls that bear one token. It sees only headers, so a stranger's message is
/// refused before it is read.
#[derive(Clone)]
pub(crate) struct Gate {
    token: Arc<str>,
    /// The other role's token: known, but not allowed here.
    other: Arc<str>,
}

impl Gate {
    pub(crate) fn new(token: &str, other: &str) -> Self {
        Self { token: token.into(), other: other.into() }
    }
}

impl Interceptor for Gate {
    fn call(&mut self, request: Request<()>) -> tonic::Result<Request<()>> {
        let given = request
            .metadata()
            .get("authorization")
            .and_then(|value| value.as_bytes().strip_prefix(b"Bearer "));
        let is = |token: &str| given.is_some_and(|given| given.ct_eq(token.as_bytes()).into());
        if is(&self.token) {
            Ok(request)
        } else if is(&self.other) {
            Err(Status::permission_denied(
                "this token is for the other role: workers use worker.json, and all else client.json",
            ))
        } else {
            Err(Status::unauthenticated(
                "the token is missing or wrong; use an access file from the coordinator's folder",
            ))
        }
    }
}
