//! Says what has been decided: to syslog, and to the filter or command that it concerns.

use super::core::OWN;
use super::profile::Profile;
use super::protocol::Reply;
use super::rounds::Settled;
use super::Owner;
use crate::ledger::blocks::BlockState;
use crate::ledger::change::Change;
use crate::ledger::policy::FilterId;
use crate::report::{lockout_log, messages, notify};

impl Owner {
    pub(super) fn report_change(&mut self, change: &Change) {
        match *change {
            Change::Counted { filter, network, rule, failures, pending } => {
                let profile = self.peers.get(&filter).and_then(|peer| peer.profile.as_ref());
                let verbose = profile.is_some_and(|it| it.verbose);
                if verbose {
                    self.tell(
                        filter,
                        Reply::Detail(messages::counted_failures(network, rule, failures, pending)),
                    );
                }
                self.write_log_file(filter, || {
                    lockout_log::counted(network, rule, failures, pending, verbose)
                });
            }
            Change::Lapsed { network, after } => {
                self.write_log_file(OWN, || Some(lockout_log::lapsed(network, after)))
            }
            Change::Abandoned(network) => self
                .core
                .log
                .fault("abandoned", format!("gave up on {network} after a day of refusals")),
            Change::Gateway(network) => self.core.log.fault("gateway", messages::gateway(network)),
            Change::HostNames(rule) => self.core.log.warning(messages::host_names(rule)),
            Change::NoRoom(network) => self.core.log.fault("no room", messages::no_room(network)),
            Change::Block { .. } | Change::ReachedAgain(_) | Change::FailedWhileBlocked { .. } => {}
        }
    }

    pub(super) fn report_settled(&mut self, &Settled { network, ref block, is_news }: &Settled) {
        self.audit.note_block(block, self.core.summary.table.is_some(), self.now);
        self.audit.note_change(self.now);
        if is_news {
            let message = messages::decision(network, block);
            self.core.summary.totals.count_decision(block);
            if block.filter != OWN {
                self.tell(block.filter, Reply::Stderr(message.clone()));
            }
            self.core.log.decision(message);
            if let Some(notifier) = self.first_with(block.filter, |it| it.notifies) {
                self.tell(notifier, Reply::Notify(notify::arguments(network, block)));
            }
            self.write_log_file(block.filter, || Some(lockout_log::decision(network, block)));
        } else if self.has_collector() {
            messages::renewal(network, block, self.now)
                .into_iter()
                .for_each(|it| self.core.log.decision(it));
        }
        if block.state != BlockState::Over {
            self.rounds.cut(network, &self.core.ledger);
        }
        let kills = [block.filter, OWN]
            .iter()
            .find_map(|id| self.peers.get(id)?.profile.as_ref())
            .is_some_and(|it| it.kills);
        let is_fresh =
            block.state == BlockState::Untimed || (is_news && block.state == BlockState::Banned);
        if kills && is_fresh && !self.rounds.kill(network) {
            self.core
                .log
                .fault("kills", "too many blocks at once to end the connections of all".to_owned());
        }
    }

    pub(super) fn report_caution(&mut self, filter: FilterId, caution: String) {
        if filter != OWN {
            self.tell(filter, Reply::Stderr(caution.clone()));
        }
        self.core.log.warning(caution);
    }

    /// This filter if it has a setting, or else the first that has.
    fn first_with(&self, filter: FilterId, setting: fn(&Profile) -> bool) -> Option<FilterId> {
        let has = |id: &FilterId| {
            self.peers.get(id).and_then(|it| it.profile.as_ref()).is_some_and(setting)
        };
        Some(filter).filter(has).or_else(|| self.peers.keys().copied().find(has))
    }

    fn write_log_file(&mut self, filter: FilterId, line: impl FnOnce() -> Option<String>) {
        let writer = self.first_with(filter, |it| it.has_log_file);
        if let Some((writer, line)) = writer.and_then(|writer| Some((writer, line()?))) {
            self.tell(writer, Reply::LogFile(line));
        }
    }

    /// For SIGUSR1.
    pub(super) fn dump(&self) -> Vec<String> {
        lockout_log::dump(&self.core.ledger.listing(self.now, 0), self.now)
    }
}
