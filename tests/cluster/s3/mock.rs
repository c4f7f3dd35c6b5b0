//! A server on loopback that answers as S3 does for one bucket, `b`. It records each request, and can be made to fail.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;

#[derive(Debug, Clone)]
pub struct Request {
    pub method: String,
    pub key: String,
    pub query: BTreeMap<String, String>,
    pub headers: BTreeMap<String, String>,
}

impl Request {
    /// Returns the prefix that it lists, if it is a listing.
    pub fn listed(&self) -> Option<&str> {
        self.query.get("list-type").map(|_| self.query.get("prefix").map_or("", String::as_str))
    }

    pub fn is_read(&self) -> bool {
        self.method == "GET" && self.listed().is_none()
    }
}

/// What becomes of a request.
pub enum Fate {
    Answered,
    Refused(u16),
    /// No answer comes until the client hangs up.
    Stalled,
}

type Rule = Arc<dyn Fn(&Request) -> Fate + Send + Sync>;

#[derive(Default)]
struct State {
    objects: BTreeMap<String, Vec<u8>>,
    parts: BTreeMap<u32, Vec<u8>>,
    requests: Vec<Request>,
    rule: Option<Rule>,
}

#[derive(Clone)]
pub struct Mock {
    pub address: String,
    state: Arc<Mutex<State>>,
}

impl Mock {
    pub fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mock = Self { address: listener.local_addr().unwrap().to_string(), state: Arc::default() };
        let server = mock.clone();
        std::thread::spawn(move || {
            for connection in listener.incoming().flatten() {
                let server = server.clone();
                std::thread::spawn(move || server.serve(connection));
            }
        });
        mock
    }

    pub fn put(&self, key: &str, bytes: impl Into<Vec<u8>>) {
        self.state.lock().objects.insert(key.into(), bytes.into());
    }

    /// Stores each file under `folder` by its path from there.
    pub fn put_all(&self, folder: &Path) {
        for file in crate::files_in(folder) {
            self.put(file.strip_prefix(folder).unwrap().to_str().unwrap(), std::fs::read(&file).unwrap());
        }
    }

    pub fn get(&self, key: &str) -> Option<Vec<u8>> {
        self.state.lock().objects.get(key).cloned()
    }

    /// Has `rule` decide on each request from now on, and forgets the earlier requests.
    pub fn set_rule(&self, rule: impl Fn(&Request) -> Fate + Send + Sync + 'static) {
        let mut state = self.state.lock();
        state.rule = Some(Arc::new(rule));
        state.requests.clear();
    }

    /// Counts the requests so far for which `holds`, with those that have not been answered yet.
    pub fn count(&self, holds: impl Fn(&Request) -> bool) -> usize {
        self.state.lock().requests.iter().filter(|request| holds(request)).count()
    }

    fn serve(&self, mut connection: TcpStream) -> io::Result<()> {
        connection.set_nodelay(true)?;
        let mut reader = BufReader::new(connection.try_clone()?);
        while let Some((request, body)) = read_request(&mut reader)? {
            let rule = {
                let mut state = self.state.lock();
                state.requests.push(request.clone());
                state.rule.clone()
            };
            let (status, headers, body) = match rule.map_or(Fate::Answered, |rule| rule(&request)) {
                Fate::Answered => self.state.lock().answer(&request, body),
                Fate::Refused(status) => (status, String::new(), b"<Error><Code>Refused</Code></Error>".into()),
                Fate::Stalled => return io::copy(&mut reader, &mut io::sink()).map(drop),
            };
            let head = format!("HTTP/1.1 {status} Mock\r\n{headers}Content-Length: {}\r\n\r\n", body.len());
            connection.write_all(&[head.as_bytes(), if request.method == "HEAD" { &[] } else { &body }].concat())?;
        }
        Ok(())
    }
}

fn read_request(reader: &mut BufReader<TcpStream>) -> io::Result<Option<(Request, Vec<u8>)>> {
    let lines: Vec<_> = reader.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
    let Some(first) = lines.first() else { return Ok(None) };
    let [method, target, _] = first.split(' ').collect::<Vec<_>>()[..] else { return Ok(None) };
    let (path, query) = target.split_once('?').unwrap_or((target, ""));
    let key = percent_encoding::percent_decode_str(path.strip_prefix("/b/").unwrap_or("")).decode_utf8_lossy().into();
    let headers = lines[1..].iter().filter_map(|line| line.split_once(": "));
    let headers: BTreeMap<_, String> = headers.map(|(name, value)| (name.to_lowercase(), value.into())).collect();
    let mut body = vec![0; headers.get("content-length").map_or(0, |len| len.parse().unwrap())];
    reader.read_exact(&mut body)?;
    let query = url::form_urlencoded::parse(query.as_bytes()).into_owned().collect();
    Ok(Some((Request { method: method.into(), key, query, headers }, body)))
}

fn tag(bytes: &[u8]) -> String {
    let mut hasher = DefaultHasher::new();
    bytes.hash(&mut hasher);
    format!("\"{}\"", hasher.finish())
}

impl State {
    /// Returns the status, the headers and the body.
    fn answer(&mut self, request: &Request, body: Vec<u8>) -> (u16, String, Vec<u8>) {
        let ok = |xml: &str| (200, "ETag: \"1\"\r\n".into(), xml.into());
        if let Some(prefix) = request.listed() {
            return ok(&self.listing(prefix, request.query.contains_key("delimiter")));
        }
        match (request.method.as_str(), request.query.get("partNumber")) {
            ("PUT", Some(number)) => _ = self.parts.insert(number.parse().unwrap(), body),
            ("PUT", None) => _ = self.objects.insert(request.key.clone(), body),
            ("POST", _) if request.query.contains_key("uploads") => return ok("<R><UploadId>1</UploadId></R>"),
            ("POST", _) => {
                let parts: Vec<_> = std::mem::take(&mut self.parts).into_values().collect();
                self.objects.insert(request.key.clone(), parts.concat());
            }
            ("DELETE", _) => self.parts.clear(),
            _ => return self.object(request),
        }
        ok("<R><ETag>1</ETag></R>")
    }

    fn object(&self, request: &Request) -> (u16, String, Vec<u8>) {
        let Some(bytes) = self.objects.get(&request.key) else { return (404, String::new(), Vec::new()) };
        let headers = format!("ETag: {}\r\nLast-Modified: Mon, 01 Jan 2024 00:00:00 GMT\r\n", tag(bytes));
        let Some(range) = request.headers.get("range") else { return (200, headers, bytes.clone()) };
        let (first, last) = range.trim_start_matches("bytes=").split_once('-').unwrap();
        let (first, last): (usize, usize) = (first.parse().unwrap(), last.parse().unwrap());
        (206, format!("{headers}Content-Range: bytes {first}-{last}/{}\r\n", bytes.len()), bytes[first..=last].into())
    }

    fn listing(&self, prefix: &str, has_delimiter: bool) -> String {
        let (mut xml, mut folders) = (String::new(), BTreeSet::new());
        for (key, bytes) in self.objects.iter().filter(|(key, _)| key.starts_with(prefix)) {
            match key[prefix.len()..].find('/') {
                Some(slash) if has_delimiter => _ = folders.insert(&key[..=prefix.len() + slash]),
                _ => {
                    let (key, size, tag) = (key.replace('\r', "&#x0D;"), bytes.len(), tag(bytes));
                    xml += &format!("<Contents><Key>{key}</Key><Size>{size}</Size><ETag>{tag}</ETag>");
                    xml += "<LastModified>2024-01-01T00:00:00Z</LastModified></Contents>";
                }
            }
        }
        xml.extend(folders.iter().map(|folder| format!("<CommonPrefixes><Prefix>{folder}</Prefix></CommonPrefixes>")));
        format!("<ListBucketResult>{xml}</ListBucketResult>")
    }
}
