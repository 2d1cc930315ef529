//! Real filters go through a seeded, random history. After each step the stand-in's table must
//! come to hold exactly what the model says. A failure prints the steps that led to it.
//!
//! This tries the processes, sockets and files. `src/owner/tests` runs thousands of such histories.

use crate::common::filter::EX_UNAVAILABLE;
use crate::common::random::Random;
use crate::common::setup::{Running, Setup};
use crate::common::sshd_log::{login, wrong_passwords_for};
use crate::common::state_file::MINUTE;
use crate::common::wait::wait_until;
use crate::model::{Model, Policy, ADDRESSES, LADDERS, PAUSES, USERS};

const MOST_FILTERS: usize = 3;

struct History {
    seed: u64,
    random: Random,
    setup: Setup,
    model: Model,
    /// In the order of the model's policies.
    filters: Vec<Running>,
    /// The stand-in's file that makes the tool fail.
    fault: Option<&'static str>,
    failures: usize,
    lines: usize,
}

impl History {
    fn note(&self, step: &str) {
        println!("seed {}: {step}", self.seed);
    }

    fn start(&mut self) {
        let policy = Policy {
            limit: 2 + self.random.below(4),
            ladder: LADDERS[self.random.below(LADDERS.len())],
            ignored: ADDRESSES.get(self.random.below(3 * ADDRESSES.len())).copied(),
        };
        self.note(&format!("start filter {} with {}", self.filters.len(), policy.flags()));
        self.filters.push(self.setup.start_with(&policy.flags()));
        self.model.start(policy);
        self.setup.wait_for_number("running", self.filters.len());
    }

    fn stop(&mut self, index: usize) {
        let filter = self.filters.remove(index);
        self.model.policies.remove(index);
        if self.random.below(2) == 0 {
            self.note(&format!("kill filter {index}"));
            filter.kill();
        } else {
            self.note(&format!("end filter {index}"));
            let status = filter.finish();
            assert!(status == 0 || (status == EX_UNAVAILABLE && self.fault.is_some()), "{status}");
        }
        self.setup.wait_for_number("running", self.filters.len());
    }

    fn feed(&mut self, filter: usize, lines: &str) {
        self.filters[filter].feed(lines);
        self.lines += lines.lines().count();
        self.setup.wait_for_number("lines", self.lines);
    }

    fn fail(&mut self, address: &'static str, count: usize) {
        let (filter, user) = (self.random.below(self.filters.len()), *self.random.pick(&USERS));
        self.note(&format!("filter {filter} reads {count} failures of {user} from {address}"));
        (0..count).for_each(|_| self.model.fail(filter, address, user));
        self.failures += count;
        self.feed(filter, &wrong_passwords_for(user, address, count));
    }

    fn log_in(&mut self, address: &'static str) {
        let (filter, user) = (self.random.below(self.filters.len()), *self.random.pick(&USERS));
        self.note(&format!("filter {filter} reads a login of {user} from {address}"));
        self.model.log_in(address, user);
        self.feed(filter, &login(user, address));
    }

    fn unblock(&mut self, address: &str) {
        self.note(&format!("unblock {address}"));
        self.model.unblock(address);
        let status = self.setup.start_with(&format!("-unblock {address}")).finish();
        assert!(status == 0 || (status == EX_UNAVAILABLE && self.fault.is_some()), "{status}");
    }

    fn break_the_tool(&mut self) {
        let fault = *self.random.pick(&["down", "full"]);
        self.note(&format!("the firewall is {fault}"));
        self.setup.firewall.write(fault, "/dev/pf: Device busy");
        self.fault = Some(fault);
    }

    fn repair_the_tool(&mut self) {
        if let Some(fault) = self.fault.take() {
            self.note("the firewall works again");
            self.setup.firewall.remove(fault);
        }
    }

    /// The next failure of a blocked address is what makes the owner look at the table.
    fn flush(&mut self) {
        self.model.repeated().into_iter().for_each(|address| self.unblock(address));
        let blocked = self.model.table();
        if blocked.is_empty() {
            return;
        }
        self.note("flush");
        self.setup.empty_the_table();
        let address = *self.random.pick(&blocked);
        // The failure is counted before the owner can know of the flush.
        self.fail(address, 1);
        self.model.flush(&self.model.repeated());
    }

    /// With no filter running, time passes, and the machine may reboot or `-unblock` be run.
    fn restart(&mut self) {
        while !self.filters.is_empty() {
            let index = self.random.below(self.filters.len());
            self.stop(index);
        }
        let seconds = *self.random.pick(&PAUSES);
        self.note(&format!("{} minutes pass", seconds / MINUTE));
        self.setup.pass_time(seconds);
        let expired = self.model.pass_time(seconds);
        let table = self.setup.table();
        let kept = table.iter().map(String::as_str).filter(|entry| !expired.contains(entry));
        self.setup.write_table(&kept.collect::<Vec<_>>());
        match self.random.below(4) {
            0 if self.fault.is_none() => {
                self.note("reboot");
                self.setup.destroy_the_table();
                self.model.flush(&[]);
            }
            1 => {
                let address = *self.random.pick(&ADDRESSES);
                self.unblock(address);
            }
            _ => {}
        }
        self.start();
    }

    fn step(&mut self) {
        let address = *self.random.pick(&ADDRESSES);
        match self.random.below(24) {
            0..2 => self.log_in(address),
            2 => self.unblock(address),
            3..6 if self.filters.len() < MOST_FILTERS => self.start(),
            6..8 if self.filters.len() > 1 => {
                let index = self.random.below(self.filters.len());
                self.stop(index);
            }
            8..10 => self.restart(),
            10 if self.fault.is_none() => self.break_the_tool(),
            11 if self.fault.is_none() => self.flush(),
            10..15 if self.fault.is_some() => self.repair_the_tool(),
            _ => {
                let count = 1 + self.random.below(4);
                self.fail(address, count);
            }
        }
    }

    fn check(&self) {
        let wanted = self.model.table();
        let mut last_seen = None;
        wait_until(&format!("seed {}: {wanted:?} of {:?}", self.seed, self.model), || {
            let status = self.setup.status();
            assert_eq!(status.number("failures"), self.failures, "seed {}", self.seed);
            let listed: Vec<String> = status.blocked().into_iter().map(|block| block.0).collect();
            let seen = (self.setup.table(), listed);
            let agrees = seen.0 == wanted && seen.1 == wanted && status.is_applied();
            if !agrees && last_seen.as_ref() != Some(&seen) {
                self.note(&format!("    the table and the status, so far: {seen:?}"));
            }
            last_seen = Some(seen);
            agrees
        });
    }
}

fn run_history(seed: u64, steps: usize) {
    let mut history = History {
        seed,
        random: Random::new(seed),
        setup: Setup::new(""),
        model: Model::default(),
        filters: Vec::new(),
        fault: None,
        failures: 0,
        lines: 0,
    };
    history.setup.empty_the_table();
    history.start();
    // A filter that has read nothing saves nothing, and time passes only in a state file.
    history.log_in(ADDRESSES[0]);
    for _ in 0..steps {
        history.step();
        if history.fault.is_none() {
            history.check();
        }
    }
    history.repair_the_tool();
    history.check();
    // Nothing that was still on its way may change the table now.
    history.filters.drain(..).for_each(|filter| assert_eq!(filter.finish(), 0, "seed {seed}"));
    assert_eq!(history.setup.table(), history.model.table(), "seed {seed}");
    assert_eq!(history.setup.messages_with("damaged"), 0, "seed {seed}");
}

/// A history mostly waits for retries, so they run side by side.
fn run_histories(seeds: std::ops::Range<u64>, steps: usize) {
    std::thread::scope(|scope| {
        for seed in seeds {
            scope.spawn(move || run_history(seed, steps));
        }
    });
}

#[test]
fn the_table_holds_what_the_model_says() {
    run_histories(0..4, 50);
}
