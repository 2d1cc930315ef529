//! Makes the back end for the firewall that is named.

use super::absent::Absent;
use super::bsd::ipfw::{Ipfw, IpfwRule, IpfwTable};
use super::bsd::npf::Npf;
use super::bsd::pf::Pf;
use super::connections::tcpdrop::Tcpdrop;
use super::connections::{Cutter, WithCutter};
use super::inspection::{Grade, Inspection};
use super::iptables::ipset::Ipset;
use super::iptables::recent::Recent;
use super::nft::Nft;
use super::target::{Firewall, Target};
use super::tool::Tool;
use super::Backend;
use crate::base::fault::Fault;

impl Firewall {
    /// The same firewall without its `FLUSH` helper, which only a starting filter may run.
    pub fn without_flush(&self) -> Self {
        let mut firewall = self.clone();
        if let Target::Helpers(helpers) = &mut firewall.target {
            helpers.flush = None;
        }
        firewall
    }

    /// What keeps a block from working, by the short inspection of the firewall's rules.
    pub fn inspect(&self) -> Vec<Fault> {
        let backend = Self { cuts: false, ..self.clone() }.backend();
        let Inspection { findings, side_faults, .. } = Inspection::of(&*backend);
        let failures = findings.iter().filter(|it| it.grade == Grade::Failure);
        let failures = failures.filter(|it| !side_faults.contains(&it.text));
        let failures = failures.map(|it| ("rules", format!("not protecting: {}", it.text)));
        let fault = |(kind, text): (&str, String)| {
            let (cause, fix) = text.split_once("; ").unwrap_or((&text, "run -check"));
            Fault { kind: kind.to_owned(), cause: cause.to_owned(), fix: fix.to_owned() }
        };
        side_faults.iter().map(|it| ("table", it.clone())).chain(failures).map(fault).collect()
    }

    pub fn backend(&self) -> Box<dyn Backend> {
        let firewall = self.bare_backend();
        match self.cutter() {
            // nft makes its own cuts, since its rules can.
            Some(_) if matches!(self.target, Target::Nft(_)) => firewall,
            Some(cutter) => Box::new(WithCutter { firewall, cutter, is_inspected: self.cuts }),
            None => firewall,
        }
    }

    pub fn cutter(&self) -> Option<Cutter> {
        match self.target {
            Target::Absent => None,
            Target::Nft(_) | Target::Ipset(_) | Target::Recent(_) => Some(Cutter::Ss),
            Target::Helpers(_) if crate::sys::IS_LINUX => Some(Cutter::Ss),
            Target::Pf(_)
            | Target::IpfwRule(_)
            | Target::IpfwTable(_)
            | Target::Npf(_)
            | Target::Helpers(_) => {
                let wrapper = self.tool.as_ref().and_then(|it| it.as_needed().wrapper());
                Some(Cutter::Tcpdrop(Tcpdrop { wrapper }))
            }
        }
    }

    fn bare_backend(&self) -> Box<dyn Backend> {
        let tool =
            |name: &str| self.tool.as_ref().map_or_else(|| Tool::named(name), Tool::as_needed);
        match self.target.clone() {
            Target::Pf(table) => Box::new(Pf { tool: tool("pfctl"), table }),
            Target::IpfwRule(number) => {
                Box::new(IpfwRule { ipfw: Ipfw::new(tool("ipfw")), number })
            }
            Target::IpfwTable(table) => {
                Box::new(IpfwTable { ipfw: Ipfw::new(tool("ipfw")), table })
            }
            Target::Npf(table) => Box::new(Npf { tool: tool("npfctl"), table }),
            Target::Absent => Box::new(Absent),
            Target::Recent(list) => Box::new(Recent::new(&list)),
            Target::Helpers(helpers) => Box::new(helpers),
            Target::Ipset(name) => Box::new(Ipset::new(tool("ipset"), &name)),
            Target::Nft(table) => Box::new(Nft::new(tool("nft"), table, self)),
        }
    }
}
