//! The read-only live page. Every request needs the token of its link.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Router;
use axum::extract::{Query, Request, State};
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::{Html, IntoResponse, Response};
use axum::routing::get;
use calibrant_planner::Phase;
use calibrant_proto::v1::StudyStatus;
use calibrant_report::table;
use maud::html;
use serde::Deserialize;
use subtle::ConstantTimeEq;
use tokio::sync::Mutex;

use crate::results::report_attempts;
use crate::scheduler::WorkerView;
use crate::shell::state;
use crate::{Error, Handle};

/// A running study is drawn again after so many times as long as the last drawing took.
const REST: u32 = 4;

struct Live {
    handle: Handle,
    token: String,
    /// One thread of the lowest priority, apart from the planner's.
    painter: rayon::ThreadPool,
    last: Mutex<Option<Drawing>>,
}

struct Drawing {
    of: StudyStatus,
    markup: String,
    good_until: Instant,
}

#[derive(Deserialize)]
struct Asked {
    #[serde(default)]
    token: String,
    #[serde(default)]
    study: String,
}

pub(crate) fn routes(handle: Handle, token: String) -> Result<Router, Error> {
    let yields = |_| {
        // Only Linux has a priority for each thread.
        #[cfg(target_os = "linux")]
        let _ = rustix::process::nice(19);
    };
    let painter =
        rayon::ThreadPoolBuilder::new().num_threads(1).start_handler(yields).panic_handler(|_| {}).build();
    let painter = painter.map_err(|error| Error::Network(format!("the live page cannot start: {error}")))?;
    let live = Arc::new(Live { handle, token, painter, last: Mutex::default() });
    let frame = calibrant_report::page(
        "Calibrant",
        html! { p #link {} div #overview {} div #study {} },
        include_str!("live_page.js"),
    )
    .into_string();
    let routes = Router::new()
        .route("/", get(Html(frame)))
        .route("/overview", get(overview))
        .route("/study", get(study));
    Ok(routes.layer(middleware::from_fn_with_state(live.clone(), guard)).with_state(live))
}

async fn guard(
    State(live): State<Arc<Live>>,
    Query(asked): Query<Asked>,
    request: Request,
    next: Next,
) -> Response {
    if !bool::from(asked.token.as_bytes().ct_eq(live.token.as_bytes())) {
        return (StatusCode::UNAUTHORIZED, "This page needs the whole link that calibrant printed.")
            .into_response();
    }
    let mut response = next.run(request).await;
    for (name, value) in [
        (header::CACHE_CONTROL, "no-store"),
        (header::REFERRER_POLICY, "no-referrer"),
        (header::X_FRAME_OPTIONS, "DENY"),
    ] {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

fn phase(status: &StudyStatus) -> &'static str {
    Phase::ALL.into_iter().find(|phase| status.state() == state(*phase)).map_or("", Phase::name)
}

async fn overview(State(live): State<Arc<Live>>) -> Result<Html<String>, StatusCode> {
    let totals = live.handle.totals().await.map_err(|_| StatusCode::SERVICE_UNAVAILABLE)?;
    let study = |one: &StudyStatus| {
        let words =
            [one.name.clone(), phase(one).to_owned(), format!("{} of {}", one.stage, one.stages.len())];
        words
            .into_iter()
            .chain([one.succeeded, one.failed, one.running, one.queued].map(|count| count.to_string()))
            .collect()
    };
    let worker = |one: &WorkerView| {
        let state = if !one.connected {
            "disconnected"
        } else if one.set_aside {
            "set aside"
        } else {
            "connected"
        };
        vec![one.id.0.to_string(), state.to_owned(), format!("{} of {}", one.running, one.slots)]
    };
    let markup = html! {
        (table(&["Study", "State", "Stage", "Succeeded", "Failed", "Running", "Queued"], totals.studies.iter().map(study).collect()))
        (table(&["Worker", "State", "Busy slots"], totals.workers.iter().map(worker).collect()))
        nav { @for one in &totals.studies { button type="button" data-study=(one.name) { (one.name) } } }
    };
    Ok(Html(markup.into_string()))
}

async fn study(
    State(live): State<Arc<Live>>,
    Query(asked): Query<Asked>,
) -> Result<Html<String>, StatusCode> {
    let mut last = live.last.lock().await;
    let (record, status) =
        live.handle.study_and_status(&asked.study).await.map_err(|_| StatusCode::NOT_FOUND)?;
    let is_fresh = |drawing: &&Drawing| {
        drawing.of == status || drawing.of.name == status.name && Instant::now() < drawing.good_until
    };
    if let Some(drawing) = last.as_ref().filter(is_fresh) {
        return Ok(Html(drawing.markup.clone()));
    }
    let (attempts, start) =
        (live.handle.attempts_for_report(&asked.study).await.unwrap_or_default(), Instant::now());
    let (done, drawn) = tokio::sync::oneshot::channel();
    live.painter.spawn(move || {
        drop(done.send(calibrant_report::body(&record, &report_attempts(&attempts)).into_string()))
    });
    let markup = drawn.await.map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)?;
    let good_until = Instant::now() + (REST * start.elapsed()).min(Duration::from_secs(120));
    *last = Some(Drawing { of: status, markup: markup.clone(), good_until });
    Ok(Html(markup))
}
