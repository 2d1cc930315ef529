//! Dealings with other copies of the program that share our state file.

use super::keeping::DISK_PATIENCE;
use super::{spawn, Guard};
use crate::error::Error;
use crate::ledger::{Change, ON_REQUEST};
use crate::network::Network;
use crate::state::control::{self, Request};
use crate::state::format::{self, Moment};
use crate::sync::lock;
use crate::sys::{self, Signal};
use std::io::{self, BufWriter, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

impl Guard {
    /// Lets `-status`, `-unblock` and other filters reach this one, and asks those what they know.
    pub fn listen(self: &Arc<Self>) -> Result<(), Error> {
        let Some(state) = &self.state else {
            return Ok(());
        };
        match control::listen(state) {
            Ok((listener, path)) => {
                let _ = self.socket.set(path);
                let guard = self.clone();
                spawn(move || {
                    control::serve_for_ever(&listener, |request, caller| {
                        guard.answer(request, caller)
                    })
                })?;
                let guard = self.clone();
                spawn(move || guard.hear_from_others())?;
            }
            // The directory is the likely cause, and one warning is enough: a save will tell.
            Err(cause) => {
                let effect = "-status and -unblock will not reach this filter";
                *lock(&self.socket_fault) = Some(format!(
                    "{}: cannot listen beside it: {cause}; {effect}",
                    state.display()
                ));
                self.with_books(|books, _| books.ledger.is_unsaved = true);
                self.saves.save_within(Duration::ZERO);
            }
        }
        Ok(())
    }

    pub(super) fn stop_listening(&self) {
        if let Some(path) = self.socket.get() {
            let _ = std::fs::remove_file(path);
        }
    }

    fn ask(&self, request: Request) -> impl Iterator<Item = io::Result<UnixStream>> + '_ {
        self.state.iter().flat_map(move |state| {
            control::ask(state, self.socket.get().map(PathBuf::as_path), request)
        })
    }

    /// Takes in what the running filters know; gives how many answered.
    pub fn hear_from_others(&self) -> usize {
        let answers = self
            .ask(Request::Tell)
            .filter_map(|stream| control::read_state(stream, self.clock).ok());
        let answered = answers
            .map(|saved| self.with_books(|books, now| books.take_in(saved.memory, now)))
            .count();
        sys::raise(Signal::Wake);
        answered
    }

    /// Has the running filters forget an address.
    pub fn release_elsewhere(&self, network: Network) -> io::Result<()> {
        self.ask(Request::Release(network))
            .try_for_each(|stream| io::copy(&mut stream?, &mut io::sink()).map(drop))
    }

    /// Saves, and tells the others, without waiting for them.
    pub(super) fn hand_over(&self) {
        self.save(DISK_PATIENCE);
        self.ask(Request::Inherit).for_each(drop);
    }

    fn answer(&self, request: Request, caller: &UnixStream) -> io::Result<()> {
        if let Request::Release(network) = request {
            self.release_quietly(network);
        }
        self.save(DISK_PATIENCE);
        match request {
            Request::Tell => {
                let (saved, mut out) = (lock(&self.books).snapshot(), BufWriter::new(caller));
                return format::write(&mut out, &saved, &Moment::read(self.clock))
                    .and_then(|()| out.flush());
            }
            Request::Inherit => self.with_books(|books, now| books.ledger.reorder_owed(now)),
            Request::Release(_) => {}
        }
        Ok(())
    }

    /// The caller takes it out of the firewall and says so. We only cancel a block that is on its way.
    fn release_quietly(&self, network: Network) {
        self.with_books(|books, now| {
            let is_on_its_way = books
                .ledger
                .blocks
                .iter()
                .any(|(blocked, block)| block.owed && blocked.overlaps(&network));
            books.ledger.release(network, ON_REQUEST, now);
            books.ledger.changes.retain_mut(|change| {
                if let Change::Order(order) = change {
                    order.announce = false;
                }
                is_on_its_way
            });
        });
    }
}
