//! The filter itself: starts the readers, and takes their events to the ledger until the log ends.

use crate::base::error::Error;
use crate::owner::protocol::Request;
use crate::owner::role::Role;
use crate::owner::Setup;
use crate::reader::Sources;
use crate::settings::{self, Settings};
use crate::sys::{self, Interest, Poll, Signal, Signals};
use std::ffi::OsString;

struct Filter<'a> {
    arguments: &'a [OsString],
    /// The configuration file's digest, which tells a reload whether it has changed. None if there
    /// is no regular file to read again.
    digest: Option<u64>,
    /// Whether the `.args` file of the present state file has been given these arguments.
    has_recorded_arguments: bool,
    setup: Setup,
    sources: Sources,
    signals: Signals,
}

pub fn run(arguments: &[OsString], settings: Settings) -> Result<(), Error> {
    settings.firewall()?;
    let signals = Signals::catch().map_err(Error::system)?;
    let log = super::start_log(&settings)?;
    let digest = settings.configuration.as_ref().filter(|it| it.path.is_file()).map(|it| it.digest);
    let (setup, sources) = (super::setup(&settings, log.clone())?, Sources::new(log.clone()));
    let filter =
        Filter { arguments, digest, has_recorded_arguments: false, setup, sources, signals };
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
        let mut role = Role::start(&mut self.setup);
        self.sources.give_key(self.setup.key);
        let (mut poll, mut has_said_ready) = (Poll::default(), false);
        let outcome = loop {
            if poll.is_ready(self.signals.as_fd()) {
                for signal in self.signals.take() {
                    role = self.handle_signal(signal, role)?;
                }
            }
            if self.signals.has_stopped && !self.sources.is_stopping {
                self.sources.stop();
            }
            role.begin_turn();
            self.sources.receive(&poll, |source, input| role.take(source, input));
            if std::mem::take(&mut self.sources.have_changed) && !self.sources.is_stopping {
                self.setup.info.sources = self.sources.statuses();
                self.setup.info.faults = self.sources.faults();
                role.request(Request::FilterInfo(Box::new(self.setup.info.clone())));
            }
            role = role.end_turn(&poll, &self.setup);
            // A follower may end before the owner does, and its arguments would then be nobody's.
            if matches!(role, Role::Owner(_)) && !self.has_recorded_arguments {
                settings::args_file::write(self.setup.state.as_deref(), self.arguments);
                self.has_recorded_arguments = true;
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
        outcome.and(role.close(&self.setup, &mut self.signals))
    }

    fn handle_signal(&mut self, signal: Signal, mut role: Role) -> Result<Role, Error> {
        match signal {
            Signal::Reload => {
                self.setup.log.reopen();
                match self.changed_settings() {
                    Ok(Some(settings)) => return self.reload(&settings, role),
                    Ok(None) => {}
                    Err(error) => {
                        self.setup.log.warning(format!("{}; the old settings stay", error.message))
                    }
                }
            }
            Signal::Dump => role.request(Request::Dump),
            Signal::Stop | Signal::Wake => {}
        }
        Ok(role)
    }

    /// None if the configuration file says what it said before.
    fn changed_settings(&self) -> Result<Option<Settings>, Error> {
        if self.digest.is_none() || self.sources.is_stopping {
            return Ok(None);
        }
        let (_, settings) = settings::load(self.arguments)?;
        if *settings.firewall()? != self.setup.firewall && self.setup.state.is_none() {
            let cause = "with no state file, a change of the firewall takes a restart";
            return Err(Error::usage(cause));
        }
        Ok(Some(settings).filter(|it| it.configuration.as_ref().map(|it| it.digest) != self.digest))
    }

    fn reload(&mut self, settings: &Settings, mut role: Role) -> Result<Role, Error> {
        let log = self.setup.log.clone();
        let setup = Setup { key: self.setup.key, ..super::setup(settings, log.clone())? };
        let configured = self.move_state(&setup, &mut role);
        if let Err(error) = configured.and_then(|()| self.sources.configure(settings, setup.key)) {
            log.warning(format!("{}; the old settings stay", error.message));
            return Ok(role);
        }
        log.configure(settings.log_file.clone(), settings.notify.clone());
        settings.warnings.iter().for_each(|warning| log.warning(warning.clone()));
        let old = std::mem::replace(&mut self.setup, setup);
        if (&old.firewall, &old.state) != (&self.setup.firewall, &self.setup.state) {
            // The readers keep running while the role is changed.
            role.close(&old, &mut self.signals).unwrap_or_else(|error| log.warning(error.message));
            role = Role::start(&mut self.setup);
            self.has_recorded_arguments = false;
            if self.setup.key != old.key {
                self.sources.configure(settings, self.setup.key)?;
            }
        }
        self.digest = settings.configuration.as_ref().map(|it| it.digest);
        if let Some(file) = &settings.configuration {
            log.notice(format!("reloaded {}", file.path.display()));
        }
        Ok(role)
    }

    /// If the same table is to have another state file, takes the ledger there. Otherwise nothing
    /// would end the bans that are in the table.
    fn move_state(&mut self, new: &Setup, role: &mut Role) -> Result<(), Error> {
        let is_move =
            new.state != self.setup.state && new.info.firewall == self.setup.info.firewall;
        let Role::Owner(server) = role else { return Ok(()) };
        if is_move && server.move_state(new.state.as_ref())? {
            (self.setup.state, self.has_recorded_arguments) = (new.state.clone(), false);
        }
        Ok(())
    }
}
