//! A filter is either the owner of its state file or a follower of that owner. A follower takes
//! over when the owner ends.

use super::client::{self, Claim, Unanswered};
use super::follower::Follower;
use super::protocol::Request;
use super::setup::{Setup, StartReason};
use super::shared::OWN;
use super::Owner;
use crate::base::error::Error;
use crate::base::hash::Key;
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
        let lock = loop {
            let mut follower = match client::claim(setup.state.as_deref()) {
                Claim::Owner(lock) => break lock,
                Claim::Unreachable => break None,
                Claim::Peer(channel) => Follower::join(channel, setup),
            };
            setup.key = match follower.await_key(&setup.log) {
                Ok(key) => key,
                Err(Unanswered::Silence) => saved_key(setup).unwrap_or(setup.key),
                Err(Unanswered::OwnerEnded) => continue,
            };
            return Ok(Self::Follower(follower));
        };
        let owner = Owner::start(setup, lock, StartReason::FilterStart)?;
        setup.key = owner.shared.ledger.key();
        Ok(Self::Owner(Box::new(owner)))
    }

    pub fn begin_turn(&mut self) {
        if let Self::Owner(owner) = self {
            owner.begin_turn();
        }
    }

    /// Takes what a source's reader has found.
    pub fn take(&mut self, source: u32, input: Input<'_>) {
        match (self, input) {
            (Self::Owner(owner), Input::Event(event)) => owner.record(OWN, source, event, false),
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

    /// False while a follower holds too many events that the owner has not saved.
    pub fn has_room(&self) -> bool {
        !matches!(self, Self::Follower(follower) if !follower.has_room())
    }

    /// False until an owner has tried to set up the firewall.
    pub fn is_ready(&self) -> bool {
        !matches!(self, Self::Owner(owner) if !owner.dispatcher.health().has_tried_prepare)
    }

    pub fn end_turn(self, poll: &Poll, setup: &Setup) -> Result<Self, Error> {
        match self {
            Self::Owner(mut owner) => {
                owner.end_turn(poll);
                Ok(Self::Owner(owner))
            }
            Self::Follower(mut follower) => match follower.exchange(poll, setup) {
                true => Ok(Self::Follower(follower)),
                false => Self::take_over(follower, setup)?.end_turn(&Poll::default(), setup),
            },
        }
    }

    /// Replaces an owner that has ended, or follows the filter that was quicker to do so.
    fn take_over(mut follower: Follower, setup: &Setup) -> Result<Self, Error> {
        let lock = match client::claim(setup.state.as_deref()) {
            Claim::Owner(lock) => lock,
            Claim::Unreachable => None,
            Claim::Peer(channel) => {
                follower.rejoin(channel, setup);
                return Ok(Self::Follower(follower));
            }
        };
        let mut owner = Owner::start(setup, lock, StartReason::Takeover)?;
        // Of what was sent to the previous owner, only what that owner did not save is counted.
        let saved = follower.take_saved(&mut owner.shared.summary);
        for (number, source, event) in follower.numbered_events() {
            owner.record(OWN, source, &event, number <= saved.events);
        }
        owner.count_lines(follower.lines().saturating_sub(saved.lines));
        owner.writer.save_now(owner.shared.now);
        Ok(Self::Owner(Box::new(owner)))
    }

    pub fn close(mut self, setup: &Setup, signals: &mut Signals) -> Result<(), Error> {
        loop {
            self = match self {
                Self::Owner(owner) => return owner.close(signals),
                Self::Follower(mut follower) => match follower.finish(setup) {
                    Some(outcome) => return outcome,
                    None => Self::take_over(follower, setup)?,
                },
            }
        }
    }
}

fn saved_key(setup: &Setup) -> Option<Key> {
    let state = journal::read(setup.state.as_deref()?, &setup.info.policy).ok()??;
    Some(state.ledger.key())
}
