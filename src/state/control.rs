//! Each running filter listens on a socket beside the state file, `STATE.ID.sock`, that only its
//! own user can reach. A request is one line; the answer lasts until the socket closes.

use super::format::{self, Moment, Saved, Unreadable};
use super::{beside, directory_of};
use crate::network::Network;
use crate::time::Clock;
use crate::{hash, sys};
use std::fs::{self, Permissions};
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::Duration;

const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Request {
    /// Save, and answer with the state as you know it.
    Tell,
    /// Forget this address. The caller sees to the firewall.
    Release(Network),
    /// The caller has saved and is exiting: read the file, and take over what it left undone.
    Inherit,
}

impl Request {
    fn line(self) -> String {
        match self {
            Self::Tell => "tell\n".to_owned(),
            Self::Release(network) => format!("release {network}\n"),
            Self::Inherit => "inherit\n".to_owned(),
        }
    }

    fn parse(line: &str) -> Option<Self> {
        match line.strip_suffix('\n')? {
            "tell" => Some(Self::Tell),
            "inherit" => Some(Self::Inherit),
            other => other.strip_prefix("release ")?.parse().ok().map(Self::Release),
        }
    }
}

/// Binds under another name first, so that the socket is private and listening once it can be found.
pub fn listen(state: &Path) -> io::Result<(UnixListener, PathBuf)> {
    super::store::make_directory_for(state)?;
    let id = hash::random() as u32;
    let (fresh, path) =
        (beside(state, &format!(".{id:08x}.new")), beside(state, &format!(".{id:08x}.sock")));
    let listener = sys::with_short_path(&fresh, |short| UnixListener::bind(short))?;
    fs::set_permissions(&fresh, Permissions::from_mode(0o600))?;
    fs::rename(&fresh, &path)?;
    Ok((listener, path))
}

pub fn serve_for_ever(
    listener: &UnixListener,
    mut answer: impl FnMut(Request, &UnixStream) -> io::Result<()>,
) {
    let mut serve = |stream: UnixStream| {
        set_patience(&stream)?;
        let mut line = String::new();
        BufReader::new((&stream).take(128)).read_line(&mut line)?;
        Request::parse(&line).map_or(Ok(()), |request| answer(request, &stream))
    };
    for stream in listener.incoming() {
        match stream {
            Ok(stream) => drop(serve(stream)),
            Err(_) => std::thread::sleep(Duration::from_secs(1)),
        }
    }
}

fn set_patience(stream: &UnixStream) -> io::Result<()> {
    stream.set_read_timeout(Some(PATIENCE)).and_then(|()| stream.set_write_timeout(Some(PATIENCE)))
}

/// Sends a request to each running filter but `own`, as the result is walked; gives the streams
/// that their answers come on. The sockets of filters that were killed are removed.
pub fn ask<'a>(
    state: &'a Path,
    own: Option<&'a Path>,
    request: Request,
) -> impl Iterator<Item = io::Result<UnixStream>> + 'a {
    let stem = state.file_name().unwrap_or_default().to_string_lossy();
    let is_peer = move |entry: &fs::DirEntry| {
        let name = entry.file_name();
        let id = name
            .to_str()
            .and_then(|name| name.strip_prefix(&*stem)?.strip_prefix('.')?.strip_suffix(".sock"));
        id.is_some_and(|id| id.len() == 8)
            && own.and_then(Path::file_name) != Some(&name)
            && entry.file_type().is_ok_and(|kind| kind.is_socket())
    };
    let entries = fs::read_dir(directory_of(state)).into_iter().flatten().flatten();
    entries.filter(is_peer).filter_map(move |entry| {
        match sys::with_short_path(&entry.path(), |short| UnixStream::connect(short)) {
            Err(cause)
                if matches!(cause.kind(), ErrorKind::ConnectionRefused | ErrorKind::NotFound) =>
            {
                let _ = fs::remove_file(entry.path());
                None
            }
            connected => Some(connected.and_then(|mut stream| {
                set_patience(&stream)?;
                stream.write_all(request.line().as_bytes()).map(|()| stream)
            })),
        }
    })
}

/// Reads the answer to `Request::Tell`.
pub fn read_state(stream: io::Result<UnixStream>, clock: Clock) -> io::Result<Saved> {
    let mut answer = BufReader::new(stream?);
    // The clocks are read once the answer is on its way, so that it is not from the future.
    answer.fill_buf()?;
    format::read(answer, &Moment::read(clock)).map_err(|fault| match fault {
        Unreadable::Io(cause) => cause,
        Unreadable::Damaged { .. } | Unreadable::Newer { .. } => {
            io::Error::other("its answer cannot be read")
        }
    })
}
