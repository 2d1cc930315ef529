//! A host in memory: filters and commands that share one state file and one table. It plays the part
//! of `server` and `jobs`, and its time passes only when a test says so.

use crate::base::event::{Event, Kind, Meaning};
use crate::base::fault::Fault;
use crate::base::hash::Key;
use crate::base::network::Network;
use crate::base::time::{Millis, Moment, DAY, HOUR, MINUTE};
use crate::firewall::refusal::Refusal;
use crate::firewall::{Abilities, Contents, Table};
use crate::ledger::policy::{FilterId, Limit, Policy};
use crate::owner::filter_info::FilterInfo;
use crate::owner::jobs::{Call, CallError, Done, Job};
use crate::owner::lookups::Addresses;
use crate::owner::peers::Peers;
use crate::owner::protocol::{Reply, Request};
use crate::owner::reconciler::TableFacts;
use crate::owner::role::Backlog;
use crate::owner::{Owner, StartReason, OWN};
use crate::state::format::{self, State};
use crate::state::journal::{Save, Saved};
use std::collections::{BTreeMap, BTreeSet};
use std::mem::take;

pub const CLIENT: &str = "203.0.113.5";
pub const OTHER: &str = "203.0.113.6";

pub fn network(text: &str) -> Network {
    text.parse().unwrap()
}

/// The nth of many different addresses.
pub fn numbered(number: usize) -> String {
    std::net::Ipv4Addr::from_bits(0x6440_0000 + number as u32).to_string()
}

/// Five failures in an hour, with these ban times.
pub fn banning(ladder: &[Millis]) -> Policy {
    Policy { ladder: ladder.to_vec(), ..Policy::default() }
}

pub fn with_limit(count: u8, policy: Policy) -> Policy {
    Policy { limits: vec![(0, vec![Limit { count, window: HOUR, ban: None }])], ..policy }
}

pub struct Firewall {
    pub table: BTreeSet<Network>,
    pub abilities: Abilities,
    /// A call takes the first, and the second for each entry.
    pub delay: (Millis, Millis),
    /// While this is set, every call and listing is refused with it.
    pub outage: Option<&'static str>,
    pub is_unlistable: bool,
    /// Whether it cannot be prepared.
    pub is_unfit: bool,
    /// Makes it a table of pf that takes entries and loses them at once.
    pub keeps_nothing: bool,
    pub id: Option<String>,
    pub capacity: usize,
    /// What an inspection finds.
    pub rule_faults: Vec<Fault>,
    /// Each entry that it was ever given.
    pub added: Vec<Network>,
    /// How many entries it has been asked about or has listed.
    pub entries_read: usize,
}

#[derive(Default)]
pub struct Disk {
    text: Vec<u8>,
    pub delay: Millis,
    pub is_full: bool,
}

struct Filter {
    info: FilterInfo,
    backlog: Backlog,
    /// Its id at the present owner. None while it is stalled.
    id: Option<FilterId>,
    is_stalled: bool,
}

pub struct World {
    pub now: Millis,
    pub firewall: Firewall,
    pub disk: Disk,
    pub gateways: Addresses,
    pub gateway_delay: Millis,
    /// Each message of the log, or for a `LOG` file, after its time.
    pub log: Vec<(Millis, String)>,
    pub owner: Option<Owner>,
    /// The running filters, oldest first.
    filters: Vec<Filter>,
    /// The jobs that are running, each after the time when it ends. One whose owner has been killed
    /// still has its effect, but gives no result.
    jobs: Vec<(Millis, Job, bool)>,
    replies: BTreeMap<FilterId, Vec<Reply>>,
    next_id: FilterId,
}

impl World {
    pub fn new() -> Self {
        let abilities = Abilities { batch_size: 8192, lists: true, removes: true, repeats: true };
        Self {
            now: 20_000 * DAY,
            firewall: Firewall {
                table: BTreeSet::new(),
                abilities,
                delay: (5, 0),
                outage: None,
                is_unlistable: false,
                is_unfit: false,
                keeps_nothing: false,
                id: None,
                capacity: usize::MAX,
                rule_faults: Vec::new(),
                added: Vec::new(),
                entries_read: 0,
            },
            disk: Disk { delay: 1, ..Disk::default() },
            gateways: Ok(Vec::new()),
            gateway_delay: 2,
            log: Vec::new(),
            owner: None,
            filters: Vec::new(),
            jobs: Vec::new(),
            replies: BTreeMap::new(),
            next_id: OWN + 1,
        }
    }

    /// With a filter running for each policy.
    pub fn with(policies: impl IntoIterator<Item = Policy>) -> Self {
        let mut world = Self::new();
        policies.into_iter().for_each(|policy| world.start(policy));
        world.settle();
        world
    }

    pub fn filters(&self) -> usize {
        self.filters.len()
    }

    pub fn table(&self) -> Vec<String> {
        self.firewall.table.iter().map(Network::to_string).collect()
    }

    pub fn messages(&self, start: &str) -> Vec<&(Millis, String)> {
        self.log.iter().filter(|(_, message)| message.starts_with(start)).collect()
    }

    fn moment(&self) -> Moment {
        Moment { now: self.now, wall: self.now, uptime: self.now, boot: Some("boot".to_owned()) }
    }

    fn become_owner(&mut self, info: FilterInfo, reason: StartReason) {
        let state = match self.disk.text.is_empty() {
            true => State::new(&info.policy, Key(7, 11)),
            false => format::read(&self.disk.text[..], &info.policy).unwrap(),
        };
        assert_eq!(state.damaged_line, None);
        let followers = self.filters.iter().filter(|it| it.id != Some(OWN));
        let announced = followers.map(|it| (it.backlog.sender, it.info.clone())).collect();
        let abilities = self.firewall.abilities;
        let table = TableFacts {
            abilities,
            prefixes: (32, 64),
            has_size_limit: self.firewall.keeps_nothing,
        };
        let (peers, file) = (Peers::new(info, reason.is_filter(), announced), Some("state".into()));
        self.owner = Some(Owner::new(reason, peers, table, (file, state), self.moment()));
    }

    /// Runs one turn of the owner's loop, in which `act` gives it its input.
    pub fn turn(&mut self, act: impl FnOnce(&mut Owner)) {
        let (moment, now) = (self.moment(), self.now);
        let (ended, running) = self.jobs.drain(..).partition(|job| job.0 <= now);
        self.jobs = running;
        let mut results = Vec::new();
        for (_, job, has_owner) in ended as Vec<_> {
            results.extend(Some(self.finish_job(job)).filter(|_| has_owner));
        }
        let Some(owner) = &mut self.owner else { return };
        owner.begin_turn(moment);
        act(owner);
        results.into_iter().for_each(|done| owner.note_done(done));
        owner.end_turn();
        let (jobs, replies) = (take(&mut owner.context.jobs), take(&mut owner.context.replies));
        for job in jobs {
            self.jobs.push((now + self.length_of(&job), job, true));
        }
        let mut pinged = Vec::new();
        for (id, reply) in replies {
            match (reply, self.filters.iter_mut().find(|it| it.id == Some(id))) {
                (Reply::Saved(number), Some(filter)) => filter.backlog.note_saved(number, now),
                (Reply::Ping, Some(filter)) => pinged.extend((!filter.is_stalled).then_some(id)),
                (Reply::Log(_, message), _) if id == OWN => self.log.push((now, message)),
                (reply, _) => self.replies.entry(id).or_default().push(reply),
            }
        }
        pinged.into_iter().for_each(|id| self.answer_ping(id));
    }

    fn answer_ping(&mut self, id: FilterId) {
        self.turn(|owner| owner.handle(id, Request::Pong));
    }

    fn length_of(&self, job: &Job) -> Millis {
        let (each_call, each_entry) = self.firewall.delay;
        match job {
            Job::Call(Call::Prepare) => 0,
            Job::Call(Call::Add(all, _)) => each_call + each_entry * all.len() as Millis,
            Job::Call(Call::Remove(all, _)) => each_call + each_entry * all.len() as Millis,
            Job::Call(_) | Job::List(_) | Job::Inspect => each_call,
            Job::Save(_) => self.disk.delay,
            Job::FindGateways => self.gateway_delay,
            Job::Resolve(_) | Job::FindClients(_) => 2,
        }
    }

    fn finish_job(&mut self, job: Job) -> Done {
        match job {
            Job::Call(call) => {
                let id = self.firewall.id.clone().filter(|_| matches!(call, Call::Prepare));
                let failure = self.firewall.call(call).err().map(|refusal| CallError {
                    explanation: format!("{}; mend it", refusal.words),
                    refusal,
                    takes_only_hosts: false,
                });
                let table = id
                    .filter(|_| failure.is_none())
                    .map(|id| Table { was_lost: false, id: Some(id) });
                Done::Called(table, failure)
            }
            Job::List(asked) => Done::Listed(self.firewall.list(asked)),
            Job::Inspect => Done::Inspected(self.firewall.rule_faults.clone()),
            Job::Save(save) => Done::Saved(self.disk.save(save)),
            Job::FindGateways => Done::FoundGateways(self.gateways.clone()),
            Job::Resolve(names) => {
                Done::Resolved(names.into_iter().map(|it| (it, Err("no answer".into()))).collect())
            }
            Job::FindClients(all) => {
                Done::FoundClients(all.into_iter().map(|it| (it, None)).collect())
            }
        }
    }

    /// Lets time pass until `is_done`, or until `deadline`. Gives whether it is done.
    fn run(&mut self, deadline: Millis, is_done: impl Fn(&Self) -> bool) -> bool {
        let mut turns_at_once = 0;
        while !is_done(self) {
            let of_owner = self.owner.as_ref().and_then(Owner::next_due);
            let next = self.jobs.iter().map(|job| job.0).chain(of_owner).min();
            let Some(next) = next.filter(|&next| next <= deadline) else {
                self.now = self.now.max(deadline);
                return is_done(self);
            };
            turns_at_once = if next > self.now { 0 } else { turns_at_once + 1 };
            assert!(turns_at_once < 100, "the owner spins");
            self.now = self.now.max(next);
            self.turn(|_| {});
        }
        true
    }

    pub fn pass(&mut self, length: Millis) {
        self.run(self.now + length, |_| false);
    }

    /// Gives how long that took.
    #[track_caller]
    pub fn wait_until(&mut self, is_done: impl Fn(&Self) -> bool) -> Millis {
        let since = self.now;
        assert!(self.run(since + 2 * MINUTE, is_done), "gave up waiting: {:#?}", self.log);
        self.now - since
    }

    /// Waits until the firewall has taken all that there is.
    #[track_caller]
    pub fn settle(&mut self) {
        let is_settled = |it: &Owner| it.reconciler.refused() == Some(0);
        self.wait_until(|it| it.jobs.is_empty() && it.owner.as_ref().is_none_or(is_settled));
    }

    fn connect(&mut self, requests: Vec<Request>) -> FilterId {
        let id = self.next_id;
        self.next_id += 1;
        self.turn(|owner| {
            requests.into_iter().for_each(|request| owner.handle(id, request));
        });
        id
    }

    pub fn start(&mut self, policy: Policy) {
        let info = FilterInfo { has_log_file: policy.verbose, policy, ..FilterInfo::default() };
        let backlog = Backlog::new(u64::from(self.next_id) << 8 | self.filters.len() as u64);
        self.next_id += 1;
        self.filters.push(Filter { info, backlog, id: None, is_stalled: false });
        self.reconnect(StartReason::FilterStart);
    }

    /// Each filter that has no owner finds one, and the first becomes it if there is none.
    fn reconnect(&mut self, reason: StartReason) {
        for index in 0..self.filters.len() {
            let Filter { info, backlog, id: None, is_stalled: false } = &self.filters[index] else {
                continue;
            };
            if self.owner.is_some() {
                self.filters[index].id = Some(self.connect(backlog.introduction(info).collect()));
                continue;
            }
            let info = info.clone();
            self.filters[index].id = Some(OWN);
            self.become_owner(info, reason);
            let backlog = take(&mut self.filters[index].backlog);
            self.turn(|owner| owner.take_over(backlog.requests()));
        }
    }

    /// A stalled filter answers no ping, and does not notice that its owner has ended.
    pub fn stall(&mut self, filter: usize, is_stalled: bool) {
        self.filters[filter].is_stalled = is_stalled;
        if let (false, Some(id)) = (is_stalled, self.filters[filter].id) {
            self.answer_ping(id);
        }
        self.reconnect(StartReason::Takeover);
    }

    pub fn reload(&mut self, filter: usize, policy: Policy) {
        self.filters[filter].info.policy = policy;
        let Filter { info, id, .. } = &self.filters[filter];
        let (id, request) = (id.unwrap(), Request::FilterInfo(Box::new(info.clone())));
        self.turn(|owner| owner.handle(id, request));
    }

    pub fn kill(&mut self, filter: usize) {
        let Filter { id, backlog, .. } = self.filters.remove(filter);
        match id {
            Some(OWN) => self.lose_owner(),
            Some(id) => self.turn(|owner| owner.disconnect(id)),
            None => self.turn(|owner| owner.keep_announced(|sender| sender != backlog.sender)),
        }
    }

    fn lose_owner(&mut self) {
        self.owner = None;
        // A thread ends with its process, but a tool goes on.
        self.jobs.retain(|(_, job, _)| matches!(job, Job::Call(_)));
        self.jobs.iter_mut().for_each(|job| job.2 = false);
        self.filters.iter_mut().for_each(|filter| filter.id = None);
        self.reconnect(StartReason::Takeover);
    }

    fn close_owner(&mut self) -> Result<(), String> {
        self.turn(Owner::begin_exit);
        let status = |world: &Self| world.owner.as_ref().unwrap().exit_status();
        self.wait_until(|world| status(world).is_some());
        status(self).unwrap()
    }

    /// Ends a filter as the end of its input does.
    pub fn end(&mut self, filter: usize) -> Result<(), String> {
        let outcome = match self.filters[filter].id.unwrap() {
            OWN => self.close_owner(),
            id => {
                self.turn(|owner| owner.handle(id, Request::Finish));
                self.await_finish(id)
            }
        };
        self.kill(filter);
        outcome
    }

    fn await_reply(&mut self, id: FilterId, is_last: fn(&Reply) -> bool) -> Vec<Reply> {
        self.wait_until(|it| it.replies.get(&id).is_some_and(|all| all.iter().any(is_last)));
        self.replies.remove(&id).unwrap()
    }

    fn await_finish(&mut self, id: FilterId) -> Result<(), String> {
        let replies = self.await_reply(id, |reply| matches!(reply, Reply::Finished(_)));
        replies.into_iter().try_for_each(|reply| match reply {
            Reply::Finished(Some(refusal)) => Err(refusal),
            _ => Ok(()),
        })
    }

    /// Runs a command to its end. It is the owner meanwhile if there is none.
    pub fn command(&mut self, request: Request) -> Result<(), String> {
        if self.owner.is_none() {
            self.become_owner(FilterInfo::default(), StartReason::Request);
            self.turn(|owner| owner.handle(OWN, request));
            let outcome = self.close_owner();
            self.lose_owner();
            return outcome;
        }
        let id = self.connect(vec![request, Request::Finish]);
        let outcome = self.await_finish(id);
        self.turn(|owner| owner.disconnect(id));
        outcome
    }

    /// Starts `-unblock` beside a running filter, without waiting for it.
    pub fn begin_unblock(&mut self, address: &str) -> FilterId {
        self.connect(vec![self.unblock_request(address), Request::Finish])
    }

    pub fn has_finished(&self, command: FilterId) -> bool {
        let mut replies = self.replies.get(&command).into_iter().flatten();
        replies.any(|reply| matches!(reply, Reply::Finished(None)))
    }

    fn unblock_request(&self, address: &str) -> Request {
        let held = Vec::from_iter(self.firewall.table.get(&network(address)).copied());
        Request::Unblock(network(address), Some(held).filter(|_| self.firewall.outage.is_none()))
    }

    pub fn unblock(&mut self, address: &str) -> Result<(), String> {
        self.command(self.unblock_request(address))
    }

    /// Asks as `-status` does, or as `-check` does. By then all that was counted is saved.
    pub fn status(&mut self, rechecks: bool) -> (Vec<Fault>, State) {
        let requests = rechecks.then_some(Request::Recheck).into_iter().chain([Request::Status]);
        let id = self.connect(requests.collect());
        let mut replies = self.await_reply(id, |reply| matches!(reply, Reply::State { .. }));
        self.turn(|owner| owner.disconnect(id));
        let (Some(Reply::State { state, .. }), Some(Reply::Faults(faults))) =
            (replies.pop(), replies.pop())
        else {
            panic!("the faults must come just before the state");
        };
        (faults, format::read(&state[..], &self.filters[0].info.policy).unwrap())
    }

    /// The kinds of the faults that `-status` lists.
    pub fn faults(&mut self) -> Vec<String> {
        self.status(false).0.into_iter().map(|fault| fault.kind).collect()
    }

    /// A filter reads these lines at once.
    pub fn read(&mut self, filter: usize, events: impl IntoIterator<Item = Event>) {
        let (now, Filter { backlog, id, .. }) = (self.now, &mut self.filters[filter]);
        let events = events.into_iter();
        match id.unwrap() {
            OWN => self.turn(|owner| events.for_each(|event| owner.record(OWN, 0, &event, false))),
            id => {
                let requests: Vec<_> = events.map(|it| backlog.add(0, &it, now)).collect();
                self.turn(|owner| requests.into_iter().for_each(|it| owner.handle(id, it)));
            }
        }
    }

    pub fn fail(&mut self, filter: usize, address: &str, times: usize) {
        self.read(filter, vec![event(Meaning::Failure, address, 0); times]);
    }

    /// Each address fails five times.
    pub fn attack(&mut self, filter: usize, addresses: impl IntoIterator<Item = impl AsRef<str>>) {
        let failures = addresses.into_iter().map(|it| [event(Meaning::Failure, it.as_ref(), 0); 5]);
        self.read(filter, failures.flatten());
    }
}

pub fn event(meaning: Meaning, address: &str, user: u64) -> Event {
    let bare = Event::bare(Kind::new("sshd.password", meaning), Some(address.parse().unwrap()));
    Event { account: Some(user), ..bare }
}

impl Firewall {
    fn call(&mut self, call: Call) -> Result<(), Refusal> {
        match (call, self.outage) {
            (Call::Prepare, _) if self.is_unfit => return Err(Refusal::new("it is unfit")),
            (Call::Prepare, _) => {}
            (_, Some(words)) => return Err(Refusal::new(words)),
            (Call::Add(entries, _), _) => {
                let networks = || entries.iter().map(|entry| entry.network);
                let new = networks().filter(|it| !self.table.contains(it)).count();
                if new > 0 && self.table.len() + new > self.capacity {
                    return Err(Refusal::new("the table is full"));
                }
                self.table.extend(networks().filter(|_| !self.keeps_nothing));
                self.added.extend(networks());
            }
            (Call::Remove(networks, _), _) => {
                for network in networks {
                    self.table.remove(&network);
                }
            }
            (Call::Kill(_) | Call::Cut(_), _) => {}
        }
        Ok(())
    }

    fn list(&mut self, asked: Option<Vec<Network>>) -> Result<Contents, String> {
        if let Some(words) = self.outage.or(self.is_unlistable.then_some("it is too large")) {
            return Err(format!("{words}; mend it"));
        }
        self.entries_read += asked.as_ref().map_or(self.table.len(), Vec::len);
        let entries = match &asked {
            Some(asked) => asked.iter().filter(|it| self.table.contains(it)).copied().collect(),
            None => self.table.clone(),
        };
        Ok(Contents {
            entries,
            is_partial: asked.is_some(),
            id: self.id.clone(),
            ..Contents::default()
        })
    }
}

impl Disk {
    fn save(&mut self, save: Save) -> Result<Saved, String> {
        match save {
            Save::Sync => return Ok(Saved::Synced),
            Save::Nothing => {}
            _ if self.is_full => return Err("cannot save the state: the disk is full".to_owned()),
            Save::Append(text) => self.text.extend(text),
            Save::Rewrite(text) => self.text = text,
        }
        Ok(Saved::Whole)
    }
}
