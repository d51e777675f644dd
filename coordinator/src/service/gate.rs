use std::sync::Arc;

use subtle::ConstantTimeEq;
use tonic::service::Interceptor;
use tonic::{Request, Status};

use crate::credentials::Credentials;

/// Who may call a service.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    Client,
    Worker,
    Either,
}

/// Lets through the calls that bear a role's token. It sees only headers, so a stranger's message
/// is refused before it is read.
#[derive(Clone)]
pub(crate) struct Gate {
    role: Role,
    credentials: Arc<Credentials>,
}

impl Gate {
    pub(crate) fn new(role: Role, credentials: Arc<Credentials>) -> Self {
        Self { role, credentials }
    }
}

impl Interceptor for Gate {
    fn call(&mut self, request: Request<()>) -> tonic::Result<Request<()>> {
        let given = request
            .metadata()
            .get("authorization")
            .and_then(|value| value.as_bytes().strip_prefix(b"Bearer "));
        let is = |token: &str| given.is_some_and(|given| given.ct_eq(token.as_bytes()).into());
        match (self.role, is(&self.credentials.client_token), is(&self.credentials.worker_token)) {
            (_, false, false) => Err(Status::unauthenticated(
                "the token is missing or wrong; use an access file from the coordinator's folder",
            )),
            (Role::Client, false, _) => {
                Err(Status::permission_denied("this is a worker's token; use client.json"))
            }
            (Role::Worker, _, false) => {
                Err(Status::permission_denied("this is a client's token; use worker.json"))
            }
            _ => Ok(request),
        }
    }
}
