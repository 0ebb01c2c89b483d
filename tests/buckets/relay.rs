//! Stands between the program and a server, lists the requests, and spoils those that a test chooses.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;

#[derive(Clone)]
pub struct Request {
    /// `LIST`, or else the method.
    pub kind: String,
    /// The path and the query.
    pub target: String,
    pub body_bytes: usize,
}

#[derive(Clone)]
pub enum Fault {
    Delay(Duration),
    /// The server is not asked. This is the status, any more headers, and the error's code and message.
    Answer(u16, String, &'static str, &'static str),
    HangUp,
    /// The server does what was asked, and half of its answer's body arrives.
    CutBody,
    LoseAnswer,
    /// The server is asked for the whole object.
    IgnoreRange,
}

impl Fault {
    pub fn error(status: u16, code: &'static str) -> Self {
        Self::Answer(status, String::new(), code, "")
    }
}

type Plan = Box<dyn FnMut(&Request) -> Option<Fault> + Send>;

#[derive(Default)]
struct Shared {
    plan: Mutex<Option<Plan>>,
    requests: Mutex<Vec<Request>>,
    is_stopped: AtomicBool,
}

pub struct Relay {
    address: SocketAddr,
    shared: Arc<Shared>,
}

impl Relay {
    pub fn to(server: SocketAddr) -> Self {
        let (listener, shared) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::<Shared>::default());
        let relay = Self { address: listener.local_addr().unwrap(), shared: shared.clone() };
        thread::spawn(move || {
            for client in listener.incoming().flatten().take_while(|_| !shared.is_stopped.load(SeqCst)) {
                let shared = shared.clone();
                thread::spawn(move || serve(&client, server, &shared));
            }
        });
        relay
    }

    pub fn endpoint(&self) -> String {
        format!("http://{}", self.address)
    }

    pub fn spoil(&self, plan: impl FnMut(&Request) -> Option<Fault> + Send + 'static) {
        *self.shared.plan.lock() = Some(Box::new(plan));
    }

    pub fn spoil_all(&self, fault: Fault) {
        self.spoil(move |_| Some(fault.clone()));
    }

    pub fn mend(&self) {
        self.spoil(|_| None);
    }

    pub fn requests(&self) -> Vec<Request> {
        self.shared.requests.lock().clone()
    }

    pub fn count(&self, kind: &str) -> u64 {
        self.requests().iter().filter(|request| request.kind == kind).count() as u64
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.shared.is_stopped.store(true, SeqCst);
        let _wakes_the_listener = TcpStream::connect(self.address);
    }
}

/// Serves one request. The server is told to close the connection, and tells the client the same.
fn serve(mut client: &TcpStream, server: SocketAddr, shared: &Shared) -> io::Result<()> {
    let mut reader = BufReader::new(client);
    let mut head: Vec<String> =
        reader.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
    let Some([method, target, _]) =
        head.first().and_then(|line| <[_; 3]>::try_from(Vec::from_iter(line.split(' '))).ok())
    else {
        return Ok(());
    };
    let length = head.iter().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
    let mut body = vec![0; length.unwrap_or(0)];
    reader.read_exact(&mut body)?;
    let kind = if target.contains("list-type=2") { "LIST" } else { method };
    let request = Request { kind: kind.into(), target: target.into(), body_bytes: body.len() };
    let fault = shared.plan.lock().as_mut().and_then(|plan| plan(&request));
    shared.requests.lock().push(request);
    match &fault {
        Some(Fault::Delay(time)) => thread::sleep(*time),
        Some(Fault::HangUp) => return Ok(()),
        Some(Fault::Answer(status, headers, code, message)) => {
            let body = format!("<Error><Code>{code}</Code><Message>{message}</Message></Error>");
            let head = format!(
                "HTTP/1.1 {status} No\r\nConnection: close\r\n{headers}Content-Length: {}",
                body.len()
            );
            return client.write_all(format!("{head}\r\n\r\n{body}").as_bytes());
        }
        Some(Fault::IgnoreRange) => head.retain(|line| !line.starts_with("range:")),
        _ => {}
    }
    let (mut upstream, mut answer) = (TcpStream::connect(server)?, Vec::new());
    upstream.write_all(&[head.join("\r\n").as_bytes(), b"\r\nconnection: close\r\n\r\n", &body].concat())?;
    upstream.read_to_end(&mut answer)?;
    let head_bytes = answer.windows(4).position(|window| window == b"\r\n\r\n").unwrap_or(0) + 4;
    match fault {
        Some(Fault::LoseAnswer) => Ok(()),
        Some(Fault::CutBody) => {
            client.write_all(&answer[..answer.len().min(head_bytes.midpoint(answer.len()))])
        }
        _ => client.write_all(&answer),
    }
}
