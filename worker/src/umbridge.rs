//! A model behind a UM-Bridge server, protocol 1.0.

use std::time::Duration;

use calibrant_common::simulator::Server;
use calibrant_common::{Point, did_you_mean, limits};
use serde_json::{Value, json};
use tokio::sync::oneshot;

use crate::Outputs;
use crate::extract::json;

/// The parameters fill the model's input vectors in order. Its output vectors, joined, are
/// `output[0]`, `output[1]`, …, or take the names that the study gives them.
pub(crate) async fn evaluate(
    server: &Server,
    point: &Point,
    timeout: Option<Duration>,
) -> Result<Outputs, String> {
    let (server, point, (sender, answer)) = (server.clone(), point.clone(), oneshot::channel());
    // A blocking call cannot be cancelled. On a thread of its own it at least holds nothing up.
    std::thread::spawn(move || {
        let config = ureq::Agent::config_builder().http_status_as_error(false).proxy(None).max_redirects(0);
        let agent =
            config.timeout_connect(Some(Duration::from_secs(30))).timeout_global(timeout).build().new_agent();
        let _ = sender.send(
            Client { agent, server: &server }
                .evaluate(&point)
                .map_err(|cause| format!("UM-Bridge at {}: {cause}", server.url)),
        );
    });
    answer.await.map_err(|_| "the call to the UM-Bridge server crashed".to_owned())?
}

struct Client<'a> {
    agent: ureq::Agent,
    server: &'a Server,
}

impl Client<'_> {
    /// Servers send no JSON content type, and write `nan` and `inf` bare.
    fn call(&self, endpoint: &str, body: Option<Value>) -> Result<Value, String> {
        let url = format!("{}/{endpoint}", self.server.url.trim_end_matches('/'));
        let response = match body {
            Some(body) => self.agent.post(url).content_type("application/json").send(body.to_string()),
            None => self.agent.get(url).call(),
        };
        let mut response = response.map_err(|error| format!("{endpoint} failed: {error}"))?;
        let text = response
            .body_mut()
            .with_config()
            .limit(limits::FILE_BYTES as u64)
            .read_to_string()
            .map_err(|error| format!("{endpoint} failed: {error}"))?;
        match json::parse(&text) {
            Ok(answer) if answer["error"].is_object() => Err(format!(
                "{}: {}",
                answer["error"]["type"].as_str().unwrap_or("error"),
                answer["error"]["message"].as_str().unwrap_or("")
            )),
            Ok(answer) if response.status().is_success() => Ok(answer),
            _ => Err(format!(
                "{endpoint} answered {}: {}",
                response.status(),
                &text[..text.floor_char_boundary(300)]
            )),
        }
    }

    fn evaluate(&self, point: &Point) -> Result<Outputs, String> {
        let (Server { model, config, outputs: names, .. }, info) = (self.server, self.call("Info", None)?);
        if info["protocolVersion"].as_f64().is_none_or(|version| version.trunc() != 1.0) {
            return Err(format!("it speaks protocol {}, and not 1.0", info["protocolVersion"]));
        }
        let models: Vec<&str> =
            info["models"].as_array().into_iter().flatten().filter_map(Value::as_str).collect();
        if !models.contains(&model.as_str()) {
            return Err(format!("it has no model `{model}`{}", did_you_mean(model, models)));
        }
        let sizes =
            self.call("InputSizes", Some(json!({ "name": model, "config": config })))?["inputSizes"].take();
        let sizes: Vec<u32> =
            serde_json::from_value(sizes).map_err(|_| "its input sizes are no list of whole numbers")?;
        if sizes.iter().map(|size| *size as usize).sum::<usize>() != point.0.len() {
            return Err(format!(
                "the model's inputs have the sizes {sizes:?}, but the study has {} parameters",
                point.0.len()
            ));
        }
        let mut values = point.0.iter();
        let input: Vec<Vec<&f64>> =
            sizes.iter().map(|size| values.by_ref().take(*size as usize).collect()).collect();
        let output = self
            .call("Evaluate", Some(json!({ "name": model, "input": input, "config": config })))?["output"]
            .take();
        let output: Vec<Vec<Option<f64>>> =
            serde_json::from_value(output).map_err(|_| "its output is no list of lists of numbers")?;

        let values: Vec<f64> = output.into_iter().flatten().map(|value| value.unwrap_or(f64::NAN)).collect();
        match names.len() {
            0 => Ok(values
                .iter()
                .enumerate()
                .map(|(index, value)| (format!("output[{index}]"), *value))
                .collect()),
            count if count == values.len() => Ok(names.iter().cloned().zip(values).collect()),
            count => Err(format!(
                "the model gives {} outputs for {count} names; name them all, in order, in `outputs` under `umbridge`, or observe `output[0]`, `output[1]`, …",
                values.len()
            )),
        }
    }
}
