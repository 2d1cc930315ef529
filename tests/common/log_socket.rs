//! Receives what the filter would have sent to syslog.

use super::scratch::Scratch;
use super::wait::wait_for;
use std::cell::RefCell;
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;
use std::sync::mpsc::{self, Receiver};

pub const AUTH_NOTICE: i32 = libc::LOG_AUTH | libc::LOG_NOTICE;
pub const AUTH_ERR: i32 = libc::LOG_AUTH | libc::LOG_ERR;

/// Datagrams that the test sends to its own listener.
const CAUGHT_UP: &str = "caught up";
const STOP: &str = "stop";

#[derive(Clone, Debug)]
pub struct Message {
    pub priority: i32,
    pub text: String,
}

impl Message {
    fn parse(datagram: &str) -> Option<Self> {
        let (priority, rest) = datagram.strip_prefix('<')?.split_once(">rlockout[")?;
        let (_pid, text) = rest.split_once("]: ")?;
        Some(Self { priority: priority.parse().ok()?, text: text.trim_end().into() })
    }
}

pub struct LogSocket {
    scratch: Scratch,
    datagrams: Receiver<String>,
    received: RefCell<Vec<Message>>,
}

impl LogSocket {
    pub fn new() -> Self {
        let scratch = Scratch::new();
        let socket = UnixDatagram::bind(scratch.path("log")).unwrap();
        let (sender, datagrams) = mpsc::channel();
        // The kernel may queue as few as ten datagrams, so something must always be reading.
        std::thread::spawn(move || {
            let mut buffer = [0; 8192];
            while let Ok(length) = socket.recv(&mut buffer) {
                let datagram = String::from_utf8_lossy(&buffer[..length]).into_owned();
                if datagram == STOP || sender.send(datagram).is_err() {
                    break;
                }
            }
        });
        Self { scratch, datagrams, received: RefCell::default() }
    }

    pub fn path(&self) -> PathBuf {
        self.scratch.path("log")
    }

    /// Everything sent before this call.
    pub fn messages(&self) -> Vec<Message> {
        wait_for("room in the log socket", || match self.send(CAUGHT_UP) {
            // A BSD refuses a datagram to a full socket, where Linux waits.
            Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => None,
            outcome => Some(outcome.unwrap()),
        });
        let mut received = self.received.borrow_mut();
        for datagram in self.datagrams.iter().take_while(|text| text != CAUGHT_UP) {
            // Shown when the test fails.
            println!("{datagram}");
            received.push(Message::parse(&datagram).expect("a syslog message"));
        }
        received.clone()
    }

    /// The words must not begin inside a word, or "blocked X" would match "unblocked X".
    #[track_caller]
    pub fn wait_for(&self, words: &str) -> Message {
        let has_words = |Message { text, .. }: &Message| {
            let splits_a_word = |at: usize| {
                text[..at].ends_with(char::is_alphabetic) && words.starts_with(char::is_alphabetic)
            };
            text.match_indices(words).any(|(at, _)| !splits_a_word(at))
        };
        wait_for(&format!("a message with {words:?}"), || {
            self.messages().into_iter().find(has_words)
        })
    }

    /// The addresses announced as blocked, sorted.
    pub fn blocked(&self) -> Vec<String> {
        let address = |message: Message| {
            let rest = message.text.strip_prefix("blocked ")?;
            rest.split(' ').next().map(String::from)
        };
        let mut addresses: Vec<_> = self.messages().into_iter().filter_map(address).collect();
        addresses.sort();
        addresses
    }

    fn send(&self, text: &str) -> std::io::Result<usize> {
        UnixDatagram::unbound()?.send_to(text.as_bytes(), self.path())
    }
}

impl Drop for LogSocket {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.datagrams.try_iter().for_each(|datagram| println!("{datagram}"));
        }
        let _ = self.send(STOP);
    }
}
