//! Finds out from `/proc` which process listens on a port. TCP has no peer credentials.

use crate::runner::session;
use rustix::process::Pid;
use std::fs::{self, File};
use std::io::{BufRead, BufReader, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::PathBuf;

const LISTENING: &str = "0A";

#[derive(PartialEq)]
pub(super) struct Listener {
    pub address: IpAddr,
    /// What a link in `/proc/PID/fd` to it says.
    link: PathBuf,
}

/// A descriptor of a listener, in a process of the session.
pub(super) struct Holder {
    /// `None` in a process that may not be looked into, as when its program has capabilities.
    descriptor: Option<PathBuf>,
    link: PathBuf,
}

pub(super) fn on_port(port: u16) -> Vec<Listener> {
    let mut found = Vec::new();
    for table in ["/proc/self/net/tcp", "/proc/self/net/tcp6"] {
        let Ok(file) = File::open(table) else {
            continue;
        };
        for line in BufReader::new(file).lines().skip(1).map_while(Result::ok) {
            let columns = Vec::from_iter(line.split_whitespace());
            // The listeners come first, and there may be a great many connections.
            let [_, local, _, LISTENING, _, _, _, _, _, inode, ..] = columns[..] else {
                break;
            };
            let address = local.strip_suffix(&format!(":{port:04X}"));
            found.extend(address.and_then(parse_address).map(|address| Listener {
                address,
                link: format!("socket:[{inode}]").into(),
            }));
        }
    }
    found
}

/// The kernel prints an address as 32-bit words in the machine's own byte order.
fn parse_address(hex: &str) -> Option<IpAddr> {
    let mut bytes = Vec::new();
    for start in (0..hex.len()).step_by(8) {
        let word = u32::from_str_radix(hex.get(start..start + 8)?, 16).ok()?;
        bytes.extend(word.to_ne_bytes());
    }
    match <[u8; 4]>::try_from(&bytes[..]) {
        Ok(four) => Some(Ipv4Addr::from(four).into()),
        Err(_) => Some(Ipv6Addr::from(<[u8; 16]>::try_from(bytes).ok()?).to_canonical()),
    }
}

impl Listener {
    pub fn holder_in(&self, session: Pid) -> Option<Holder> {
        let holder = |descriptor| Holder {
            descriptor,
            link: self.link.clone(),
        };
        let mut is_hidden = false;
        for member in session::members(session) {
            match fs::read_dir(format!("/proc/{}/fd", member.as_raw_nonzero())) {
                Ok(descriptors) => {
                    let mut all = descriptors.flatten().map(|own| holder(Some(own.path())));
                    if let Some(found) = all.find(Holder::still_holds) {
                        return Some(found);
                    }
                }
                Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                    is_hidden |= session::is_running(member);
                }
                Err(_) => {}
            }
        }
        is_hidden.then(|| holder(None))
    }
}

impl Holder {
    /// This is quick enough for each connection.
    pub fn still_holds(&self) -> bool {
        let is_same = |path| fs::read_link(path).is_ok_and(|link| link == self.link);
        self.descriptor.as_ref().is_none_or(is_same)
    }
}
