//! What the owner knows of the filters and commands that it serves, and when it answers them. The
//! owner's own filter or command is listed among them, as `OWN`.

use super::context::Context;
use super::filter_info::FilterInfo;
use super::protocol::Reply;
use super::reconciler::Reconciler;
use super::saver::{SaveId, Saver, DISK_TIMEOUT};
use super::{Owner, OWN};
use crate::base::fault::Fault;
use crate::base::hash::Key;
use crate::base::network::Network;
use crate::base::text::counted;
use crate::base::time::{Millis, MINUTE, SECOND};
use crate::ledger::policy::FilterId;
use crate::reader::source_faults;
use crate::state::format::Summary;
use std::collections::{BTreeMap, BTreeSet, HashSet};

/// How often a peer that waits hears that the owner is alive.
const HEARTBEAT: Millis = 2 * SECOND;
/// How long an answer to `-status` waits for its save, and one to `-check` for the retries.
const STATUS_TIMEOUT: Millis = 2 * SECOND;
const RECHECK_TIMEOUT: Millis = 6 * SECOND;
/// How long an exit waits for a firewall that refuses. rsyslog gives its child five seconds.
const REFUSAL_TIMEOUT: Millis = 3 * SECOND;
/// A filter is a fault if it takes this long to connect to a new owner, or to answer a ping.
const STALL_TIME: Millis = 5 * SECOND;
/// One whose settings are unknown is taken to have ended if it has not connected after this long.
const ABSENCE_LIMIT: Millis = MINUTE;

#[derive(Default)]
pub struct Peer {
    pub info: Option<FilterInfo>,
    /// The number that another filter goes by in the state file.
    pub sender: Option<u64>,
    pub is_filter: bool,
    pub answers_pings: bool,
    /// When it was sent a ping that it has yet to answer.
    pub pinged: Option<Millis>,
    /// Why the peer's request was not carried out.
    pub refusal: Option<String>,
    /// When its `Request::Finish` came, and the save that follows the firewall's last answer.
    pub finish: Option<(Millis, Option<SaveId>)>,
    /// When its `Request::Status` came, and the answer. That is held until what it shows is in this
    /// save, so that no total falls.
    pub status: Option<(Millis, Reply, SaveId)>,
    /// The status is to wait until the faults have been tried again.
    pub rechecks: bool,
    /// The number of the latest event that the peer knows to be saved.
    pub acknowledged: u64,
    /// Its changes that the firewall may have yet to take.
    awaited: HashSet<Network, Key>,
    last_heartbeat: Millis,
}

fn refusal_message(count: usize) -> Option<String> {
    let changes = counted(count, "change");
    (count > 0).then(|| format!("exiting with {changes} that the firewall refused"))
}

impl Peer {
    fn expects_an_answer(&self) -> bool {
        self.finish.is_some() || self.status.is_some()
    }

    /// How many of this peer's events the summary includes.
    fn events_in(&self, summary: &Summary) -> u64 {
        self.sender.and_then(|id| summary.filters.get(&id)).map_or(0, |it| it.events)
    }

    fn is_waiting(&self, context: &Context) -> bool {
        self.expects_an_answer() || self.events_in(&context.summary) > self.acknowledged
    }

    fn drop_delivered(&mut self, Context { ledger, .. }: &Context) {
        self.awaited.retain(|it| ledger.block(it).is_some_and(|block| !block.is_delivered()));
    }

    /// Once it has asked to finish, and its changes are saved and either in the firewall or refused
    /// for long enough, gives how many were refused.
    fn outcome(
        &mut self,
        reconciler: &Reconciler,
        saver: &mut Saver,
        context: &Context,
    ) -> Option<usize> {
        let ((since, save), now) = (self.finish?, context.now());
        self.drop_delivered(context);
        let may_give_up = now >= since + REFUSAL_TIMEOUT;
        if !self.awaited.iter().all(|&network| may_give_up && reconciler.is_refused(network)) {
            return None;
        }
        let save = save.unwrap_or_else(|| saver.save_now());
        self.finish = Some((since, Some(save)));
        (saver.settled() >= save || now >= since + DISK_TIMEOUT).then_some(self.awaited.len())
    }

    /// Tells a filter how many of its events are saved, which also shows that the owner is alive.
    fn acknowledge(&mut self, saver: &Saver, context: &Context) -> Option<Reply> {
        // While nothing can be saved, a filter must not go on holding its events.
        let (saved, now) =
            (self.events_in(saver.saved().unwrap_or(&context.summary)), context.now());
        let is_due = self.is_waiting(context) && now >= self.last_heartbeat + HEARTBEAT;
        (saved > self.acknowledged || is_due).then(|| {
            (self.acknowledged, self.last_heartbeat) = (self.acknowledged.max(saved), now);
            Reply::Saved(self.acknowledged)
        })
    }
}

pub struct Peers {
    pub by_id: BTreeMap<FilterId, Peer>,
    /// The other filters that are running by their files beside the state file, each under the
    /// number that it goes by. One may be too slow to connect, and what it ignores holds meanwhile.
    pub announced: BTreeMap<u64, FilterInfo>,
    /// What is wrong by the connected filters' own accounts. Each has logged its own part.
    faults: Vec<Fault>,
}

impl Owner {
    /// Sends the replies that have fallen due.
    pub(super) fn answer_peers(&mut self) {
        let Self { context, peers, reconciler, saver, lookups, .. } = self;
        let (faults, now) = (peers.all_faults(context), context.now());
        let pings = peers.others().filter_map(|peer| peer.pinged);
        let first_open_ping = pings.filter(|at| now < at + STALL_TIME).min();
        for (&id, peer) in peers.by_id.range_mut(OWN + 1..) {
            let mut replies = Vec::from_iter(peer.acknowledge(saver, context));
            if let Some(refused) = peer.outcome(reconciler, saver, context) {
                let cause = faults.iter().find(|fault| fault.kind == "refused");
                let cause = cause.map_or(String::new(), |fault| format!(": {fault}"));
                let refused = refusal_message(refused).map(|message| message + &cause);
                replies.push(Reply::Finished(peer.refusal.clone().or(refused)));
                peer.finish = None;
            }
            let is_ready = |&mut (since, _, save): &mut (Millis, Reply, SaveId)| match peer.rechecks
            {
                _ if first_open_ping.is_some_and(|at| at <= since) => false,
                true if !faults.is_empty() => {
                    (saver.has_tried(save) && reconciler.refused().is_some() && lookups.is_idle())
                        || now >= since + RECHECK_TIMEOUT
                }
                _ => saver.settled() >= save || now >= since + STATUS_TIMEOUT,
            };
            if let Some((_, status, _)) = peer.status.take_if(is_ready) {
                replies.extend([Reply::Faults(faults.clone()), status]);
            }
            context.replies.extend(replies.into_iter().map(|reply| (id, reply)));
        }
    }

    /// Whether an exit has nothing more to wait for in the firewall. If another filter can take
    /// over, only this process's own changes are waited for.
    pub(super) fn has_finished(&mut self) -> bool {
        let Self { context, peers, reconciler, saver, .. } = self;
        if self.lookups.has_questions() || peers.others().any(Peer::expects_an_answer) {
            return false;
        }
        let has_successor = peers.others().any(|peer| peer.is_filter);
        let Some(own) = peers.by_id.get_mut(&OWN) else { return true };
        let may_give_up = own.finish.is_none_or(|it| context.now() >= it.0 + REFUSAL_TIMEOUT);
        let refused = match has_successor {
            true if reconciler.has_kills_or_cuts() => None,
            true => own.outcome(reconciler, saver, context),
            false => reconciler.refused().filter(|&count| count == 0 || may_give_up),
        };
        own.refusal = own.refusal.take().or(refused.and_then(refusal_message));
        refused.is_some()
    }
}

impl Peers {
    pub fn new(info: FilterInfo, is_filter: bool, announced: BTreeMap<u64, FilterInfo>) -> Self {
        let own = Peer { info: Some(info), is_filter, ..Peer::default() };
        Self { by_id: BTreeMap::from([(OWN, own)]), announced, faults: Vec::new() }
    }

    /// Has a filter or command wait for this change before it exits.
    pub fn await_change(&mut self, id: FilterId, network: Network, context: &Context) {
        let Some(peer) = self.by_id.get_mut(&id) else { return };
        peer.awaited.insert(network);
        if peer.awaited.len() > 2 * context.ledger.size() + 64 {
            peer.drop_delivered(context);
        }
    }

    /// Whether something about a peer may change with time alone.
    pub fn are_waiting(&self, context: &Context) -> bool {
        self.has_unknown_filters(&context.summary)
            || !self.announced.is_empty()
            || self.others().any(|peer| peer.is_waiting(context))
    }

    /// A suspended filter is as silent as an idle one. It is pinged only for a status, so that idle
    /// filters never wake.
    pub fn ping(&mut self, context: &mut Context) {
        for (&id, peer) in self.by_id.range_mut(OWN + 1..) {
            if peer.answers_pings && peer.pinged.is_none() {
                peer.pinged = Some(context.now());
                context.replies.push((id, Reply::Ping));
            }
        }
    }

    /// Lists the filters that are stalled, and forgets those that have ended unseen.
    pub fn note_silence(&self, owner_started: Millis, context: &mut Context) {
        if context.now() >= owner_started + ABSENCE_LIMIT {
            context.summary.filters.retain(|&sender, _| self.is_known(sender));
        }
        let pinged = self.others().filter_map(|peer| Some((peer.info.as_ref()?, peer.pinged?)));
        let silent = pinged.chain(self.announced.values().map(|info| (info, owner_started)));
        let stalled = silent.filter(|(_, since)| context.now() >= since + STALL_TIME);
        let fault = |pid: u32| {
            let cause = format!("not protecting: the filter with pid {pid} does not answer");
            Fault::new("filter", &format!("{cause}; resume or end it"))
        };
        context.set_faults("filter", stalled.map(|(info, _)| fault(info.pid)).collect());
    }

    fn is_known(&self, sender: u64) -> bool {
        self.announced.contains_key(&sender) || self.others().any(|it| it.sender == Some(sender))
    }

    /// Whether the state file names a filter that has neither connected nor announced itself. One of
    /// an earlier release does not, nor one that cannot write beside the state file.
    pub fn has_unknown_filters(&self, summary: &Summary) -> bool {
        summary.filters.keys().any(|&sender| !self.is_known(sender))
    }

    /// The sources are judged together, since one filter's may make up for another's.
    pub fn update_faults(&mut self, context: &mut Context) {
        let mut faults =
            source_faults(&Vec::from_iter(self.filters().flat_map(|it| it.1.sources.clone())));
        for (id, info) in self.filters() {
            faults.extend(info.faults.iter().cloned().chain(self.other_firewall(id)));
        }
        let kinds = |faults: &[Fault]| BTreeSet::from_iter(faults.iter().map(|it| it.kind.clone()));
        kinds(&self.faults).difference(&kinds(&faults)).for_each(|kind| context.note_cleared(kind));
        self.faults = faults;
    }

    /// All that is wrong now: what the owner has found, and what the filters have told it.
    fn all_faults(&self, context: &Context) -> Vec<Fault> {
        let mut faults: Vec<Fault> = Vec::new();
        for fault in context.all_faults().chain(&self.faults) {
            if faults.iter().all(|known| known.cause != fault.cause) {
                faults.push(fault.clone());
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
