//! Servers on loopback for the tests of object stores: a small web server, and a proxy to a real S3 server.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};

/// The keys that `.ci/with-s3` gives its server.
const ACCESS_KEY: &str = "test-access-key";
const SECRET_KEY: &str = "test-secret-key";

/// Calls `handle` for each connection on a thread of its own, and returns the server's URL.
fn listen(handle: impl Fn(TcpStream) -> std::io::Result<()> + Send + Sync + 'static) -> String {
    let (listener, handle) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::new(handle));
    let url = format!("http://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for client in listener.incoming().flatten() {
            let handle = Arc::clone(&handle);
            std::thread::spawn(move || handle(client));
        }
    });
    url
}

pub struct Request {
    /// The request line and the headers.
    pub head: String,
    pub body: Vec<u8>,
}

impl Request {
    fn header(&self, name: &str) -> Option<&str> {
        self.head.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
    }

    /// The answer of a server that has `file` at every path. It heeds a range if `has_ranges`.
    pub fn answer(&self, file: &[u8], has_ranges: bool) -> Vec<u8> {
        let range =
            self.header("range").filter(|_| has_ranges).and_then(|range| range["bytes=".len()..].split_once('-'));
        let range =
            range.map(|(first, last)| first.parse().unwrap()..file.len().min(last.parse::<usize>().unwrap() + 1));
        let status = range.as_ref().map_or("200 OK".to_owned(), |range| {
            format!("206 Partial Content\r\ncontent-range: bytes {}-{}/{}", range.start, range.end - 1, file.len())
        });
        let tag = file.iter().fold(0_u64, |hash, &byte| hash.wrapping_mul(31).wrapping_add(byte.into()));
        let status = format!("{status}\r\netag: \"{tag}\"\r\nlast-modified: Mon, 01 Jan 2024 00:00:00 GMT");
        let body = &file[range.unwrap_or(0..file.len())];
        let mut answer = response(&status, body);
        answer.truncate(answer.len() - if self.head.starts_with("HEAD") { body.len() } else { 0 });
        answer
    }
}

pub fn response(status: &str, body: &[u8]) -> Vec<u8> {
    let head = format!("HTTP/1.1 {status}\r\ncontent-length: {}\r\nconnection: close\r\n\r\n", body.len());
    [head.as_bytes(), body].concat()
}

/// Starts a web server that sends the bytes that `answer` gives, and returns its URL.
pub fn serve(answer: impl Fn(Request) -> Vec<u8> + Send + Sync + 'static) -> String {
    listen(move |client| {
        let (mut reader, mut request) = (BufReader::new(&client), Request { head: String::new(), body: Vec::new() });
        while reader.read_line(&mut request.head)? > 2 {}
        request.body.resize(request.header("content-length").map_or(0, |length| length.parse().unwrap()), 0);
        reader.read_exact(&mut request.body)?;
        (&client).write_all(&answer(request))
    })
}

/// The traffic from the S3 server, and the fault that is to befall it.
#[derive(Default)]
pub struct Traffic {
    pub bytes: AtomicUsize,
    /// The count of `bytes` from which responses break off.
    pub healthy_bytes: AtomicUsize,
    /// How many responses are still to break off.
    pub faults: AtomicUsize,
    /// Whether those stall, rather than close their connection.
    pub stalls: AtomicBool,
}

/// A folder of one test's own in a bucket of the S3 server, behind a proxy.
pub struct Bucket {
    pub url: String,
    endpoint: String,
    pub traffic: Arc<Traffic>,
}

impl Bucket {
    /// `None` without the server, after a note that the test harness does not capture.
    pub fn new() -> Option<Self> {
        let Ok(server) = std::env::var("PREFAP_TEST_S3") else {
            let test = std::thread::current().name().unwrap_or_default().to_owned();
            let note = format!("left out: {test} needs an S3 server; run the tests with .ci/with-s3\n");
            std::io::stderr().write_all(note.as_bytes()).unwrap();
            return None;
        };
        let traffic = Arc::new(Traffic::default());
        let shared = Arc::clone(&traffic);
        let endpoint = listen(move |client| relay(client, TcpStream::connect(&server["http://".len()..])?, &shared));
        Some(Self { url: format!("s3://tests/{}", rand::random::<u64>()), endpoint, traffic })
    }

    pub fn options(&self) -> String {
        format!(
            "'aws.endpoint' '{}', 'aws.allow_http' true, \
             'aws.access_key_id' '{ACCESS_KEY}', 'aws.secret_access_key' '{SECRET_KEY}'",
            self.endpoint
        )
    }

    pub fn variables(&self) -> [(&str, &str); 4] {
        [
            ("AWS_ENDPOINT_URL", &self.endpoint),
            ("AWS_ALLOW_HTTP", "true"),
            ("AWS_ACCESS_KEY_ID", ACCESS_KEY),
            ("AWS_SECRET_ACCESS_KEY", SECRET_KEY),
        ]
    }
}

/// Starts a proxy to the first of `targets` that takes a connection, and returns its URL.
#[cfg(feature = "distributed")]
pub fn switch(targets: [String; 2]) -> String {
    listen(move |client| {
        let [first, second] = targets.each_ref().map(|url| &url["http://".len()..]);
        relay(client, TcpStream::connect(first).or_else(|_| TcpStream::connect(second))?, &Traffic::default())
    })
}

fn relay(client: TcpStream, server: TcpStream, traffic: &Traffic) -> std::io::Result<()> {
    std::thread::scope(|scope| {
        scope.spawn(|| std::io::copy(&mut &client, &mut &server).and(server.shutdown(Shutdown::Write)));
        let mut buffer = [0; 8192];
        while let Ok(count @ 1..) = (&server).read(&mut buffer) {
            let is_due = traffic.bytes.fetch_add(count, SeqCst) >= traffic.healthy_bytes.load(SeqCst);
            if is_due && traffic.faults.try_update(SeqCst, SeqCst, |left| left.checked_sub(1)).is_ok() {
                // The scope holds the connection open until the client gives up.
                return if traffic.stalls.load(SeqCst) { Ok(()) } else { client.shutdown(Shutdown::Both) };
            }
            (&client).write_all(&buffer[..count])?;
        }
        client.shutdown(Shutdown::Both)
    })
}
