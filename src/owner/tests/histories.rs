//! Filters go through seeded, random histories. Whenever the firewall has had its time, its table must
//! hold exactly what the model says. A failure prints the steps that led to it.

use super::model::{Model, Policy as ModelPolicy, ADDRESSES, LADDERS, PAUSES, USERS};
use super::world::{banning, event, network, with_limit, World};
use crate::base::event::Meaning;
use crate::base::time::{Millis, HOUR, SECOND};
use crate::fuzzing::properties::random::Random;
use crate::ledger::policy::{Limit, Policy};

const MOST_FILTERS: usize = 3;

struct History {
    random: Random,
    world: World,
    model: Model,
    failures: u64,
    steps: Vec<String>,
}

impl Drop for History {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.steps.extend(self.world.log.iter().map(|(at, text)| format!("{at}:     {text}")));
            self.steps
                .sort_by_key(|step| step.split(':').next().and_then(|it| it.parse::<i64>().ok()));
            println!("{}", self.steps.join("\n"));
        }
    }
}

impl History {
    fn note(&mut self, step: String) {
        self.steps.push(format!("{}: {step}", self.world.now));
    }

    fn is_broken(&self) -> bool {
        self.world.firewall.outage.is_some() || self.world.firewall.capacity == 0
    }

    fn start(&mut self) {
        let policy = ModelPolicy {
            limit: 2 + self.random.below(4),
            ladder: LADDERS[self.random.below(LADDERS.len())],
            ignored: ADDRESSES.get(self.random.below(3 * ADDRESSES.len())).copied(),
        };
        self.note(format!("start filter {} with {}", self.world.filters(), policy.flags()));
        let ladder = Vec::from_iter(policy.ladder.iter().map(|&rung| rung as Millis * SECOND));
        let ignored = policy.ignored.into_iter().map(network).collect();
        let mut real = Policy { ignored, ..with_limit(policy.limit as u8, banning(&ladder)) };
        // A limit that is never reached has the ledger keep every failure, as the model does.
        real.limits[0].1.push(Limit { count: u8::MAX, window: 1, ban: None });
        self.world.start(real);
        self.model.start(policy);
    }

    fn stop(&mut self) {
        let index = self.random.below(self.world.filters());
        self.model.policies.remove(index);
        if self.random.below(2) == 0 {
            self.note(format!("kill filter {index}"));
            // What a killed owner has not saved is lost. Its calls of the firewall may be running.
            self.world.status(false);
            self.world.kill(index);
        } else {
            self.note(format!("end filter {index}"));
            assert!(self.world.end(index).is_ok() || self.is_broken());
        }
    }

    fn fail(&mut self, address: &'static str, count: usize) {
        let (filter, user) = (self.random.below(self.world.filters()), self.random.below(2));
        self.note(format!("filter {filter} reads {count} failures of user {user} from {address}"));
        (0..count).for_each(|_| self.model.fail(filter, address, USERS[user]));
        self.failures += count as u64;
        self.world.read(filter, vec![event(Meaning::Failure, address, user as u64); count]);
    }

    fn log_in(&mut self, address: &'static str) {
        let (filter, user) = (self.random.below(self.world.filters()), self.random.below(2));
        self.note(format!("filter {filter} reads a login of user {user} from {address}"));
        self.model.log_in(address, USERS[user]);
        self.world.read(filter, [event(Meaning::Login, address, user as u64)]);
    }

    fn unblock(&mut self, address: &str) {
        self.note(format!("unblock {address}"));
        self.model.unblock(address);
        assert!(self.world.unblock(address).is_ok() || self.is_broken());
    }

    /// The next failure of a blocked address is what makes the owner look at the table.
    fn flush(&mut self) {
        self.model.repeated().into_iter().for_each(|address| self.unblock(address));
        self.check();
        let blocked = self.model.table();
        if !blocked.is_empty() {
            self.note("flush".to_owned());
            self.world.firewall.table.clear();
            let address = *self.random.pick(&blocked);
            // The failure is counted before the owner can know of the flush.
            self.fail(address, 1);
            self.model.flush(&self.model.repeated());
            self.check();
        }
    }

    fn pass_time(&mut self, seconds: u64) {
        self.note(format!("{} minutes pass", seconds / 60));
        self.world.pass(seconds as Millis * SECOND);
        for expired in self.model.pass_time(seconds) {
            self.world.firewall.table.remove(&network(expired));
        }
    }

    /// With no filter running, time passes, and the machine may reboot or `-unblock` be run.
    fn restart(&mut self) {
        let reboots = self.random.below(4) == 0 && !self.is_broken();
        if reboots {
            self.check();
        }
        while self.world.filters() > 0 {
            self.stop();
        }
        let seconds = *self.random.pick(&PAUSES);
        self.pass_time(seconds);
        if reboots {
            self.note("reboot".to_owned());
            self.world.firewall.table.clear();
        } else if self.random.below(3) == 0 {
            let address = *self.random.pick(&ADDRESSES);
            self.unblock(address);
        }
        self.start();
        if reboots {
            // A filter applies its ignore list before it can know that the table is empty.
            self.model.flush(&[]);
            self.check();
        }
    }

    fn break_or_mend_the_tool(&mut self) {
        let (is_broken, firewall) = (self.is_broken(), &mut self.world.firewall);
        match self.random.below(2) {
            _ if is_broken => (firewall.outage, firewall.capacity) = (None, usize::MAX),
            0 => firewall.outage = Some("the device is busy"),
            _ => firewall.capacity = 0,
        }
        self.note(format!("the firewall is broken: {}", !is_broken));
    }

    fn step(&mut self) {
        let address = *self.random.pick(&ADDRESSES);
        match self.random.below(25) {
            0..2 => self.log_in(address),
            2 => self.unblock(address),
            3..6 if self.world.filters() < MOST_FILTERS => self.start(),
            6..8 if self.world.filters() > 1 => self.stop(),
            8..10 => self.restart(),
            10 => self.break_or_mend_the_tool(),
            11..15 if self.is_broken() => self.break_or_mend_the_tool(),
            11 => self.flush(),
            12 if self.random.below(4) == 0 => {
                self.check();
                self.pass_time(PAUSES[0]);
            }
            _ => {
                let count = 1 + self.random.below(4);
                self.fail(address, count);
            }
        }
    }

    fn check(&mut self) {
        self.note("check".to_owned());
        self.world.settle();
        assert_eq!(self.world.table(), self.model.table());
        let (_, state) = self.world.status(false);
        assert_eq!(state.summary.totals.failures(), self.failures);
        let mut listed = state.ledger.listing(self.world.now, 0).blocked;
        listed.sort_by_key(|(network, _)| *network);
        assert_eq!(Vec::from_iter(listed.iter().map(|it| it.0.to_string())), self.model.table());
    }
}

fn run_history(seed: u64) {
    let (random, steps) = (Random::new(seed), vec![format!("seed {seed}")]);
    let mut history =
        History { random, world: World::new(), model: Model::default(), failures: 0, steps };
    let History { random, world, .. } = &mut history;
    world.firewall.delay.0 = *random.pick(&[1, 20, 300]);
    world.firewall.abilities.batch_size = *random.pick(&[1, 8192]);
    world.disk.delay = *random.pick(&[1, 40]);
    history.start();
    for _ in 0..40 {
        history.step();
        // Half of the steps come while the last is still on its way to the disk and the firewall.
        if history.random.below(2) == 0 && !history.is_broken() {
            history.check();
        } else {
            let pause = history.random.below(400);
            history.world.pass(pause as Millis);
        }
    }
    if history.is_broken() {
        history.break_or_mend_the_tool();
    }
    history.check();
    // A history has blocked addresses fail, which no firewall that works would let them do.
    assert_eq!(history.world.status(true).0.iter().find(|fault| fault.kind != "leak"), None);
    // Nothing that was still on its way may change the table now.
    while history.world.filters() > 0 {
        assert_eq!(history.world.end(0), Ok(()));
    }
    history.world.pass(HOUR);
    assert_eq!(history.world.table(), history.model.table());
}

#[test]
fn the_table_holds_what_the_model_says() {
    const THREADS: usize = 4;
    std::thread::scope(|scope| {
        for first in 0..THREADS as u64 {
            scope.spawn(move || (first..2000).step_by(THREADS).for_each(run_history));
        }
    });
}
