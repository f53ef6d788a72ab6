//! What each request does.

use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;
use hyper::{Method, Request, StatusCode};
use serde_json::json;
use tokio::task::spawn_blocking;

use super::http::{Response, error_response, json_response, response};
use super::metrics;
use crate::advice::explain;
use crate::config::{CacheConfig, DeviceSpec, Section, Settings, VolumeConfig, json};
use crate::server::{Declined, Server};
use crate::standby::Standby;

const MAX_BODY_BYTES: usize = 64 << 10;

pub async fn admin(server: Arc<Server>, request: Request<Incoming>) -> Response {
    // A task of its own, so that a client that leaves does not cut a change short.
    let answered = tokio::spawn(route(server, request)).await;
    (answered.unwrap_or_else(|error| Err(error.into()))).unwrap_or_else(|error| failure(&error))
}

pub async fn metrics_only(server: Arc<Server>, request: Request<Incoming>) -> Response {
    match (request.method(), request.uri().path()) {
        (&Method::GET | &Method::HEAD, "/metrics") => {
            scrape(server).await.unwrap_or_else(|error| failure(&error))
        }
        _ => error_response(StatusCode::NOT_FOUND, "this listener only has GET /metrics"),
    }
}

pub fn standby(standby: &Standby, request: &Request<Incoming>) -> Response {
    match (request.method(), request.uri().path()) {
        (&Method::GET, "/v1/status") => {
            json_response(StatusCode::OK, &json!({ "standby": standby.status() }))
        }
        _ => standby_metrics(standby, request),
    }
}

pub fn standby_metrics(standby: &Standby, request: &Request<Incoming>) -> Response {
    match (request.method(), request.uri().path()) {
        (&Method::GET | &Method::HEAD, "/metrics") => match standby.status().to_metrics() {
            Ok(text) => response(StatusCode::OK, metrics::CONTENT_TYPE, text),
            Err(error) => failure(&error.into()),
        },
        _ => error_response(
            StatusCode::NOT_FOUND,
            "a standby only has GET /metrics, and on its socket GET /v1/status",
        ),
    }
}

async fn route(server: Arc<Server>, request: Request<Incoming>) -> Result<Response> {
    let (head, body) = request.into_parts();
    let path: Vec<&str> = head.uri.path().split('/').skip(1).collect();
    let done = |()| json!({});
    let answer = match (head.method.as_str(), &path[..]) {
        ("GET", ["metrics"]) => return scrape(server).await,
        ("GET", ["v1", "status"]) => {
            // With a thousand volumes this is too long a pause for a worker's clients.
            let status = move || Ok(json_response(StatusCode::OK, &server.status().to_json()?));
            return spawn_blocking(status).await?;
        }
        ("POST", ["v1", "drain"]) => done(server.drain_all().await?),
        ("POST", ["v1", "reload"]) => json!({ "needs_restart": server.reload().await? }),
        ("PUT", ["v1", "flash"]) => {
            let config = flash_in(&given(body, &["flash", "flash_size"]).await?)?;
            done(
                server
                    .attach_flash(&config.flashes(), config.flash_size)
                    .await?,
            )
        }
        ("GET", ["v1", "flash"]) => {
            json!({ "flash_devices": server.cache().status().flash_devices })
        }
        ("POST", ["v1", "flash", "add"]) => {
            let config = flash_in(&given(body, &["flash", "flash_size"]).await?)?;
            for spec in config.flashes() {
                server.add_flash(&spec, config.flash_size).await?;
            }
            done(())
        }
        ("POST", ["v1", "flash", "remove"]) => {
            let mut given = given(body, &["flash", "force"]).await?;
            let force = given
                .remove("force")
                .map(|text| text.parse::<hotplate_policy::Switch>())
                .transpose()?;
            for spec in flash_in(&given)?.flashes() {
                server
                    .remove_flash(&spec, force.is_some_and(|force| force.0))
                    .await?;
            }
            done(())
        }
        ("GET", ["v1", "volumes", name, "lost"]) => {
            json!({ "lost": server.lost_ranges(name).await? })
        }
        ("GET", ["v1", "volumes"]) => {
            let all = server.all_settings();
            json!({ "volumes": Vec::from_iter(all.iter().map(json::encode::<VolumeConfig>)) })
        }
        ("POST", ["v1", "volumes"]) => done(server.add(json::given(object(body).await?)?).await?),
        ("GET", ["v1", "volumes", name]) => json::encode::<VolumeConfig>(&server.settings(name)?),
        ("PATCH", ["v1", "volumes", name]) => {
            done(server.set(name, json::decode(object(body).await?)?).await?)
        }
        ("DELETE", ["v1", "volumes", name]) => done(server.remove(name).await?),
        ("POST", ["v1", "volumes", name, "resize"]) => {
            let size = given(body, &["size"])
                .await?
                .remove("size")
                .map(|size| size.parse());
            json!({ "size_bytes": server.resize(name, size.transpose()?).await? })
        }
        ("POST", ["v1", "volumes", name, "drain"]) => done(server.drain(name).await?),
        ("POST", ["v1", "volumes", name, "abandon"]) => {
            let flash = given(body, &["flash"]).await?.remove("flash");
            done(server.abandon(name, flash.as_deref()).await?)
        }
        ("DELETE", ["v1", "volumes", name, "reservations"]) => {
            done(server.clear_reservations(name).await?)
        }
        (method, _) => {
            let why = format!(
                "there is no route {method} {}; docs/configuration.md lists them",
                head.uri.path()
            );
            return Ok(error_response(StatusCode::NOT_FOUND, &why));
        }
    };
    Ok(json_response(StatusCode::OK, &answer))
}

async fn scrape(server: Arc<Server>) -> Result<Response> {
    let text = spawn_blocking(move || metrics::encode(server.status())).await??;
    Ok(response(StatusCode::OK, metrics::CONTENT_TYPE, text))
}

async fn object(body: Incoming) -> Result<json::Object> {
    let body = Limited::new(body, MAX_BODY_BYTES).collect().await;
    let body =
        body.map_err(|why| anyhow!("cannot read the request: {why}; send at most 64 KiB"))?;
    match body.to_bytes() {
        body if body.is_empty() => Ok(json::Object::new()),
        body => serde_json::from_slice(&body).context("the request must be a JSON object"),
    }
}

/// The body of a route that takes no other keys than `known`.
async fn given(body: Incoming, known: &[&str]) -> Result<Settings> {
    let object = object(body).await?;
    ensure!(
        object.keys().all(|key| known.contains(&key.as_str())),
        "the only keys here are: {}",
        known.join(", ")
    );
    json::given(object)
}

fn failure(error: &anyhow::Error) -> Response {
    use hotplate_cache::Error::{Io, LostData, Undrained};
    let status = match (error.downcast_ref(), error.downcast_ref()) {
        (Some(Declined::Unknown(_)), _) => StatusCode::NOT_FOUND,
        (Some(Declined::Exists(_) | Declined::Busy(_) | Declined::Failed { .. }), _) => {
            StatusCode::CONFLICT
        }
        (_, Some(Io(_) | LostData { .. } | Undrained { .. })) => StatusCode::INTERNAL_SERVER_ERROR,
        _ if error.is::<std::io::Error>() => StatusCode::INTERNAL_SERVER_ERROR,
        _ => StatusCode::BAD_REQUEST,
    };
    error_response(status, &explain(error))
}

fn flash_in(given: &crate::config::Settings) -> Result<CacheConfig> {
    let config = CacheConfig::parse(given)?;
    config
        .flash
        .as_ref()
        .context("say which device, as `flash`")?;
    let is_relative =
        |spec: &DeviceSpec| matches!(spec, DeviceSpec::Path(path) if path.is_relative());
    ensure!(
        !config.flashes().iter().any(is_relative),
        "the flash's path must be absolute"
    );
    Ok(config)
}
