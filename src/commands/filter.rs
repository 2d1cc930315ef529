//! The filter itself: starts a reader, and takes its events to the ledger until the log ends.

use crate::error::Error;
use crate::input::source;
use crate::owner::client::{self, Claim, Follower, Unanswered};
use crate::owner::protocol::Request;
use crate::owner::{Occasion, Owner, Setup};
use crate::reader::{Input, Reader};
use crate::settings::Settings;
use crate::state::journal;
use crate::sys::{Interest, Poll, Signal, Signals};

enum Role {
    Owner(Box<Owner>),
    Follower(Follower),
}

pub fn run(settings: Settings) -> Result<(), Error> {
    let mut setup = super::setup(&settings)?;
    let mut signals = Signals::catch().map_err(Error::system)?;
    let input = settings.pipe.as_deref().map_or_else(source::stdin, source::named_pipe)?;
    settings.warnings.iter().for_each(|warning| setup.log.warning(warning.clone()));
    let outcome = Role::start(&mut setup).and_then(|role| {
        let user = settings.reader_user();
        let reader = Reader::start(input, settings.selection, setup.key, user, setup.log.clone())?;
        serve(role, reader, &setup, &mut signals)
    });
    setup.log.flush();
    outcome
}

fn serve(
    mut role: Role,
    mut reader: Reader,
    setup: &Setup,
    signals: &mut Signals,
) -> Result<(), Error> {
    let mut poll = Poll::default();
    let outcome = loop {
        if let Role::Owner(owner) = &mut role {
            owner.begin_turn();
        }
        if poll.is_ready(signals.as_fd()) {
            signals
                .take()
                .into_iter()
                .for_each(|signal| obey(signal, &mut role, &mut reader, setup));
        }
        reader.receive(&poll, |input| match (&mut role, input) {
            (Role::Owner(owner), Input::Event(event)) => owner.record(event),
            (Role::Owner(owner), Input::Lines(lines)) => owner.count_lines(lines),
            (Role::Follower(follower), Input::Event(event)) => follower.record(event),
            (Role::Follower(follower), Input::Lines(lines)) => follower.count_lines(lines),
        });
        role = role.end_turn(&poll, setup)?;
        if let Some(outcome) = reader.outcome.take() {
            break outcome;
        }
        poll = Poll::default();
        poll.add(Interest::Read(signals.as_fd()));
        match &role {
            Role::Owner(owner) => owner.register(&mut poll),
            Role::Follower(follower) => follower.register(&mut poll),
        }
        if reader.is_stopping || !matches!(&role, Role::Follower(follower) if !follower.has_room())
        {
            reader.register(&mut poll);
        }
        poll.wait();
    };
    let closed = role.close(setup, signals);
    outcome.and(closed)
}

fn obey(signal: Signal, role: &mut Role, reader: &mut Reader, setup: &Setup) {
    match (signal, role) {
        (Signal::Stop, _) => reader.stop(),
        (Signal::Reopen, _) => setup.log.reopen(),
        (Signal::Dump, Role::Owner(owner)) => owner.request(Request::Dump),
        (Signal::Dump, Role::Follower(follower)) => follower.request(&Request::Dump),
        (Signal::Wake, _) => {}
    }
}

impl Role {
    /// Also sets `setup.key` to the one that the state file's fingerprints were made with.
    fn start(setup: &mut Setup) -> Result<Self, Error> {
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
            let owner = Owner::start(setup, lock, Occasion::FilterStart)?;
            setup.key = owner.key();
            return Ok(Self::Owner(Box::new(owner)));
        }
    }

    fn end_turn(self, poll: &Poll, setup: &Setup) -> Result<Self, Error> {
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

    fn close(mut self, setup: &Setup, signals: &mut Signals) -> Result<(), Error> {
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
