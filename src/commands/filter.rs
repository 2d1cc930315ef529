//! The filter itself: reads lines until the end of input, and hands decisions to the firewall's worker.

use super::own_addresses::OwnAddresses;
use crate::error::{Error, Status};
use crate::firewall::courier::{Courier, Principal};
use crate::firewall::worker::Inbox;
use crate::hash::Key;
use crate::input::source::{Arrival, Source};
use crate::ledger::{Change, Ledger, Order};
use crate::report::log::Log;
use crate::report::messages;
use crate::rules::scanner::Scanner;
use crate::settings::Settings;
use crate::text::counted;
use crate::time::Clock;
use std::sync::Arc;

struct Announcer(Log);

impl Principal for Announcer {
    fn sending(&self, _orders: &[Order]) {}

    fn taken(&self, orders: &[Order]) {
        orders
            .iter()
            .filter(|order| order.announce)
            .for_each(|order| self.0.decision(messages::decision(order)));
    }

    fn refused(&self) {}

    fn standing_orders(&self) -> Vec<Order> {
        Vec::new()
    }
}

pub fn run(settings: Settings) -> Result<(), Error> {
    let firewall = settings.firewall()?.clone();
    let mut source = Source::stdin()?;
    let (key, clock, log) = (Key::random(), Clock::start(), Log::start().map_err(Error::system)?);
    settings.warnings.into_iter().for_each(|warning| log.warning(warning));
    let inbox = Arc::new(Inbox::default());
    let courier = Courier::new(
        firewall.backend(),
        firewall.kills,
        Arc::new(Announcer(log.clone())),
        log.clone(),
        clock,
    );
    let served = inbox.clone();
    let worker =
        std::thread::Builder::new().spawn(move || served.serve(courier)).map_err(Error::system)?;
    let mut scanner = Scanner::new(settings.selection, key);
    let mut ledger = Ledger::new(settings.policy, key);
    let mut own_addresses = OwnAddresses::default();
    let outcome = loop {
        let (block, is_last) = match source.next(ledger.next_due().map(|due| due - clock.now())) {
            Ok(Arrival::Signals(_)) => continue,
            Ok(Arrival::Lines(block)) => (block, false),
            Ok(Arrival::End(rest)) => (rest, true),
            Err(error) => break Err(error),
        };
        let now = clock.now();
        own_addresses
            .refresh(&mut ledger.policy, now)
            .into_iter()
            .for_each(|warning| log.warning(warning));
        ledger.advance(now);
        scanner.scan(block, true, |found| {
            ledger.record(found.event, now);
        });
        for change in ledger.changes.drain(..) {
            match change {
                Change::Order(order) => drop(inbox.submit([order])),
                Change::Counted { network, rule, failures, pending } => {
                    log.detail(messages::counted_failures(network, rule, failures, pending));
                }
                Change::NoRoom(network) => log.fault("no room", messages::no_room(network)),
                Change::Lapsed { .. } => {}
            }
        }
        if is_last {
            break Ok(());
        }
    };
    inbox.close();
    let owed = worker.join().unwrap_or(0);
    log.flush();
    match owed {
        0 => outcome,
        _ => Err(Error::new(
            Status::Unavailable,
            format!("exiting with {} that the firewall refused", counted(owed, "change")),
        )),
    }
}
