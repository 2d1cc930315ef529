//! A filter is either the owner of its state file or a follower. It becomes the owner only once no
//! other process is one, however long that takes, and keeps its events until then.

use super::client::{self, CLAIM_TIMEOUT};
use super::follower::Follower;
use super::protocol::Request;
use super::server::Server;
use super::{Setup, StartReason};
use crate::base::error::Error;
use crate::base::time::{duration, Millis};
use crate::reader::Input;
use crate::state::journal;
use crate::state::lock::Claim;
use crate::sys::{self, Poll, Signals};

/// How long a filter that starts leaves its input unread while an owner starts or ends.
const START_PATIENCE: Millis = 200;

pub enum Role {
    Owner(Box<Server>),
    Follower(Box<Follower>),
}

impl Role {
    /// Also sets `setup.key` to the one that the state file's fingerprints were made with.
    pub fn start(setup: &mut Setup) -> Self {
        let mut claim = client::claim(setup.state.as_deref(), START_PATIENCE);
        loop {
            let is_busy = matches!(claim, Claim::Busy);
            let mut role = Self::from_claim(claim, None, setup);
            let key = match &mut role {
                Self::Owner(server) => Some(server.key()),
                Self::Follower(follower) => match follower.await_key(setup) {
                    None if !follower.has_owner() && !is_busy => {
                        claim = client::claim(setup.state.as_deref(), START_PATIENCE);
                        continue;
                    }
                    key => key.or_else(|| {
                        let saved = journal::read(setup.state.as_deref()?, &setup.info.policy);
                        Some(saved.ok()??.ledger.key())
                    }),
                },
            };
            setup.key = key.unwrap_or(setup.key);
            return role;
        }
    }

    /// `follower` is what this filter has been until now.
    fn from_claim(claim: Claim, follower: Option<Box<Follower>>, setup: &Setup) -> Self {
        let Claim::Owner(ownership) = claim else {
            let mut follower = follower.unwrap_or_else(|| Box::new(Follower::new(setup)));
            if let Claim::Peer(stream) = claim {
                follower.join(stream, setup);
            }
            return Self::Follower(follower);
        };
        let reason = match follower.as_ref().is_some_and(|it| it.has_followed_a_filter()) {
            true => StartReason::Takeover,
            false => StartReason::FilterStart,
        };
        let backlog = follower.map(|it| it.into_backlog());
        let mut server = Server::start(setup, ownership, reason);
        backlog.iter().for_each(|backlog| server.take_over(backlog));
        Self::Owner(Box::new(server))
    }

    pub fn begin_turn(&mut self) {
        if let Self::Owner(server) = self {
            server.begin_turn();
        }
    }

    /// Takes what a source's reader has found.
    pub fn take(&mut self, source: u32, input: Input<'_>) {
        match self {
            Self::Owner(server) => server.take(source, input),
            Self::Follower(follower) => follower.take(source, input),
        }
    }

    pub fn request(&mut self, request: Request) {
        match self {
            Self::Owner(server) => server.request(request),
            Self::Follower(follower) => follower.request(&request),
        }
    }

    pub fn register(&self, poll: &mut Poll) {
        match self {
            Self::Owner(server) => server.register(poll),
            Self::Follower(follower) => follower.register(poll),
        }
    }

    /// False while a follower holds too many events that the owner has not saved.
    pub fn has_room(&self) -> bool {
        !matches!(self, Self::Follower(follower) if !follower.has_room())
    }

    /// False until an owner has tried to set up the firewall.
    pub fn is_ready(&self) -> bool {
        match self {
            Self::Owner(server) => server.has_tried_prepare(),
            Self::Follower(follower) => follower.has_owner(),
        }
    }

    pub fn end_turn(mut self, poll: &Poll, setup: &Setup) -> Self {
        if let Self::Follower(mut follower) = self {
            follower.exchange(poll, setup);
            self = match follower.has_owner() {
                true => Self::Follower(follower),
                false => Self::from_claim(
                    client::claim(setup.state.as_deref(), 0),
                    Some(follower),
                    setup,
                ),
            };
        }
        if let Self::Owner(server) = &mut self {
            server.end_turn(poll);
        }
        self
    }

    pub fn close(mut self, setup: &Setup, signals: &mut Signals) -> Result<(), Error> {
        let (state, deadline) = (setup.state.as_deref(), sys::uptime() + CLAIM_TIMEOUT);
        loop {
            let mut follower = match self {
                Self::Owner(server) => return server.close(signals),
                Self::Follower(follower) => follower,
            };
            match follower.finish(setup) {
                // A command does not do what a filter does at its start, so that is still to do.
                Some(Ok(())) if !follower.has_followed_a_filter() && sys::uptime() < deadline => {
                    std::thread::sleep(duration(START_PATIENCE));
                    follower = Box::new(Follower::new(setup));
                }
                Some(outcome) => return outcome,
                None => {}
            }
            self = match client::claim(state, CLAIM_TIMEOUT) {
                Claim::Busy => return Err(client::no_answer(state)),
                claim => Self::from_claim(claim, Some(follower), setup),
            };
        }
    }
}
