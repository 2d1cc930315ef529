//! The filter itself: starts the readers, and takes their events to the ledger until the log ends.

use crate::base::error::Error;
use crate::owner::protocol::Request;
use crate::owner::role::Role;
use crate::owner::Setup;
use crate::reader::Sources;
use crate::settings::{self, Settings};
use crate::sys::{self, Interest, Poll, Signal, Signals};
use std::ffi::OsString;
use std::path::PathBuf;

struct Filter<'a> {
    arguments: &'a [OsString],
    /// The configuration file's digest, which tells a reload whether it has changed. None if there
    /// is no regular file to read again.
    digest: Option<u64>,
    /// The state file whose `.args` file has been given these arguments.
    recorded_in: Option<PathBuf>,
    setup: Setup,
    role: Role,
    sources: Sources,
    signals: Signals,
}

pub fn run(arguments: &[OsString], settings: Settings) -> Result<(), Error> {
    settings.firewall()?;
    let signals = Signals::catch().map_err(Error::system)?;
    let log = super::start_log(&settings)?;
    let digest = settings.configuration.as_ref().filter(|it| it.path.is_file()).map(|it| it.digest);
    let (setup, sources) = (super::setup(&settings, log.clone())?, Sources::new(log.clone()));
    let role = Role::default();
    let filter = Filter { arguments, digest, recorded_in: None, setup, role, sources, signals };
    let outcome = filter.serve(settings);
    log.flush();
    outcome
}

impl Filter<'_> {
    fn serve(mut self, settings: Settings) -> Result<(), Error> {
        settings.warnings.iter().for_each(|warning| self.setup.log.warning(warning.clone()));
        // The readers start up while the state is read.
        self.sources.start(&settings)?;
        drop(settings);
        self.role.start(&mut self.setup);
        self.sources.give_key(self.setup.key);
        let (mut poll, mut has_said_ready) = (Poll::default(), false);
        let outcome = loop {
            if poll.is_ready(self.signals.as_fd()) {
                self.signals.take().into_iter().try_for_each(|it| self.handle_signal(it))?;
            }
            if self.signals.has_stopped && !self.sources.is_stopping {
                self.sources.stop();
            }
            let role = &mut self.role;
            role.begin_turn();
            self.sources.receive(&poll, |source, input| role.take(source, input));
            if std::mem::take(&mut self.sources.have_changed) && !self.sources.is_stopping {
                self.setup.info.sources = self.sources.statuses();
                self.setup.info.faults = self.sources.faults();
                role.request(Request::FilterInfo(Box::new(self.setup.info.clone())));
            }
            role.end_turn(&poll, &self.setup);
            // A follower may end before the owner does, and its arguments would then be nobody's.
            if matches!(role, Role::Owner(_)) && self.recorded_in != self.setup.state {
                settings::args_file::write(self.setup.state.as_deref(), self.arguments);
                self.recorded_in = self.setup.state.clone();
            }
            if role.is_ready() && !std::mem::replace(&mut has_said_ready, true) {
                sys::tell_service_manager("READY=1");
            }
            if let Some(outcome) = self.sources.outcome() {
                break outcome;
            }
            poll = Poll::default();
            poll.add(Interest::Read(self.signals.as_fd()));
            role.register(&mut poll);
            if role.has_room() || self.sources.is_stopping {
                self.sources.register(&mut poll);
            }
            poll.wait();
        };
        outcome.and(self.role.close(&self.setup, &mut self.signals))
    }

    fn handle_signal(&mut self, signal: Signal) -> Result<(), Error> {
        self.role.begin_turn();
        match signal {
            Signal::Reload => {
                self.setup.log.reopen();
                match self.prepare_reload() {
                    Ok(Some((settings, setup))) => self.reload(&settings, setup)?,
                    Ok(None) => {}
                    Err(error) => {
                        self.setup.log.warning(format!("{}; the old settings stay", error.message))
                    }
                }
            }
            Signal::Dump => self.role.request(Request::Dump),
            Signal::Stop | Signal::Wake => {}
        }
        Ok(())
    }

    /// Does the part of a reload that can be refused. None if the file says what it said before.
    fn prepare_reload(&mut self) -> Result<Option<(Settings, Setup)>, Error> {
        if self.digest.is_none() || self.sources.is_stopping {
            return Ok(None);
        }
        let ((_, settings), old) = (settings::load(self.arguments)?, &mut self.setup);
        if settings.configuration.as_ref().map(|it| it.digest) == self.digest {
            return Ok(None);
        }
        let new = Setup { key: old.key, ..super::setup(&settings, old.log.clone())? };
        // The ledger goes with the table. Otherwise nothing would end the bans that are in it.
        let is_move = new.state != old.state && new.info.firewall == old.info.firewall;
        // Another firewall takes another owner, to which only a file can pass the ledger.
        if new.firewall != old.firewall && (old.state.is_none() || (is_move && new.state.is_none()))
        {
            let cause = "with no state file, a change of the firewall takes a restart";
            return Err(Error::usage(cause));
        }
        if let (true, Role::Owner(server)) = (is_move, &mut self.role) {
            if server.move_state(new.state.as_deref())? {
                old.state = new.state.clone();
            }
        }
        self.sources.configure(&settings, new.key)?;
        Ok(Some((settings, new)))
    }

    fn reload(&mut self, settings: &Settings, setup: Setup) -> Result<(), Error> {
        let (log, old) = (setup.log.clone(), std::mem::replace(&mut self.setup, setup));
        log.configure(settings.log_file.clone(), settings.notify.clone());
        settings.warnings.iter().for_each(|warning| log.warning(warning.clone()));
        if (&old.firewall, &old.state) != (&self.setup.firewall, &self.setup.state) {
            // The readers keep running while the role is changed.
            let outcome = std::mem::take(&mut self.role).close(&old, &mut self.signals);
            outcome.unwrap_or_else(|error| log.warning(error.message));
            self.role.start(&mut self.setup);
            if self.setup.key != old.key {
                self.sources.configure(settings, self.setup.key)?;
            }
        }
        if let Some(file) = &settings.configuration {
            self.digest = Some(file.digest);
            log.notice(format!("reloaded {}", file.path.display()));
        }
        Ok(())
    }
}
