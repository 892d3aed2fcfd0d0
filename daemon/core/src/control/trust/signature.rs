//! Signatures in minisign's format. The signed comment names the plugin's file and the time.

use super::error::TrustError;
use crate::model::error::{StartError, StartErrorKind};
use crate::model::time::now_ms;
use minisign::{PublicKey, SecretKey, SignatureBox};
use replug_watcher::{Snapshot, text};
use std::io::Cursor;
use std::path::Path;
use std::str::FromStr;

/// How far ahead of the clock, in seconds, a signature's time is believed. A later one would turn
/// every honest signature after it into a downgrade.
const CLOCK_SLACK: u64 = 24 * 3600;

/// A minisign public key. Parse one from the text of its `.pub` file, or from its last line.
#[derive(Clone, Debug, PartialEq)]
pub struct TrustedKey(PublicKey);

impl FromStr for TrustedKey {
    type Err = StartError;

    fn from_str(text: &str) -> Result<Self, StartError> {
        // A secret key is longer, and is not quoted in the message.
        let line = text.lines().map(str::trim).rfind(|line| !line.is_empty());
        let key = line
            .filter(|line| line.len() == 56)
            .and_then(|line| PublicKey::from_base64(line).ok());
        let message = "this is not a minisign public key: name the .pub file";
        key.map(Self)
            .ok_or_else(|| StartError::new(StartErrorKind::Key, message))
    }
}

impl TrustedKey {
    /// Reads one from its `.pub` file.
    pub fn read(path: impl AsRef<Path>) -> Result<Self, StartError> {
        let path = path.as_ref();
        let key = text::read(path)
            .map_err(|error| StartError::new(StartErrorKind::Key, error.to_string()))?;
        key.parse().map_err(|error: StartError| error.in_file(path))
    }
}

/// The key that verifies what `secret` signs.
pub fn public_key_of(secret: &SecretKey) -> minisign::Result<TrustedKey> {
    PublicKey::from_secret_key(secret).map(TrustedKey)
}

/// Whether a signature's time, in seconds since 1970, is not too far in the future.
pub fn is_plausible(time: u64) -> bool {
    is_plausible_at(time, now_ms())
}

pub(crate) fn is_plausible_at(time: u64, now_ms: u64) -> bool {
    time <= now_ms / 1000 + CLOCK_SLACK
}

/// Gives what the signature covers of `snapshot`, and when it was signed.
pub fn verify(snapshot: &Snapshot, keys: &[TrustedKey]) -> Result<(Snapshot, u64), TrustError> {
    let entry = snapshot.entry();
    let text = snapshot
        .signature()
        .ok_or_else(|| TrustError::Unsigned(entry.into()))?;
    let signature = parse(text).ok_or_else(|| TrustError::Malformed(entry.into()))?;
    let key = keys.iter().find(|key| key.0.keynum() == signature.keynum());
    let key = key.ok_or(TrustError::UnknownKey)?;
    let signs = |content: &[u8]| {
        minisign::verify(&key.0, &signature, Cursor::new(content), true, false, true).is_ok()
    };
    let covers = |candidate: &Snapshot| {
        signs(&candidate.signed_content())
            || candidate
                .signed_content_with_omitted()
                .is_some_and(|content| signs(&content))
    };
    // A signature made before the push does not cover the lock file that the push added.
    let with_and_without_lock = |part: Snapshot| [part.clone(), part.with_lock(None)];
    let covered = [snapshot.clone(), snapshot.core()]
        .into_iter()
        .flat_map(with_and_without_lock)
        .find(covers);
    let covered = covered.ok_or(TrustError::Changed)?;
    let time = field(&signature, "timestamp").and_then(|time| time.parse().ok());
    match (field(&signature, "file"), time) {
        (Some(file), Some(time)) if file == entry => Ok((covered, time)),
        (Some(signed_as), Some(_)) => Err(TrustError::Renamed {
            signed_as,
            entry: entry.into(),
        }),
        _ => Err(TrustError::NoComment),
    }
}

/// The text of a signature over `snapshot`, made at `time` in seconds since 1970.
pub fn sign(snapshot: &Snapshot, key: &SecretKey, time: u64) -> minisign::Result<String> {
    let comment = format!("timestamp:{time}\tfile:{}\thashed", snapshot.entry());
    let content = Cursor::new(snapshot.signed_content());
    minisign::sign(
        None,
        key,
        content,
        Some(&comment),
        Some("signature from replug"),
    )
    .map(SignatureBox::into_string)
}

fn parse(text: &str) -> Option<SignatureBox> {
    // The two base64 lines have fixed lengths, which minisign's parser takes on trust.
    let lengths = Vec::from_iter(
        text.lines()
            .skip(1)
            .step_by(2)
            .take(2)
            .map(|line| line.trim().len()),
    );
    (lengths == [100, 88]).then(|| SignatureBox::from_string(text).ok())?
}

fn field(signature: &SignatureBox, name: &str) -> Option<String> {
    let comment = signature.trusted_comment().ok()?;
    comment.split('\t').find_map(|field| {
        field
            .strip_prefix(name)?
            .strip_prefix(':')
            .map(String::from)
    })
}
