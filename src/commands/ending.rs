//! `-unblock` and `-expire`: ending blocks from a terminal or from cron.

use crate::error::{Error, Status};
use crate::firewall::target::Target;
use crate::network::Network;
use crate::owner::client::{self, Claim};
use crate::owner::protocol::Request;
use crate::owner::{Occasion, Owner};
use crate::settings::Settings;
use crate::sys::Signals;

pub fn unblock(network: Network, settings: &Settings) -> Result<(), Error> {
    match &settings.firewall()?.target {
        Target::IpfwRule(_) => Err(Error::usage("-unblock cannot work with -ipfw RULE, since ipfw deletes all rules of a number together")),
        Target::Helpers(helpers) if helpers.unblock.is_none() => {
            Err(Error::new(Status::Unavailable, format!("cannot unblock {network}: there is no UNBLOCK helper")))
        }
        _ => ask_the_owner(settings, Occasion::Unblock, &[Request::Unblock(network)]),
    }
}

/// Any owner ends the bans that are over, so it is enough that there is one for a moment.
pub fn expire(settings: &Settings) -> Result<(), Error> {
    settings.firewall()?;
    if settings.state.is_none() {
        return Err(Error::usage("-expire needs the state file, which holds the bans"));
    }
    ask_the_owner(settings, Occasion::Expire, &[])
}

/// If there is no owner, this process is the owner until the requests are carried out.
fn ask_the_owner(
    settings: &Settings,
    occasion: Occasion,
    requests: &[Request],
) -> Result<(), Error> {
    let setup = super::setup(settings)?;
    let outcome = loop {
        match client::claim(setup.state.as_deref()) {
            Claim::Owner(lock) => {
                let mut signals = Signals::catch().map_err(Error::system)?;
                let mut owner = Owner::start(&setup, lock, occasion)?;
                requests.iter().for_each(|request| owner.request(request.clone()));
                break owner.close(&mut signals);
            }
            Claim::Peer(mut channel) => {
                // A command's -ignore and limits are no running filter's, so they must change nothing.
                for request in requests {
                    channel.send(|out| request.encode(out));
                }
                if let Some(outcome) = client::finish(&mut channel, &setup) {
                    break outcome;
                }
            }
            Claim::Unreachable => {
                break Err(Error::new(Status::Unavailable, client::silent(setup.state.as_deref())))
            }
        }
    };
    setup.log.flush();
    outcome
}
