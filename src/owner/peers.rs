//! The owner's socket, and the filters and commands that are connected to it. The owner's own
//! filter or command is listed among them, as `OWN`.

use super::channel::Channel;
use super::dispatcher::Dispatcher;
use super::filter_info::FilterInfo;
use super::peer::Peer;
use super::protocol::{Reply, Request};
use super::setup::{Setup, StartReason};
use super::shared::{Shared, OWN};
use super::writer::Writer;
use crate::base::network::Network;
use crate::ledger::policy::FilterId;
use crate::report::log::Log;
use crate::state::format::FILTER_LIMIT;
use crate::state::lock;
use crate::sys::{Interest, Poll};
use std::collections::BTreeMap;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::net::UnixListener;
use std::path::PathBuf;

pub struct Peers {
    /// The state file's path. It is empty if there is none, and then nothing listens.
    state: PathBuf,
    listener: Option<UnixListener>,
    by_id: BTreeMap<FilterId, Peer>,
    next_id: FilterId,
}

impl Peers {
    pub fn new(setup: &Setup, reason: StartReason) -> Self {
        let is_filter = matches!(reason, StartReason::FilterStart | StartReason::Takeover);
        let by_id = BTreeMap::from([(OWN, Peer::new(None, Some(setup.info.clone()), is_filter))]);
        let state = setup.state.clone().unwrap_or_default();
        Self { state, listener: None, by_id, next_id: OWN + 1 }
    }

    pub fn set_listener(&mut self, outcome: io::Result<UnixListener>, log: &Log) {
        let path = self.state.display();
        let effect = "other filters, -status and -unblock will not reach this one";
        match outcome {
            Ok(listener) => self.listener = Some(listener),
            Err(cause) => {
                log.warning(format!("{path}: cannot listen beside it: {cause}; {effect}"))
            }
        }
    }

    pub fn stop_listening(&mut self) {
        self.listener = None;
    }

    pub fn register(&self, poll: &mut Poll, shared: &Shared) {
        if let Some(listener) = self.listener.as_ref().filter(|_| self.by_id.len() < FILTER_LIMIT) {
            poll.add(Interest::Read(listener.as_fd()));
        }
        self.by_id.values().for_each(|peer| peer.register(poll, shared));
    }

    pub fn accept(&mut self, poll: &Poll, log: &Log) {
        let listener = self.listener.as_ref().filter(|it| poll.is_ready(it.as_fd()));
        let Some((stream, _)) = listener.and_then(|it| it.accept().ok()) else { return };
        if !lock::is_trusted_peer(&self.state, &stream) {
            let path = self.state.display();
            log.fault("stranger", format!("{path}: refused a caller who is another user"));
        } else if let Ok(channel) = Channel::new(stream) {
            self.by_id.insert(self.next_id, Peer::new(Some(channel), None, false));
            self.next_id = self.next_id.wrapping_add(1).max(OWN + 1);
        }
    }

    pub fn ready(&self, poll: &Poll) -> Vec<FilterId> {
        let is_ready = |peer: &Peer| peer.channel.as_ref().is_some_and(|it| it.is_ready(poll));
        self.by_id.iter().filter(|(_, peer)| is_ready(peer)).map(|(&id, _)| id).collect()
    }

    /// The requests that have arrived from a peer, and whether it is still connected.
    pub fn receive(&mut self, id: FilterId) -> (Vec<Request>, bool) {
        let channel = self.get_mut(id).and_then(|peer| peer.channel.as_mut());
        channel.map_or((Vec::new(), true), |it| it.receive(Request::decode))
    }

    pub fn answer(&mut self, shared: &Shared, dispatcher: &Dispatcher, writer: &mut Writer) {
        for (&id, peer) in &mut self.by_id {
            if id == OWN {
                // Our own process needs no reply, but its list of awaited changes needs pruning.
                peer.has_finished(shared, dispatcher, writer);
            } else {
                peer.answer(shared, dispatcher, writer);
            }
        }
    }

    pub fn get_mut(&mut self, id: FilterId) -> Option<&mut Peer> {
        self.by_id.get_mut(&id)
    }

    pub fn remove(&mut self, id: FilterId) -> Option<Peer> {
        self.by_id.remove(&id)
    }

    pub fn others(&self) -> impl Iterator<Item = &Peer> {
        self.by_id.range(OWN + 1..).map(|(_, peer)| peer)
    }

    pub fn is_connected(&self, sender: u64) -> bool {
        self.by_id.values().any(|peer| peer.sender == Some(sender))
    }

    pub fn await_change(&mut self, id: FilterId, network: Network) {
        self.get_mut(id).into_iter().for_each(|peer| peer.awaited.extend([network]));
    }

    pub fn tell(&mut self, id: FilterId, reply: Reply, shared: &Shared) {
        if let Some(peer) = self.get_mut(id) {
            peer.tell(reply, shared);
        }
    }

    /// Shows a message of the owner's log to the other process that it concerns.
    pub fn copy_to_stderr(&mut self, id: FilterId, message: &str, shared: &Shared) {
        if id != OWN {
            self.tell(id, Reply::Stderr(message.to_owned()), shared);
        }
    }

    pub fn set_info(&mut self, id: FilterId, mut info: FilterInfo, shared: &Shared) {
        let (firewall_of, theirs) = (|id| self.info(id).map(|it| &it.firewall), &info.firewall);
        let is_news = id != OWN && firewall_of(id) != Some(theirs);
        if let Some(ours) = firewall_of(OWN).filter(|&ours| is_news && ours != theirs) {
            let warning = format!(
                "not protecting: the state file's owner blocks in {ours}, not in {theirs}; \
                 give each firewall a state file of its own"
            );
            self.tell(id, Reply::Warning(warning), shared);
        }
        info.policy.filter = id;
        self.by_id.entry(id).and_modify(|peer| peer.info = Some(info));
    }

    pub fn info(&self, id: FilterId) -> Option<&FilterInfo> {
        self.by_id.get(&id)?.info.as_ref()
    }

    pub fn filter_infos(&self) -> impl Iterator<Item = &FilterInfo> {
        self.by_id.values().filter_map(|peer| peer.info.as_ref())
    }

    /// The running filters, oldest first.
    pub fn filters(&self) -> impl Iterator<Item = (FilterId, &FilterInfo)> {
        let filters = self.by_id.iter().filter(|(_, peer)| peer.is_filter);
        filters.filter_map(|(&id, peer)| Some((id, peer.info.as_ref()?)))
    }

    pub fn has_collector(&self) -> bool {
        self.filter_infos().any(|it| it.is_collector)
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
