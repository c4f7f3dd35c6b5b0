//! The connection under `object_store`, which corrects two things before that library sees them.
//!
//! `object_store` refuses a whole listing if one key in it is not a path, as `a//b` is not. And it would retry for a
//! minute where the endpoint is simply wrong.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService, ReqwestConnector,
};
use object_store::path::Path as Key;

use crate::async_method::async_method;

/// The key `a/` marks a folder, but `object_store` would report it as the file `a`. So it gets this name inside `a`.
pub const FOLDER_MARKER: &str = ".nonesuch-folder";

#[derive(Debug)]
pub struct Connector;

impl HttpConnector for Connector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        let inner = ReqwestConnector::default().connect(options)?;
        Ok(HttpClient::new(Connection { inner, has_answered: AtomicBool::new(false) }))
    }
}

#[derive(Debug)]
struct Connection {
    inner: HttpClient,
    has_answered: AtomicBool,
}

impl HttpService for Connection {
    async_method! {
        fn call<>(request: HttpRequest) -> Result<HttpResponse, HttpError> = Connection::send
    }
}

impl Connection {
    async fn send(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let is_listing = request.uri().query().is_some_and(|query| query.split('&').any(|pair| pair == "list-type=2"));
        let response = self.inner.execute(request).await.map_err(|error| match error.kind() {
            // An error of unknown kind is not retried.
            HttpErrorKind::Connect if !self.has_answered.load(Relaxed) => HttpError::new(HttpErrorKind::Unknown, error),
            _ => error,
        })?;
        self.has_answered.store(true, Relaxed);
        if !is_listing || !response.status().is_success() {
            return Ok(response);
        }

        // A listing that breaks off is retried like one that never began.
        let (head, body) = response.into_parts();
        let body = body.bytes().await.map_err(|error| HttpError::new(HttpErrorKind::Interrupted, error))?;
        let listing = String::from_utf8_lossy(&body);
        if !listing.contains("<ListBucketResult") {
            let cause = std::io::Error::other("the answer is not a listing of S3");
            return Err(HttpError::new(HttpErrorKind::Decode, cause));
        }
        let listing =
            with_valid_keys(&listing, "Contents", "Key").replace("/</Key>", &format!("/{FOLDER_MARKER}</Key>"));
        Ok(HttpResponse::from_parts(head, with_valid_keys(&listing, "CommonPrefixes", "Prefix").into()))
    }
}

/// Removes from `xml` each `element` whose `field` is not a path. XML escapes `<` in text, so tags can be searched for.
fn with_valid_keys(xml: &str, element: &str, field: &str) -> String {
    let (start, end) = (format!("<{element}>"), format!("</{element}>"));
    let (field_start, field_end) = (format!("<{field}>"), format!("</{field}>"));
    let mut pieces = xml.split(&start);
    let mut kept = pieces.next().unwrap_or_default().to_string();
    for piece in pieces {
        let key = piece.split_once(&field_start).and_then(|(_, rest)| rest.split_once(&field_end));
        match (key, piece.split_once(&end)) {
            (Some((key, _)), Some((_, after))) if !is_path(key) => kept += after,
            _ => kept.extend([&start, piece]),
        }
    }
    kept
}

/// Whether a key, as XML spells it, has no empty name, no `.` or `..`, and no control character.
fn is_path(key: &str) -> bool {
    let is_control = |reference: &str| {
        let number = reference.split(';').next().unwrap_or_default();
        let code = number.strip_prefix('x').map_or_else(|| number.parse(), |hex| u8::from_str_radix(hex, 16));
        code.is_ok_and(|code| code.is_ascii_control())
    };
    !key.starts_with('/') && Key::parse(key).is_ok() && !key.split("&#").skip(1).any(is_control)
}
