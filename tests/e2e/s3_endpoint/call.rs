//! An S3 client that sends a request exactly as a test spells it.

use std::collections::BTreeMap;
use std::fmt;
use std::io::{self, BufRead, Read, Write};
use std::net::TcpStream;
use std::time::SystemTime;

use terrace::tiers::s3::sigv4::{
    ALGORITHM, SigningKey, UNSIGNED_PAYLOAD, canonical_request, encode_component, encode_path,
    sha256_hex,
};

use crate::support::PATIENCE;

#[derive(Clone)]
pub struct Client {
    pub address: String,
    id: String,
    secret: String,
    /// How far its clock is ahead.
    pub skew_seconds: i64,
}

#[derive(Clone, Debug)]
pub struct Call {
    method: String,
    target: String,
    headers: BTreeMap<String, String>,
    body: Vec<u8>,
}

/// A signed head, and what is needed to sign the chunks of its body.
pub struct Signed {
    pub call: Call,
    pub key: SigningKey,
    pub timestamp: String,
    pub signature: String,
}

pub struct Reply {
    pub status: u16,
    pub headers: BTreeMap<String, String>,
    pub body: Vec<u8>,
}

impl Call {
    pub fn new(method: &str, target: &str) -> Self {
        Self { method: method.into(), target: target.into(), headers: [].into(), body: Vec::new() }
    }

    /// A call to an object in the bucket `cache`.
    pub fn object(method: &str, key: &str) -> Self {
        Self::new(method, &format!("/cache/{}", encode_path(key.as_bytes())))
    }

    pub fn header(mut self, name: &str, value: impl ToString) -> Self {
        self.headers.insert(name.into(), value.to_string());
        self
    }

    pub fn body(self, body: impl AsRef<[u8]>) -> Self {
        Self { body: body.as_ref().into(), ..self }
    }

    pub fn head(&self, address: &str) -> String {
        let mut headers = self.headers.clone();
        headers.entry("host".into()).or_insert(address.into());
        if !self.body.is_empty() || matches!(&*self.method, "PUT" | "POST") {
            headers.entry("content-length".into()).or_insert(self.body.len().to_string());
        }
        let lines: String =
            headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
        format!("{} {} HTTP/1.1\r\nconnection: close\r\n{lines}\r\n", self.method, self.target)
    }

    /// Sends it as it is.
    pub fn send(&self, address: &str) -> io::Result<Reply> {
        let mut socket = TcpStream::connect(address)?;
        socket.set_read_timeout(Some(PATIENCE))?;
        // A server may refuse a body before it has read it.
        let _ = socket.write_all(&[self.head(address).as_bytes(), &self.body].concat());
        let mut raw = Vec::new();
        let ended = socket.read_to_end(&mut raw);
        let broken = || ended.err().unwrap_or(io::ErrorKind::UnexpectedEof.into());
        Reply::parse(&raw, self.method == "HEAD").ok_or_else(broken)
    }
}

impl Client {
    pub fn new(address: &str, (id, secret): (&str, &str)) -> Self {
        Self { address: address.into(), id: id.into(), secret: secret.into(), skew_seconds: 0 }
    }

    pub fn with_keys(&self, id: &str, secret: &str) -> Self {
        Self::new(&self.address, (id, secret))
    }

    fn key(&self) -> (SigningKey, String) {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() as i64 + self.skew_seconds;
        let now = chrono::DateTime::from_timestamp(now, 0).unwrap();
        let timestamp = now.format("%Y%m%dT%H%M%SZ").to_string();
        (SigningKey::new(&self.secret, &timestamp, "us-east-1", "s3"), timestamp)
    }

    pub fn sign(&self, mut call: Call) -> Signed {
        let (key, timestamp) = self.key();
        call.headers.entry("host".into()).or_insert(self.address.clone());
        call.headers.insert("x-amz-date".into(), timestamp.clone());
        let hash = call.headers.entry("x-amz-content-sha256".into());
        let hash = hash.or_insert_with(|| sha256_hex(&call.body)).clone();
        let headers = call.headers.iter().map(|(name, value)| (name.as_str(), value.as_bytes()));
        let headers: Vec<_> = headers.collect();
        let (path, query) = call.target.split_once('?').unwrap_or((&call.target, ""));
        let canonical = canonical_request(&call.method, path, query, &headers, &hash);
        let signature = key.sign_request(&timestamp, &canonical);
        let names = headers.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(";");
        let authorization = format!(
            "{ALGORITHM} Credential={}/{}, SignedHeaders={names}, Signature={signature}",
            self.id,
            key.scope()
        );
        Signed { call: call.header("authorization", authorization), key, timestamp, signature }
    }

    /// A call whose URL is signed, for `seconds`.
    pub fn presign(&self, method: &str, path: &str, seconds: i64) -> Call {
        let (key, timestamp) = self.key();
        let credential = encode_component(format!("{}/{}", self.id, key.scope()).as_bytes());
        let query = format!(
            "X-Amz-Algorithm={ALGORITHM}&X-Amz-Credential={credential}&X-Amz-Date={timestamp}\
             &X-Amz-Expires={seconds}&X-Amz-SignedHeaders=host"
        );
        let host = [("host", self.address.as_bytes())];
        let canonical = canonical_request(method, path, &query, &host, UNSIGNED_PAYLOAD);
        let signature = key.sign_request(&timestamp, &canonical);
        Call::new(method, &format!("{path}?{query}&X-Amz-Signature={signature}"))
    }

    pub fn try_send(&self, call: Call) -> io::Result<Reply> {
        self.sign(call).call.send(&self.address)
    }

    pub fn send(&self, call: Call) -> Reply {
        self.try_send(call).unwrap()
    }

    pub fn get(&self, key: &str) -> Reply {
        self.send(Call::object("GET", key))
    }

    #[track_caller]
    pub fn put(&self, key: &str, body: impl AsRef<[u8]>) {
        let reply = self.send(Call::object("PUT", key).body(body));
        assert_eq!(reply.status, 200, "{reply:?}");
    }

    /// Starts a multipart upload with one part, and gives the call that completes it.
    pub fn upload_part(&self, path: &str, body: impl AsRef<[u8]>) -> Call {
        let id = self.send(Call::new("POST", &format!("{path}?uploads"))).element("UploadId");
        let upload = format!("{path}?uploadId={}", encode_component(id.as_bytes()));
        let part = self.send(Call::new("PUT", &format!("{upload}&partNumber=1")).body(body));
        Call::new("POST", &upload).body(format!(
            "<CompleteMultipartUpload><Part><PartNumber>1</PartNumber><ETag>{}</ETag></Part>\
             </CompleteMultipartUpload>",
            part.headers["etag"]
        ))
    }
}

/// A DeleteObjects, of keys that are already escaped.
pub fn batch_delete(bucket: &str, keys: &[&str]) -> Call {
    use base64::prelude::{BASE64_STANDARD, Engine};
    use md5::Digest;
    let objects: String =
        keys.iter().map(|key| format!("<Object><Key>{key}</Key></Object>")).collect();
    let body = format!("<Delete>{objects}</Delete>");
    let md5 = BASE64_STANDARD.encode(md5::Md5::digest(&body));
    Call::new("POST", &format!("/{bucket}?delete")).header("content-md5", md5).body(body)
}

impl Reply {
    /// `None` if it is cut short.
    fn parse(mut raw: &[u8], is_head: bool) -> Option<Self> {
        let line = |raw: &mut &[u8]| {
            let mut line = String::new();
            raw.read_line(&mut line).ok()?;
            line.strip_suffix("\r\n").map(String::from)
        };
        let status = line(&mut raw)?.get(9..12)?.parse().ok()?;
        let mut headers = BTreeMap::new();
        while let Some((name, value)) = line(&mut raw)?.split_once(':') {
            headers.insert(name.to_lowercase(), value.trim().to_owned());
        }
        let mut body = Vec::new();
        if is_head || status == 304 {
            return Some(Self { status, headers, body });
        } else if headers.contains_key("transfer-encoding") {
            while let size @ 1.. = usize::from_str_radix(&line(&mut raw)?, 16).ok()? {
                body.extend(raw.get(..size)?);
                raw = raw.get(size + 2..)?;
            }
        } else {
            let length = headers.get("content-length").map_or(raw.len(), |it| it.parse().unwrap());
            body = raw.get(..length)?.into();
        }
        Some(Self { status, headers, body })
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    /// The text of the first element called `name`, or nothing.
    pub fn element(&self, name: &str) -> String {
        let text = self.text();
        let rest = text.split_once(&format!("<{name}>")).unwrap_or_default().1;
        rest.split('<').next().unwrap().to_owned()
    }

    /// The body, or the code of an error.
    pub fn outcome(&self) -> String {
        if self.status < 400 { self.text() } else { self.element("Code") }
    }

    pub fn is_hit(&self) -> bool {
        self.headers.get("x-terrace-tier").is_some_and(|tier| tier != "origin")
    }
}

impl fmt::Debug for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let start = self.body[..self.body.len().min(600)].escape_ascii();
        write!(f, "{} {:?} {start}", self.status, self.headers)
    }
}
