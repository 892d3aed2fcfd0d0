//! The sources that a simulated plugin can have, and how each behaves.

use crate::control::trust::signature::{self, TrustedKey};
use crate::dispatch::lifecycle::built::BuiltPlugin;
use replug_watcher::{Digest, Name, Snapshot, SourceLimits, bundle};
use serde_json::json;
use std::sync::LazyLock;

/// When all of them were signed, and the simulated clock starts. In seconds since 1970.
pub const SIGNED_AT: u64 = 1_800_000_000;
pub const PLUGINS: [Id; 3] = [Id::A, Id::B, Id::C];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Id {
    A,
    B,
    C,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Code {
    Good1,
    Good2,
    Good3,
    DoesNotCompile,
    FailsToStart,
    /// In-process, it ends the process.
    CrashesAtStart,
    /// Likewise, once it serves.
    CrashesLater,
    /// No other can read the state that it leaves.
    ChangesState,
    RequiresNextPlugin,
    ProvidesService,
    RequiresService,
    Unsigned,
    /// Each of these two rewrites its source to be the other when it starts.
    Loops1,
    Loops2,
}

use Code::*;

pub const CODES: [Code; 14] = [
    Good1,
    Good2,
    Good3,
    DoesNotCompile,
    FailsToStart,
    CrashesAtStart,
    CrashesLater,
    ChangesState,
    RequiresNextPlugin,
    ProvidesService,
    RequiresService,
    Unsigned,
    Loops1,
    Loops2,
];

static NAMES: LazyLock<[Name; 4]> =
    LazyLock::new(|| ["a", "b", "c", "service"].map(|name| name.parse().unwrap()));

/// Signing is slow, so they are made once.
static SIGNED: LazyLock<(TrustedKey, [[Snapshot; 14]; 3])> = LazyLock::new(|| {
    let keys = minisign::KeyPair::generate_unencrypted_keypair().unwrap();
    let make = |id: Id, code: Code| {
        let entry = format!("{}.rs", id.name());
        let header = json!({ "kind": "file", "entry": entry, "digest": Digest::of([code as u8]), "files": [[entry, 1]] });
        let bytes = [
            format!("replug-bundle 1\n{header}\n").as_bytes(),
            &[code as u8],
        ]
        .concat();
        let snapshot = bundle::decode(&bytes, SourceLimits::NONE).unwrap();
        let signature = signature::sign(&snapshot, &keys.sk, SIGNED_AT).unwrap();
        snapshot.with_signature(Some(&*signature).filter(|_| code != Unsigned))
    };
    (
        keys.pk.to_base64().parse().unwrap(),
        PLUGINS.map(|id| CODES.map(|code| make(id, code))),
    )
});

pub fn trusted_key() -> TrustedKey {
    SIGNED.0.clone()
}

impl Id {
    pub fn of(name: &str) -> Self {
        PLUGINS[usize::from(name.as_bytes()[0] - b'a')]
    }

    pub fn name(self) -> &'static Name {
        &NAMES[self as usize]
    }
}

impl Code {
    pub fn of(snapshot: &Snapshot) -> Self {
        CODES[usize::from(snapshot.files().next().unwrap().1.bytes()[0])]
    }

    pub fn snapshot(self, id: Id) -> Snapshot {
        SIGNED.1[id as usize][self as usize].clone()
    }

    pub fn requires(self, id: Id) -> Option<&'static Name> {
        match self {
            RequiresNextPlugin => Some(PLUGINS[(id as usize + 1) % 3].name()),
            RequiresService => Some(&NAMES[3]),
            _ => None,
        }
    }

    pub fn answers_to(self, id: Id, service: &Name) -> bool {
        id.name() == service || (self == ProvidesService && *service == NAMES[3])
    }

    pub fn built(self, id: Id) -> BuiltPlugin {
        let mut built = BuiltPlugin::executable(&self.snapshot(id));
        built.metadata.requires.extend(self.requires(id).cloned());
        built
            .metadata
            .provides
            .extend((self == ProvidesService).then(|| NAMES[3].clone()));
        built
    }

    /// What it writes into its own source when it starts.
    pub fn rewrites_to(self) -> Option<Self> {
        match self {
            Loops1 => Some(Loops2),
            Loops2 => Some(Loops1),
            _ => None,
        }
    }
}
