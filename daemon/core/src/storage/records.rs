//! What the data directory records of each plugin's versions, and the formats of those files.
//!
//! | File | Holds |
//! |---|---|
//! | `last-good/NAME` | One line of JSON that says where the version came from, and then its bundle |
//! | `previous/NAME` | In the same form, the version to go back to from a probation or a trial |
//! | `rejected/NAME` | A [`Rejection`] as JSON, with `"format":1` |
//! | `signed/NAME` | The time of the newest signature that was accepted |
//! | `starting/NAME@REVISION`, `on-probation/NAME@REVISION` | A mark: the line `replug-mark 1 COUNT` |

use super::disk::Disk;
use replug_compiler::Durability;
use replug_watcher::{Digest, Name, Snapshot, SourceLimits, bundle};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

pub(super) const LAST_GOOD: &str = "last-good";
const PREVIOUS: &str = "previous";
const REJECTED: &str = "rejected";
const SIGNED: &str = "signed";
const MARK_PREFIX: &str = "replug-mark 1 ";
const REJECTION_FORMAT: u32 = 1;

/// A snapshot, and where it was found. Two are equal if they are stored alike.
#[derive(Clone, Debug)]
pub(crate) struct Sourced {
    pub snapshot: Snapshot,
    pub source: Arc<str>,
    pub place: Arc<str>,
}

impl Sourced {
    pub fn revision(&self) -> Digest {
        self.snapshot.revision()
    }
}

impl PartialEq for Sourced {
    fn eq(&self, other: &Self) -> bool {
        self.revision() == other.revision()
            && self.snapshot.signature() == other.snapshot.signature()
            && (&self.source, &self.place) == (&other.source, &other.place)
    }
}

#[derive(Serialize, Deserialize)]
struct Provenance {
    source: Arc<str>,
    place: Arc<str>,
    origin: String,
}

/// A version that was taken back during its probation or its trial.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Rejection {
    format: u32,
    pub revision: Digest,
    /// The version number of its trial, if it was a canary's candidate.
    pub trial: Option<u64>,
    pub reason: String,
}

impl Rejection {
    pub fn new(revision: Digest, trial: Option<u64>, reason: String) -> Self {
        Self {
            format: REJECTION_FORMAT,
            revision,
            trial,
            reason,
        }
    }
}

/// A time in which an in-process version may end the process. It has a mark meanwhile, which counts
/// the runs in a row that have ended in that time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Risk {
    Starting,
    OnProbation,
}

impl Risk {
    fn folder(self) -> &'static str {
        match self {
            Self::Starting => "starting",
            Self::OnProbation => "on-probation",
        }
    }
}

/// The three files that say which version of a plugin serves after a restart.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Stored {
    pub last_good: Option<Sourced>,
    pub previous: Option<Sourced>,
    pub rejection: Option<Rejection>,
}

/// All that the last run has left.
#[derive(Default)]
pub(crate) struct Records {
    pub plugins: BTreeMap<Name, Stored>,
    /// The plugins whose last good version an I/O error has kept from being read.
    pub unread: BTreeSet<Name>,
    pub newest_signatures: BTreeMap<Name, u64>,
    pub marks: Vec<(Name, Risk, Digest, u32)>,
}

impl Records {
    pub fn last_good(&self) -> impl Iterator<Item = (&Name, &Sourced)> {
        self.plugins
            .iter()
            .filter_map(|(name, stored)| Some((name, stored.last_good.as_ref()?)))
    }

    pub fn read(disk: &impl Disk) -> io::Result<Self> {
        let mut records = Self::default();
        let names = |folder| -> io::Result<Vec<Name>> {
            Ok(disk
                .list(folder)?
                .iter()
                .flat_map(|file| file.parse())
                .collect())
        };
        for name in names(LAST_GOOD)? {
            match read_last_good(disk, &name) {
                Ok(version) => records.plugins.entry(name).or_default().last_good = version,
                Err(error) => {
                    tracing::warn!(
                        "cannot read the data directory's {LAST_GOOD}/{name}: {error}; it will be tried again"
                    );
                    records.unread.insert(name);
                }
            }
        }
        // Without one of these two, the plugin is only not on probation, or is tried again.
        for name in names(PREVIOUS)? {
            let previous = read_or_ignore(disk, PREVIOUS, &name, decode_version);
            records.plugins.entry(name).or_default().previous = previous;
        }
        for name in names(REJECTED)? {
            let rejection = read_or_ignore(disk, REJECTED, &name, decode_rejection);
            records.plugins.entry(name).or_default().rejection = rejection;
        }
        for name in names(SIGNED)? {
            let text = disk.read(&format!("{SIGNED}/{name}"))?.unwrap_or_default();
            let time = String::from_utf8_lossy(&text).trim().parse();
            let damaged = |_| io::Error::other(format!("{SIGNED}/{name} is damaged; delete it"));
            records
                .newest_signatures
                .insert(name.clone(), time.map_err(damaged)?);
        }
        for risk in [Risk::Starting, Risk::OnProbation] {
            // A mark that cannot be read is no reason not to start.
            let files = disk.list(risk.folder()).unwrap_or_default();
            records
                .marks
                .extend(files.iter().filter_map(|file| read_mark(disk, risk, file)));
        }
        Ok(records)
    }
}

/// `None` if there is none, or it is damaged. After an error it is worth trying again.
pub(crate) fn read_last_good(disk: &impl Disk, name: &Name) -> io::Result<Option<Sourced>> {
    let path = format!("{LAST_GOOD}/{name}");
    let decoded = disk.read(&path)?.map(|bytes| decode_version(&bytes));
    Ok(or_ignore(&path, decoded.transpose()))
}

fn read_or_ignore<T>(
    disk: &impl Disk,
    folder: &str,
    name: &Name,
    decode: fn(&[u8]) -> io::Result<T>,
) -> Option<T> {
    let path = format!("{folder}/{name}");
    let decoded = disk
        .read(&path)
        .and_then(|bytes| bytes.as_deref().map(decode).transpose());
    or_ignore(&path, decoded)
}

fn or_ignore<T>(path: &str, read: io::Result<Option<T>>) -> Option<T> {
    read.unwrap_or_else(|error| {
        tracing::warn!("ignoring the data directory's {path}: {error}");
        None
    })
}

fn read_mark(disk: &impl Disk, risk: Risk, file: &str) -> Option<(Name, Risk, Digest, u32)> {
    let (name, revision) = file.split_once('@')?;
    let bytes = disk
        .read(&format!("{}/{file}", risk.folder()))
        .ok()
        .flatten();
    let text = String::from_utf8(bytes.unwrap_or_default()).unwrap_or_default();
    let count = text
        .strip_prefix(MARK_PREFIX)
        .and_then(|count| count.trim().parse().ok());
    Some((
        name.parse().ok()?,
        risk,
        revision.parse().ok()?,
        count.unwrap_or(1),
    ))
}

fn decode_version(bytes: &[u8]) -> io::Result<Sourced> {
    let mut halves = bytes.splitn(2, |byte| *byte == b'\n');
    let Provenance {
        source,
        place,
        origin,
    } = serde_json::from_slice(halves.next().unwrap_or_default())?;
    let snapshot = bundle::decode(halves.next().unwrap_or_default(), SourceLimits::NONE)
        .map_err(io::Error::other)?;
    Ok(Sourced {
        snapshot: snapshot.with_origin(&origin),
        source,
        place,
    })
}

fn encode_version(version: &Sourced) -> Vec<u8> {
    let provenance = Provenance {
        source: version.source.clone(),
        place: version.place.clone(),
        origin: version.snapshot.origin().to_owned(),
    };
    let bundle = bundle::encode(&version.snapshot);
    version.snapshot.main_file().1.release_pages();
    [to_json(&provenance), vec![b'\n'], bundle].concat()
}

fn decode_rejection(bytes: &[u8]) -> io::Result<Rejection> {
    let rejection: Rejection = serde_json::from_slice(bytes)?;
    if rejection.format != REJECTION_FORMAT {
        return Err(io::Error::other("a newer replug wrote it"));
    }
    Ok(rejection)
}

fn to_json(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).expect("it is plain data")
}

/// What one of a plugin's files is to hold. `None` removes the file.
#[derive(Clone, Debug)]
pub(crate) enum Record {
    LastGood(Option<Sourced>),
    Previous(Option<Sourced>),
    Rejection(Option<Rejection>),
    NewestSignature(u64),
    Mark(Risk, Digest, Option<u32>),
}

impl Record {
    pub fn path(&self, name: &Name) -> String {
        match self {
            Self::LastGood(_) => format!("{LAST_GOOD}/{name}"),
            Self::Previous(_) => format!("{PREVIOUS}/{name}"),
            Self::Rejection(_) => format!("{REJECTED}/{name}"),
            Self::NewestSignature(_) => format!("{SIGNED}/{name}"),
            Self::Mark(risk, revision, _) => format!("{}/{name}@{revision}", risk.folder()),
        }
    }

    pub fn write(&self, disk: &impl Disk, name: &Name) -> io::Result<()> {
        let bytes = match self {
            Self::LastGood(version) | Self::Previous(version) => {
                version.as_ref().map(encode_version)
            }
            Self::Rejection(rejection) => rejection.as_ref().map(to_json),
            Self::NewestSignature(time) => Some(format!("{time}\n").into()),
            Self::Mark(_, _, count) => count.map(|count| format!("{MARK_PREFIX}{count}\n").into()),
        };
        let durability = match self {
            // A power cut says nothing against a version.
            Self::Mark(..) => Durability::Unsynced,
            _ => Durability::Synced,
        };
        match bytes {
            Some(bytes) => disk.write(&self.path(name), &bytes, durability),
            None => disk.remove(&self.path(name)),
        }
    }
}
