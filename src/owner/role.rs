//! A filter is the owner of its state file or follows the one that is, and may change from one to
//! the other.

use super::client::{self, Claim, Follower, Unanswered};
use super::core::{Setup, StartReason};
use super::protocol::Request;
use super::Owner;
use crate::base::error::Error;
use crate::reader::Input;
use crate::state::journal;
use crate::sys::{Poll, Signals};

pub enum Role {
    Owner(Box<Owner>),
    Follower(Follower),
}

impl Role {
    /// Also sets `setup.key` to the one that the state file's fingerprints were made with.
    pub fn start(setup: &mut Setup) -> Result<Self, Error> {
        loop {
            let lock = match client::claim(setup.state.as_deref()) {
                Claim::Owner(lock) => lock,
                Claim::Unreachable => None,
                Claim::Peer(channel) => {
                    let mut follower = Follower::join(channel, setup);
                    let key = match follower.await_key(&setup.log) {
                        Err(Unanswered::OwnerEnded) => continue,
                        Err(Unanswered::Silence) => {
                            let read =
                                |path| journal::read(path, &setup.profile.policy).ok().flatten();
                            setup.state.as_deref().and_then(read).map(|state| state.ledger.key())
                        }
                        Ok(key) => Some(key),
                    };
                    setup.key = key.unwrap_or(setup.key);
                    return Ok(Self::Follower(follower));
                }
            };
            let owner = Owner::start(setup, lock, StartReason::FilterStart)?;
            setup.key = owner.key();
            return Ok(Self::Owner(Box::new(owner)));
        }
    }

    pub fn begin_turn(&mut self) {
        if let Self::Owner(owner) = self {
            owner.begin_turn();
        }
    }

    /// Takes what a source's reader has found.
    pub fn take(&mut self, source: u32, input: Input<'_>) {
        match (self, input) {
            (Self::Owner(owner), Input::Event(event)) => owner.record(source, event),
            (Self::Owner(owner), Input::Lines(lines)) => owner.count_lines(lines),
            (Self::Follower(follower), Input::Event(event)) => follower.record(source, event),
            (Self::Follower(follower), Input::Lines(lines)) => follower.count_lines(lines),
            (role, Input::Service(name)) => role.request(Request::Seen(name.to_owned())),
        }
    }

    pub fn request(&mut self, request: Request) {
        match self {
            Self::Owner(owner) => owner.request(request),
            Self::Follower(follower) => follower.request(&request),
        }
    }

    pub fn register(&self, poll: &mut Poll) {
        match self {
            Self::Owner(owner) => owner.register(poll),
            Self::Follower(follower) => follower.register(poll),
        }
    }

    /// Whether it can take more events just now.
    pub fn has_room(&self) -> bool {
        !matches!(self, Self::Follower(follower) if !follower.has_room())
    }

    /// Whether the firewall has been set up, or that has been tried.
    pub fn is_ready(&self) -> bool {
        !matches!(self, Self::Owner(owner) if !owner.rounds.has_prepared)
    }

    pub fn end_turn(self, poll: &Poll, setup: &Setup) -> Result<Self, Error> {
        match self {
            Self::Owner(mut owner) => {
                owner.end_turn(poll);
                Ok(Self::Owner(owner))
            }
            Self::Follower(mut follower) => match follower.exchange(poll, setup) {
                true => Ok(Self::Follower(follower)),
                false => Self::after_the_owner(follower, setup)?.end_turn(&Poll::default(), setup),
            },
        }
    }

    /// Takes over from an owner that has ended, or follows the filter that was quicker.
    fn after_the_owner(mut follower: Follower, setup: &Setup) -> Result<Self, Error> {
        let lock = match client::claim(setup.state.as_deref()) {
            Claim::Owner(lock) => lock,
            Claim::Unreachable => None,
            Claim::Peer(channel) => {
                follower.rejoin(channel, setup);
                return Ok(Self::Follower(follower));
            }
        };
        follower.take_over(setup, lock).map(|owner| Self::Owner(Box::new(owner)))
    }

    pub fn close(mut self, setup: &Setup, signals: &mut Signals) -> Result<(), Error> {
        loop {
            self = match self {
                Self::Owner(owner) => return owner.close(signals),
                Self::Follower(mut follower) => {
                    match client::finish(&mut follower.channel, setup) {
                        Some(outcome) => return outcome,
                        None => Self::after_the_owner(follower, setup)?,
                    }
                }
            }
        }
    }
}
