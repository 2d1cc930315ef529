//! Runs the `NOTIFY` command after each announced change, one call at a time and on a thread of its
//! own, so that no block waits for it.

use crate::base::network::Network;
use crate::base::threads::{self, lock, wait_until};
use crate::base::time::whole_seconds;
use crate::firewall::tool::Tool;
use crate::ledger::block::{Block, BlockState};
use std::collections::VecDeque;
use std::sync::{Arc, Condvar, Mutex};
use std::time::Duration;

const QUEUE_LIMIT: usize = 1000;
/// How long an exit waits for the calls that are queued.
const EXIT_TIMEOUT: Duration = Duration::from_secs(3);

/// The command's four arguments, with spaces between them. Only the last, the rule, can hold one.
pub fn arguments(network: Network, block: &Block) -> String {
    let (action, seconds) = match block.state {
        BlockState::Over => ("unblock", "-".to_owned()),
        BlockState::Banned if !block.is_for_ever() => {
            ("block", whole_seconds(block.announced_length()).to_string())
        }
        BlockState::Banned | BlockState::Untimed => ("block", "-".to_owned()),
    };
    format!("{action} {network} {seconds} {}", block.rule)
}

#[derive(Default)]
struct Calls {
    command: Option<Tool>,
    /// The arguments of each call. The first call is the one that is running.
    queue: VecDeque<String>,
}

#[derive(Default)]
pub struct Notifier {
    calls: Mutex<Calls>,
    changed: Condvar,
}

impl Notifier {
    pub fn set_command(&self, command: Option<Tool>) {
        // No call outlives us, since nobody would be left to end one that hangs.
        lock(&self.calls).command = command.map(Tool::ending_with_us);
    }

    /// `complain` is told of each call that fails, or for which there is no room.
    pub fn notify(
        self: &Arc<Self>,
        arguments: String,
        complain: impl Fn(String) + Clone + Send + 'static,
    ) {
        let mut calls = lock(&self.calls);
        if calls.queue.len() >= QUEUE_LIMIT {
            return complain(format!("NOTIFY is {QUEUE_LIMIT} calls behind, and misses some"));
        }
        calls.queue.push_back(arguments);
        if calls.queue.len() == 1 {
            let (notifier, theirs) = (self.clone(), complain.clone());
            if let Err(cause) = threads::spawn(Box::new(move || notifier.call_all(&theirs))) {
                calls.queue.clear();
                complain(format!("NOTIFY cannot be run: {cause}"));
            }
        }
    }

    fn call_all(&self, complain: &dyn Fn(String)) {
        let mut calls = lock(&self.calls);
        while let Some(arguments) = calls.queue.front().cloned() {
            let command = calls.command.clone();
            drop(calls);
            let words: Vec<&str> = arguments.splitn(4, ' ').collect();
            if let Some(Err(refusal)) = command.map(|command| command.run(&words, "")) {
                complain(format!("NOTIFY failed: {}", refusal.words));
            }
            calls = lock(&self.calls);
            calls.queue.pop_front();
        }
        self.changed.notify_all();
    }

    /// Waits up to `EXIT_TIMEOUT` for the queue to empty. Gives how many calls will not be made.
    pub fn flush(&self) -> usize {
        let calls = wait_until(&self.changed, lock(&self.calls), Some(EXIT_TIMEOUT), |it| {
            it.queue.is_empty()
        });
        calls.queue.len().saturating_sub(1)
    }
}
