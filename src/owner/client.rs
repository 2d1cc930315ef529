//! A peer's side of the socket: finds the owner or takes the lock, and waits for the owner's replies.

use super::channel::Channel;
use super::filter_info::FilterInfo;
use super::protocol::{Reply, Request};
use super::setup::Setup;
use crate::base::error::{Error, Status};
use crate::base::time::{Millis, SECOND};
use crate::state::lock::{self, Lock};
use crate::sys::{self, Poll};
use std::path::Path;
use std::time::Duration;

/// How long the holder of the lock may take to listen.
const CLAIM_TIMEOUT: Millis = 5 * SECOND;
/// How long the owner may be silent while something is asked of it.
pub(super) const SILENCE_LIMIT: Millis = 10 * SECOND;

pub enum Claim {
    /// This process is to be the owner. It has no lock if there is no state file, or none can be made.
    Owner(Option<Lock>),
    Peer(Channel),
    /// Another process holds the lock, and cannot be reached.
    Unreachable,
}

/// Takes the state file's lock, or else connects to whoever has it.
pub fn claim(state: Option<&Path>) -> Claim {
    let Some(state) = state else { return Claim::Owner(None) };
    let deadline = sys::uptime() + CLAIM_TIMEOUT;
    loop {
        let lock = Lock::try_take(state);
        if let Ok(Some(lock)) = lock {
            return Claim::Owner(Some(lock));
        }
        match lock::connect(state).ok().flatten().and_then(|stream| Channel::new(stream).ok()) {
            Some(channel) => return Claim::Peer(channel),
            None if lock.is_err() => return Claim::Owner(None),
            None if sys::uptime() >= deadline => return Claim::Unreachable,
            None => std::thread::sleep(Duration::from_millis(2)),
        }
    }
}

/// The message for an owner that does not answer.
pub fn no_answer_message(state: Option<&Path>) -> String {
    let path = state.unwrap_or(Path::new("the state file")).display();
    format!("{path}: the filter that owns it does not answer")
}

fn unavailable(message: String) -> Error {
    Error::new(Status::Unavailable, message)
}

/// Why a question was not answered.
pub enum Unanswered {
    OwnerEnded,
    Silence,
}

/// Sends what is queued on the channel, and hands each reply to `take` until that gives something.
pub(super) fn await_reply<T>(
    channel: &mut Channel,
    mut take: impl FnMut(Reply) -> Option<T>,
) -> Result<T, Unanswered> {
    let mut deadline = sys::uptime() + SILENCE_LIMIT;
    loop {
        channel.flush();
        let mut poll = Poll::default();
        channel.register(&mut poll);
        poll.wake_in(deadline - sys::uptime());
        poll.wait();
        if channel.is_ready(&poll) {
            deadline = sys::uptime() + SILENCE_LIMIT;
        }
        let (replies, is_open) = channel.receive(Reply::decode);
        match replies.into_iter().filter_map(&mut take).last() {
            Some(answer) => return Ok(answer),
            None if !is_open => return Err(Unanswered::OwnerEnded),
            None if sys::uptime() >= deadline => return Err(Unanswered::Silence),
            None => {}
        }
    }
}

/// The running filters, and the text of the owner's state.
pub type OwnerStatus = (Vec<FilterInfo>, Vec<u8>);

/// Asks the owner for its state. None if there is no owner, or it has just ended.
pub fn ask_for_status(state: &Path) -> Result<Option<OwnerStatus>, Error> {
    let path = state.display();
    let unreachable =
        |cause| unavailable(format!("{path}: cannot ask the running filter: {cause}"));
    // An owner that ends may be followed by another.
    for _ in 0..3 {
        let Some(stream) = lock::connect(state).map_err(unreachable)? else { break };
        let mut channel = Channel::new(stream).map_err(unreachable)?;
        channel.send(|out| Request::Status.encode(out));
        let answer = await_reply(&mut channel, |reply| match reply {
            Reply::State { filters, state } => Some((filters, state)),
            _ => None,
        });
        match answer {
            Ok(answer) => return Ok(Some(answer)),
            Err(Unanswered::Silence) => return Err(unavailable(no_answer_message(Some(state)))),
            Err(Unanswered::OwnerEnded) => {}
        }
    }
    Ok(None)
}

/// Waits until the owner has done all that was asked. None if it has ended first.
pub fn finish(channel: &mut Channel, setup: &Setup) -> Option<Result<(), Error>> {
    channel.send(|out| Request::Finish.encode(out));
    let finished = await_reply(channel, |reply| match reply {
        Reply::Finished(refusal) => Some(refusal),
        other => {
            other.write_to(&setup.log);
            None
        }
    });
    Some(match finished {
        Ok(None) => Ok(()),
        Ok(Some(refusal)) => Err(unavailable(refusal)),
        Err(Unanswered::Silence) => Err(unavailable(no_answer_message(setup.state.as_deref()))),
        Err(Unanswered::OwnerEnded) => return None,
    })
}
