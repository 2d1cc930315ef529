//! What the owner knows of the filters and commands that it serves, and when it answers them. The
//! owner's own filter or command is listed among them, as `OWN`.

use super::context::{Context, Output};
use super::filter_info::FilterInfo;
use super::protocol::Reply;
use super::reconciler::Reconciler;
use super::saver::{SaveId, Saver, DISK_TIMEOUT};
use super::OWN;
use crate::base::fault::Fault;
use crate::base::text::counted;
use crate::base::time::{Millis, SECOND};
use crate::ledger::policy::FilterId;
use crate::state::format::Summary;
use std::collections::BTreeMap;

/// How often a peer that waits hears that the owner is alive.
const HEARTBEAT: Millis = 2 * SECOND;
/// How long an answer to `-status` waits for its save, and one to `-check` for the retries.
const STATUS_TIMEOUT: Millis = 2 * SECOND;
const RECHECK_TIMEOUT: Millis = 6 * SECOND;

pub fn refusal_message(count: usize) -> String {
    format!("exiting with {} that the firewall refused", counted(count, "change"))
}

/// A `Request::Finish` that has yet to be answered.
pub struct Finish {
    pub since: Millis,
    /// The save that follows the firewall's last answer.
    pub save: Option<SaveId>,
}

/// An answer to `Request::Status`. It is held until what it shows is saved, so that no total falls.
pub struct HeldStatus {
    pub reply: Reply,
    pub since: Millis,
    pub save: SaveId,
}

#[derive(Default)]
pub struct Peer {
    pub info: Option<FilterInfo>,
    /// The number that another filter goes by in the state file.
    pub sender: Option<u64>,
    pub is_filter: bool,
    /// Why the peer's request was not carried out.
    pub refusal: Option<String>,
    pub finish: Option<Finish>,
    pub status: Option<HeldStatus>,
    /// The status is to wait until the faults have been tried again.
    pub rechecks: bool,
    /// The number of the latest event that the peer knows to be saved.
    pub acknowledged: u64,
    last_heartbeat: Millis,
}

impl Peer {
    pub fn expects_an_answer(&self) -> bool {
        self.finish.is_some() || self.status.is_some()
    }

    /// How many of this peer's events the summary includes.
    fn events_in(&self, summary: &Summary) -> u64 {
        self.sender.and_then(|id| summary.filters.get(&id)).map_or(0, |it| it.events)
    }

    pub fn is_waiting(&self, context: &Context) -> bool {
        self.expects_an_answer() || self.events_in(&context.summary) > self.acknowledged
    }

    /// Once the peer's changes are saved, and either in the firewall or refused for long enough,
    /// gives how many were refused.
    pub fn outcome(
        &mut self,
        id: FilterId,
        reconciler: &mut Reconciler,
        saver: &mut Saver,
        context: &Context,
    ) -> Option<usize> {
        let (Finish { since, save }, now) = (self.finish.as_mut()?, context.now());
        let refused = reconciler.outcome_for(id, *since, context)?;
        let save = *save.get_or_insert_with(|| saver.save_now(now));
        (saver.settled() >= save || now >= *since + DISK_TIMEOUT).then_some(refused)
    }

    /// Tells a filter how many of its events are saved, which also shows that the owner is alive.
    fn acknowledge(&mut self, saver: &Saver, context: &Context) -> Option<Reply> {
        // While nothing can be saved, a filter must not go on holding its events.
        let saved = self.events_in(saver.saved().unwrap_or(&context.summary));
        let is_due = self.is_waiting(context) && context.now() >= self.last_heartbeat + HEARTBEAT;
        (saved > self.acknowledged || is_due).then(|| {
            (self.acknowledged, self.last_heartbeat) =
                (self.acknowledged.max(saved), context.now());
            Reply::Saved(self.acknowledged)
        })
    }
}

#[derive(Default)]
pub struct Peers {
    pub by_id: BTreeMap<FilterId, Peer>,
    /// The other filters that are running by their files beside the state file, each under the
    /// number that it goes by. One may be too slow to connect, and what it ignores holds meanwhile.
    pub announced: BTreeMap<u64, FilterInfo>,
}

impl Peers {
    /// Sends the replies that have fallen due.
    pub fn answer(
        &mut self,
        reconciler: &mut Reconciler,
        saver: &mut Saver,
        context: &mut Context,
    ) {
        for id in Vec::from_iter(self.by_id.keys().copied().filter(|&id| id != OWN)) {
            let has_status = self.by_id.get(&id).is_some_and(|peer| peer.status.is_some());
            let faults = if has_status { self.faults(context) } else { Vec::new() };
            let Some(peer) = self.by_id.get_mut(&id) else { continue };
            let mut replies = Vec::from_iter(peer.acknowledge(saver, context));
            if let Some(refused) = peer.outcome(id, reconciler, saver, context) {
                let cause = context.faults().find(|fault| fault.kind == "refused");
                let cause = cause.map_or(String::new(), |fault| format!(": {fault}"));
                let refused = (refused > 0).then(|| refusal_message(refused) + &cause);
                replies.push(Reply::Finished(peer.refusal.clone().or(refused)));
                peer.finish = None;
            }
            let is_ready = |held: &mut HeldStatus| match peer.rechecks && !faults.is_empty() {
                true if saver.has_tried(held.save) && reconciler.is_idle() => true,
                true => context.now() >= held.since + RECHECK_TIMEOUT,
                false => {
                    saver.settled() >= held.save || context.now() >= held.since + STATUS_TIMEOUT
                }
            };
            if let Some(held) = peer.status.take_if(is_ready) {
                replies.extend([Reply::Faults(faults), held.reply]);
            }
            context.outputs.extend(replies.into_iter().map(|reply| Output::Reply(id, reply)));
        }
    }

    /// All that is wrong now: what the owner has found, and what each filter has told it.
    pub fn faults(&self, context: &Context) -> Vec<Fault> {
        let mut faults: Vec<Fault> = Vec::new();
        let of_filters = self
            .filters()
            .flat_map(|(id, info)| info.faults.iter().cloned().chain(self.other_firewall(id)));
        for fault in context.faults().cloned().chain(of_filters) {
            if faults.iter().all(|known| known.cause != fault.cause) {
                faults.push(fault);
            }
        }
        faults
    }

    /// The fault of a filter that names another firewall than the owner does.
    pub fn other_firewall(&self, id: FilterId) -> Option<Fault> {
        let (ours, theirs) = (&self.info(OWN)?.firewall, &self.info(id)?.firewall);
        (ours != theirs).then(|| {
            let message = format!(
                "not protecting: the state file's owner blocks in {ours}, not in {theirs}; \
                 give each firewall a state file of its own"
            );
            Fault::new("filter", &message)
        })
    }

    pub fn others(&self) -> impl Iterator<Item = &Peer> {
        self.by_id.range(OWN + 1..).map(|(_, peer)| peer)
    }

    pub fn is_connected(&self, sender: u64) -> bool {
        self.by_id.values().any(|peer| peer.sender == Some(sender))
    }

    pub fn info(&self, id: FilterId) -> Option<&FilterInfo> {
        self.by_id.get(&id)?.info.as_ref()
    }

    /// The settings of all whose wishes the ledger must respect.
    pub fn infos(&self) -> impl Iterator<Item = &FilterInfo> {
        self.by_id.values().filter_map(|peer| peer.info.as_ref()).chain(self.announced.values())
    }

    /// The connected filters, oldest first.
    pub fn filters(&self) -> impl Iterator<Item = (FilterId, &FilterInfo)> {
        let filters = self.by_id.iter().filter(|(_, peer)| peer.is_filter);
        filters.filter_map(|(&id, peer)| Some((id, peer.info.as_ref()?)))
    }

    pub fn has_collector(&self) -> bool {
        self.infos().any(|it| it.is_collector)
    }

    /// `preferred` if that peer has a setting, or else the first peer that has it.
    pub fn first_with(
        &self,
        preferred: FilterId,
        has: fn(&FilterInfo) -> bool,
    ) -> Option<FilterId> {
        let mut ids = [preferred].into_iter().chain(self.by_id.keys().copied());
        ids.find(|&id| self.info(id).is_some_and(has))
    }

    /// Whether an older filter has the same `FOLLOW`, and so reads the same lines. That happens
    /// when syslogd starts a second filter.
    pub fn is_followed_earlier(&self, filter: FilterId, source: u32) -> bool {
        let mut followed = self.info(filter).into_iter().flat_map(|it| it.sources.iter().skip(1));
        let Some(ours) = followed.find(|it| it.id == source) else { return false };
        let earlier = self.filters().filter(|&(id, _)| id < filter);
        let mut theirs = earlier.flat_map(|(_, it)| &it.sources);
        theirs.any(|it| (&it.name, &it.services) == (&ours.name, &ours.services))
    }
}
