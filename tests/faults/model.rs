//! Who should be blocked, worked out in the plainest way: one list of failures for each address,
//! and no processes, files or firewall. Times are in seconds.

use std::collections::BTreeMap;

const MINUTE: u64 = 60;
const HOUR: u64 = 60 * MINUTE;
const DAY: u64 = 24 * HOUR;
const WEEK: u64 = 7 * DAY;

// What the histories choose from.
pub const ADDRESSES: [&str; 5] =
    ["198.51.100.1", "198.51.100.2", "203.0.113.1", "203.0.113.2", "203.0.113.3"];
pub const USERS: [&str; 2] = ["alice", "bob"];
pub const LADDERS: [&[u64]; 4] =
    [&[], &[HOUR, DAY, WEEK], &[30 * MINUTE, 2 * HOUR], &[2 * DAY, 4 * WEEK]];
/// These and the ban times are multiples of ten minutes, so the test's own time decides nothing.
pub const PAUSES: [u64; 7] =
    [20 * MINUTE, 40 * MINUTE, 70 * MINUTE, 5 * HOUR, DAY, 8 * DAY, 100 * DAY];

const WINDOW: u64 = HOUR;
/// How long after a ban its rung is remembered.
const FORGET: u64 = 90 * DAY;

/// One filter's settings.
#[derive(Clone, Debug)]
pub struct Policy {
    pub limit: usize,
    pub ladder: &'static [u64],
    pub ignored: Option<&'static str>,
}

impl Policy {
    pub fn flags(&self) -> String {
        let mut flags = format!("-limit {}/{WINDOW}", self.limit);
        if !self.ladder.is_empty() {
            let rungs: Vec<String> = self.ladder.iter().map(u64::to_string).collect();
            flags += &format!(" -ban {}", rungs.join(","));
        }
        flags + &self.ignored.map_or(String::new(), |address| format!(" -ignore {address}"))
    }
}

#[derive(Clone, Copy, Debug)]
struct Block {
    until: u64,
    /// None without a ban time.
    length: Option<u64>,
    /// It took the place of another.
    is_repeated: bool,
}

#[derive(Debug, Default)]
struct Client {
    /// The time and the user of each failure that has led to no block yet.
    failures: Vec<(u64, &'static str)>,
    block: Option<Block>,
    rung: u64,
    rung_until: u64,
}

#[derive(Debug, Default)]
pub struct Model {
    now: u64,
    clients: BTreeMap<&'static str, Client>,
    /// Of the filters that run, oldest first.
    pub policies: Vec<Policy>,
}

impl Model {
    pub fn start(&mut self, policy: Policy) {
        let ignored = policy.ignored.and_then(|address| self.clients.get_mut(address));
        if let Some(client) = ignored.filter(|client| client.block.is_some()) {
            (client.block, client.rung) = (None, 0);
        }
        self.policies.push(policy);
    }

    pub fn fail(&mut self, filter: usize, address: &'static str, user: &'static str) {
        let (now, policy) = (self.now, &self.policies[filter]);
        let is_ignored = self.policies.iter().any(|policy| policy.ignored == Some(address));
        let client = self.clients.entry(address).or_default();
        if let Some(Block { until, length: Some(length), .. }) = &mut client.block {
            *until = (now + *length).max(*until);
            return;
        }
        client.failures.retain(|(time, _)| now - time < WINDOW);
        client.failures.push((now, user));
        if is_ignored || client.failures.len() < policy.limit {
            return;
        }
        client.failures.clear();
        let higher = policy.ladder.iter().find(|&&rung| rung > client.rung);
        let length = higher.or(policy.ladder.last()).copied();
        client.rung = length.unwrap_or(client.rung);
        let until = (now + length.unwrap_or(DAY)).max(client.block.map_or(0, |old| old.until));
        client.block = Some(Block { until, length, is_repeated: client.block.is_some() });
    }

    pub fn log_in(&mut self, address: &'static str, user: &str) {
        self.clients.entry(address).or_default().failures.retain(|(_, failed)| *failed != user);
    }

    pub fn unblock(&mut self, address: &str) {
        self.clients.remove(address);
    }

    /// Those without a ban time that reached their limit again. If the table is emptied within
    /// seconds of that, no program can tell which came first.
    pub fn repeated(&self) -> Vec<&'static str> {
        let is_repeated =
            |client: &Client| client.block.is_some_and(|it| it.is_repeated && it.length.is_none());
        self.clients.iter().filter(|(_, it)| is_repeated(it)).map(|(address, _)| *address).collect()
    }

    /// The table was emptied. Only bans come back, and the blocks that have been made `again` since.
    pub fn flush(&mut self, again: &[&str]) {
        for (address, client) in &mut self.clients {
            client.block.take_if(|block| block.length.is_none() && !again.contains(address));
        }
    }

    /// Gives the addresses without a ban time whose day has ended, which cron takes out.
    pub fn pass_time(&mut self, seconds: u64) -> Vec<&'static str> {
        self.now += seconds;
        let mut expired = Vec::new();
        for (address, client) in &mut self.clients {
            match client.block.take_if(|block| block.until <= self.now) {
                Some(Block { until, length: Some(_), .. }) => client.rung_until = until + FORGET,
                Some(_) => expired.push(*address),
                None => {}
            }
            let is_banned = client.block.is_some_and(|block| block.length.is_some());
            if !is_banned && client.rung_until <= self.now {
                client.rung = 0;
            }
        }
        expired
    }

    /// Sorted.
    pub fn table(&self) -> Vec<&'static str> {
        let blocked = self.clients.iter().filter(|(_, client)| client.block.is_some());
        blocked.map(|(address, _)| *address).collect()
    }
}
