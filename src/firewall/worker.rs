//! The thread that talks to the firewall, so that the reader never waits for it.

use super::courier::Courier;
use super::queue::Queue;
use crate::ledger::Order;
use crate::sync::{lock, wait_until};
use std::sync::{Condvar, Mutex};
use std::time::{Duration, Instant};

/// The pause before each try while the firewall keeps refusing: seconds at first, then half a minute.
fn pause_before(attempt: u32) -> Duration {
    Duration::from_secs(match attempt {
        0 => 1,
        1 => 2,
        2..40 => 4,
        _ => 30,
    })
}

/// At the end of input. rsyslog waits five seconds for its child.
const LAST_PAUSES: [Duration; 4] = [
    Duration::from_millis(200),
    Duration::from_millis(400),
    Duration::from_millis(800),
    Duration::from_millis(1600),
];

#[derive(Default)]
struct Tray {
    orders: Queue,
    closed: bool,
}

#[derive(Default)]
pub struct Inbox {
    tray: Mutex<Tray>,
    changed: Condvar,
}

impl Inbox {
    /// Gives how many found no room.
    pub fn submit(&self, orders: impl IntoIterator<Item = Order>) -> usize {
        let mut tray = lock(&self.tray);
        let dropped = orders.into_iter().filter(|&order| !tray.orders.push(order)).count();
        if !tray.orders.is_empty() {
            self.changed.notify_one();
        }
        dropped
    }

    pub fn close(&self) {
        lock(&self.tray).closed = true;
        self.changed.notify_one();
    }

    /// Serves until the inbox is closed and empty. Gives how many orders the firewall never took.
    pub fn serve(&self, mut courier: Courier) -> usize {
        courier.prepare();
        let (mut retry_at, mut attempts) = (None::<Instant>, 0u32);
        loop {
            let until_retry = retry_at.map(|at| at.saturating_duration_since(Instant::now()));
            let limit = if courier.has_kills() { Some(Duration::ZERO) } else { until_retry };
            let mut tray = wait_until(&self.changed, lock(&self.tray), limit, |tray| {
                tray.closed || !tray.orders.is_empty()
            });
            let (orders, closed) = (tray.orders.take_all(), tray.closed);
            drop(tray);
            if !orders.is_empty() {
                courier.deliver(orders);
            } else if courier.has_kills() {
                courier.kill_one();
            } else if closed {
                return finish(courier);
            }
            if retry_at.is_some_and(|at| at <= Instant::now()) && !closed {
                courier.retry();
                (retry_at, attempts) = (None, attempts.saturating_add(1));
            }
            match courier.owed() {
                0 => (retry_at, attempts) = (None, 0),
                _ => retry_at = retry_at.or_else(|| Some(Instant::now() + pause_before(attempts))),
            }
        }
    }
}

/// Makes a few last tries. Gives how many orders the firewall never took.
pub fn finish(mut courier: Courier) -> usize {
    for pause in LAST_PAUSES {
        if courier.owed() == 0 {
            break;
        }
        std::thread::sleep(pause);
        courier.retry();
        if courier.is_stuck {
            break;
        }
    }
    while courier.has_kills() {
        courier.kill_one();
    }
    courier.owed()
}
