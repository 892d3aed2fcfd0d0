//! Why a version may not load.

use replug_watcher::Digest;

/// Each message goes on from the plugin's name, and gives the remedy.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message says it")]
pub enum TrustError {
    #[error(
        "its digest is {digest}, but the manifest pins {pin}: restore the source, or run \
         `replug hash --update` on the manifest"
    )]
    WrongPin { digest: Digest, pin: Digest },
    #[error("its pin covers its project, but its signature does not: sign it again")]
    SignedInPart,
    #[error("it is not signed: run `replug sign {0} --key KEY`, or push it with --key")]
    Unsigned(String),
    #[error("{0}.minisig is not a minisign signature: sign it again")]
    Malformed(String),
    #[error("it is signed with a key that is not trusted: sign it with one that is")]
    UnknownKey,
    #[error(
        "it has changed since it was signed, or the project around it has: restore it, or sign it \
         again"
    )]
    Changed,
    #[error("it was signed as {signed_as:?}, not as {entry:?}: sign it under this name")]
    Renamed { signed_as: String, entry: String },
    #[error(
        "its signed comment lacks `timestamp:` or `file:`: sign it without a comment of your own"
    )]
    NoComment,
    #[error("its signature's timestamp {0} is in the future: mend the clock, and sign it again")]
    InTheFuture(u64),
    #[error(
        "its signature (timestamp {time}) is older than the last one accepted ({newest}), so this \
         is a downgrade: if it is meant, sign it again"
    )]
    Downgrade { time: u64, newest: u64 },
    /// The reason that the host's validation hook gave.
    #[error("{0}")]
    Vetoed(String),
}
