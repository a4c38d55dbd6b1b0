//! Starts `moneta cache` and other servers of its protocol, and talks to them.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::process::{Command, Stdio};
use std::time::Duration;

use crate::support::*;

pub struct Served {
    pub process: Process,
    pub address: SocketAddr,
    /// Up to the line that says that it is serving.
    pub said: String,
}

/// `line` has the arguments. It listens on any free port, unless they say otherwise.
pub fn serve(place: &Place, line: &str) -> Served {
    let mut command = place.moneta(&["cache"]);
    command.args(line.split(' ')).args((!line.contains("--listen")).then_some("--listen=0"));
    let (mut process, mut said) = (Process::spawn(command.stderr(Stdio::piped())), String::new());
    let mut errors = BufReader::new(process.0.stderr.as_mut().unwrap());
    while !said.contains("serving") {
        assert!(errors.read_line(&mut said).unwrap() > 0, "{said}");
    }
    let address = said.split(" at ").nth(1).and_then(|rest| rest.split_once(": ")?.0.parse().ok());
    Served { process, address: address.unwrap(), said }
}

/// An address for a program that cannot choose its own port. Each test has a loopback address to itself, so nothing
/// else can take the port meanwhile.
pub fn free_address() -> SocketAddr {
    let [_, a, b, c] = std::process::id().to_be_bytes();
    TcpListener::bind((std::net::Ipv4Addr::new(127, a + 1, b, c), 0)).unwrap().local_addr().unwrap()
}

pub fn start_other(command: &mut Command, address: SocketAddr) -> Process {
    let process = Process::spawn(command);
    eventually("it listens", || TcpStream::connect(address).is_ok());
    process
}

pub struct Client(pub BufReader<TcpStream>);

impl Client {
    pub fn new(address: SocketAddr) -> Self {
        let stream = TcpStream::connect(address).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
        stream.set_nodelay(true).unwrap();
        Self(BufReader::new(stream))
    }

    pub fn send(&self, request: impl AsRef<[u8]>) {
        self.0.get_ref().write_all(request.as_ref()).unwrap();
    }

    /// Empty once the server has closed the connection.
    pub fn line(&mut self) -> String {
        let mut line = String::new();
        self.0.read_line(&mut line).ok();
        line
    }

    /// All the replies to some requests, which a no-op marks the end of.
    pub fn ask(&mut self, requests: &str) -> String {
        self.send(format!("{requests}mn\r\n"));
        let lines =
            std::iter::repeat_with(|| self.line()).inspect(|line| assert!(!line.is_empty()));
        lines.take_while(|line| line != "MN\r\n").collect()
    }

    pub fn stats(&mut self) -> HashMap<String, u64> {
        let parse = |line: &str| {
            let (name, value) = line.strip_prefix("STAT ")?.split_once(' ')?;
            Some((name.to_owned(), value.parse().ok()?))
        };
        self.ask("stats\r\n").lines().filter_map(parse).collect()
    }

    /// Sets each key, to a value of about 1 KB that has the version.
    pub fn set_all(&mut self, keys: std::ops::Range<u32>, version: u32) {
        let set = |key| format!("set k{key} 0 0 1024 noreply\r\n{}\r\n", value(key, version));
        assert_eq!(self.ask(&keys.map(set).collect::<String>()), "");
    }

    /// How many of the keys are there. Each must have the version.
    pub fn count(&mut self, keys: std::ops::Range<u32>, version: u32) -> usize {
        let is_there = |&key: &u32| {
            let reply = self.ask(&format!("mg k{key} v q\r\n"));
            assert!(
                reply.is_empty() || reply == format!("VA 1024\r\n{}\r\n", value(key, version)),
                "{reply}"
            );
            !reply.is_empty()
        };
        keys.filter(is_there).count()
    }
}

pub fn value(key: u32, version: u32) -> String {
    format!("{key:08}{version:08}").repeat(64)
}
