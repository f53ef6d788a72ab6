//! The little of HTTP that both listeners need.

use std::convert::Infallible;

use bytes::Bytes;
use futures::FutureExt;
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::{Request, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use serde_json::{Value, json};
use tokio::io::{AsyncRead, AsyncWrite};

pub type Response = hyper::Response<Full<Bytes>>;

const MAX_HEAD_BYTES: usize = 16 << 10;

/// Answers requests until the client leaves, sends nonsense, or sends nothing for 30 seconds.
pub async fn serve<F: Future<Output = Response>>(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    answer: impl Fn(Request<Incoming>) -> F,
) {
    let service = hyper::service::service_fn(|request| answer(request).map(Ok::<_, Infallible>));
    let mut builder = http1::Builder::new();
    builder
        .timer(TokioTimer::new())
        .max_buf_size(MAX_HEAD_BYTES)
        .half_close(true);
    let _ = builder
        .serve_connection(TokioIo::new(stream), service)
        .await;
}

pub fn response(status: StatusCode, content_type: &'static str, body: String) -> Response {
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    let content_type = HeaderValue::from_static(content_type);
    response.headers_mut().insert(CONTENT_TYPE, content_type);
    response
}

pub fn json_response(status: StatusCode, body: &Value) -> Response {
    response(status, "application/json", format!("{body}\n"))
}

pub fn error_response(status: StatusCode, why: &str) -> Response {
    json_response(status, &json!({ "error": why }))
}
