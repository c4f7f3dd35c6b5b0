//! The client for a bucket, configured by the `AWS_*` variables or else by a profile.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;
use std::sync::{Arc, mpsc};
use std::time::Duration;
use std::{env, io};

use futures::FutureExt;
use futures::future::{BoxFuture, ready};
use itertools::Itertools;
use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey as Setting};
use object_store::path::Path as Key;
use object_store::{BackoffConfig, ClientConfigKey, RetryConfig};
use parking_lot::Mutex;
use tokio::runtime::{Builder, Handle, Runtime};

use super::http::Connector;
use super::of_process;
use super::profile::Profile;
use crate::catalog::store::RequestFailed;
use crate::error::causes;

/// A request that is throttled, fails on the server or stalls is tried again for this long.
const RETRY_TIME: Duration = Duration::from_secs(60);
const MAX_BACKOFF: Duration = Duration::from_secs(5);
/// Unless one of these variables is set, the profile is read, and no server is asked for credentials.
const CREDENTIAL_SOURCES: [&str; 5] = [
    "AWS_ACCESS_KEY_ID",
    "AWS_WEB_IDENTITY_TOKEN_FILE",
    "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",
    "AWS_CONTAINER_CREDENTIALS_FULL_URI",
    "AWS_METADATA_ENDPOINT",
];
/// The secret settings, with their names in a profile.
const SECRETS: [(Setting, &str); 3] = [
    (Setting::SecretAccessKey, "aws_secret_access_key"),
    (Setting::Token, "aws_session_token"),
    (Setting::AccessKeyId, "aws_access_key_id"),
];

static BUCKETS: Mutex<BTreeMap<u32, HashMap<String, Arc<Bucket>>>> = Mutex::new(BTreeMap::new());

struct Bucket {
    name: String,
    client: AmazonS3,
    /// What `client` was built from.
    settings: AmazonS3Builder,
    /// If requests are not signed, a sentence that says why.
    why_unsigned: Option<String>,
}

impl Bucket {
    fn new(name: &str) -> io::Result<Self> {
        let backoff = BackoffConfig { max_backoff: MAX_BACKOFF, ..BackoffConfig::default() };
        let retry = RetryConfig { backoff, max_retries: 1_000, retry_timeout: RETRY_TIME };
        let mut settings =
            AmazonS3Builder::from_env().with_bucket_name(name).with_retry(retry).with_http_connector(Connector);

        let mut why_unsigned = None;
        if CREDENTIAL_SOURCES.iter().all(|name| env::var_os(name).is_none()) {
            let profile = Profile::load();
            let secrets = if profile.has_keys() { &SECRETS[..] } else { &[] };
            for (setting, key) in
                [(Setting::Region, "region"), (Setting::Endpoint, "endpoint_url")].iter().chain(secrets)
            {
                if let Some(value) = profile.get(key)
                    && (settings.get_config_value(setting).is_none() || key.starts_with("aws_"))
                {
                    settings = settings.with_config(*setting, value);
                }
            }
            if !profile.has_keys() {
                // Without any keys, the client would be set up to ask the instance metadata service.
                settings = settings.with_skip_signature(true).with_access_key_id("").with_secret_access_key("");
                why_unsigned = Some(format!(
                    "The request was not signed, since neither AWS_ACCESS_KEY_ID nor the profile {} in ~/.aws gives keys. \
                     A profile's SSO, role_arn and credential_process are not read; \
                     for those, run: eval \"$(aws configure export-credentials --format env)\"",
                    profile.name
                ));
            }
        }

        let endpoints = [Setting::Endpoint, Setting::S3Endpoint].map(|setting| settings.get_config_value(&setting));
        if endpoints.iter().flatten().any(|endpoint| endpoint.starts_with("http://")) {
            settings = settings.with_allow_http(true);
        }
        let client = settings.clone().build().map_err(io::Error::other)?;
        Ok(Self { name: name.into(), client, settings, why_unsigned })
    }

    /// Converts `error`, and removes any secret from its message, since a server may repeat the request in its answer.
    fn failure(&self, error: object_store::Error) -> io::Error {
        use object_store::Error::{NotFound, PermissionDenied, Unauthenticated};
        let (whole, root) = (error.to_string(), causes(&error).last().map(ToString::to_string).unwrap_or_default());
        let mut message = if whole.contains(&root) { whole } else { format!("{whole}: {root}") };
        let kind = match error {
            NotFound { .. } => io::ErrorKind::NotFound,
            PermissionDenied { .. } | Unauthenticated { .. } => io::ErrorKind::PermissionDenied,
            // The error of a listing has its status only in its text.
            _ if message.contains("status code: 403") => io::ErrorKind::PermissionDenied,
            _ => io::ErrorKind::Other,
        };
        if kind != io::ErrorKind::NotFound {
            // The next request reads the settings again, in case the keys have been renewed.
            of_process(&BUCKETS).remove(&self.name);
        }

        let secrets = SECRETS.iter().filter_map(|(setting, _)| self.settings.get_config_value(setting));
        for secret in secrets.filter(|secret| !secret.is_empty()) {
            message = message.replace(&secret, "…");
        }
        if let Some(why) = self.why_unsigned.as_ref().filter(|_| kind == io::ErrorKind::PermissionDenied) {
            message = format!("{message}\n{why}");
        }
        io::Error::new(kind, RequestFailed(message))
    }
}

/// A key in a bucket.
#[derive(Clone)]
pub struct Location {
    bucket: Arc<Bucket>,
    pub key: Key,
}

impl Location {
    pub fn of(path: &Path) -> io::Result<Self> {
        let mut parts = path.iter().skip(1).map(|part| part.to_string_lossy());
        let name = parts.next().ok_or_else(|| io::Error::other("it names no bucket"))?.into_owned();
        let key = Key::parse(parts.join("/")).map_err(io::Error::other)?;
        let mut buckets = of_process(&BUCKETS);
        if !buckets.contains_key(&name) {
            buckets.insert(name.clone(), Arc::new(Bucket::new(&name)?));
        }
        Ok(Self { bucket: Arc::clone(&buckets[&name]), key })
    }

    /// Returns this location with a client of its own, whose requests may each take `timeout`.
    pub fn with_timeout(&self, timeout: Duration) -> io::Result<Self> {
        let Bucket { name, settings, why_unsigned, .. } = &*self.bucket;
        let settings =
            settings.clone().with_config(Setting::Client(ClientConfigKey::Timeout), format!("{}s", timeout.as_secs()));
        let client = settings.clone().build().map_err(io::Error::other)?;
        let bucket = Bucket { name: name.clone(), client, settings, why_unsigned: why_unsigned.clone() };
        Ok(Self { bucket: Arc::new(bucket), key: self.key.clone() })
    }

    /// Starts the requests that `send` makes with the client and the key. Dropping the future stops them.
    ///
    /// They run on threads of their own, since the caller may block the only thread of another runtime.
    pub fn request<T: Send + 'static, F: Future<Output = object_store::Result<T>> + Send + 'static>(
        &self,
        send: impl FnOnce(AmazonS3, Key) -> F,
    ) -> BoxFuture<'static, io::Result<T>> {
        let (bucket, sent) = (Arc::clone(&self.bucket), send(self.bucket.client.clone(), self.key.clone()));
        let (task, answer) = sent.map(move |outcome| outcome.map_err(|error| bucket.failure(error))).remote_handle();
        match runtime().map(|runtime| runtime.spawn(task)) {
            Ok(_) => answer.boxed(),
            Err(error) => ready(Err(error)).boxed(),
        }
    }
}

fn runtime() -> io::Result<Handle> {
    static RUNTIMES: Mutex<BTreeMap<u32, Option<Runtime>>> = Mutex::new(BTreeMap::new());
    let mut own = of_process(&RUNTIMES);
    if let Some(runtime) = &*own {
        return Ok(runtime.handle().clone());
    }
    let runtime = Builder::new_multi_thread().worker_threads(2).thread_name("nonesuch-s3").enable_all().build()?;
    Ok(own.insert(runtime).handle().clone())
}

/// Blocks until `answer` is ready. Unlike `block_on`, this may be called inside any other executor.
pub fn wait<T: Send + 'static>(answer: impl Future<Output = io::Result<T>> + Send + 'static) -> io::Result<T> {
    let (sender, receiver) = mpsc::channel();
    runtime()?.spawn(async move { sender.send(answer.await).is_ok() });
    receiver.recv().map_err(io::Error::other)?
}
