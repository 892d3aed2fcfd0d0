//! Signatures in minisign's format. The signed comment names the plugin's file and the time.

use crate::{Snapshot, StartError};
use minisign::{PublicKey, SecretKey, SignatureBox};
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
        let key =
            line.filter(|line| line.len() == 56).and_then(|line| PublicKey::from_base64(line).ok());
        key.map(Self)
            .ok_or(StartError("this is not a minisign public key: name the .pub file".into()))
    }
}

impl TrustedKey {
    pub(crate) fn of(secret: &SecretKey) -> minisign::Result<Self> {
        PublicKey::from_secret_key(secret).map(Self)
    }

    pub(crate) fn read(path: &Path) -> Result<Self, StartError> {
        let key = crate::text::read(path).map_err(StartError)?.parse();
        key.map_err(|error| StartError(format!("{}: {error}", path.display())))
    }
}

pub(crate) fn is_plausible(time: u64) -> bool {
    time <= crate::info::now_ms() / 1000 + CLOCK_SLACK
}

/// Gives what the signature covers of `snapshot`, and when it was signed.
pub(crate) fn verify(snapshot: &Snapshot, keys: &[TrustedKey]) -> Result<(Snapshot, u64), String> {
    let entry = snapshot.entry();
    let text = snapshot
        .signature()
        .ok_or(format!("it is not signed: run `replug sign {entry} --key KEY`"))?;
    let signature =
        parse(text).ok_or(format!("{entry}.minisig is not a minisign signature: sign it again"))?;
    let key = keys.iter().find(|key| key.0.keynum() == signature.keynum());
    let key = key.ok_or("it is signed with a key that is not trusted: sign it with one that is")?;
    let signs = |content: &[u8]| {
        minisign::verify(&key.0, &signature, Cursor::new(content), true, false, true).is_ok()
    };
    let covers = |candidate: &Snapshot| {
        signs(&candidate.signed_content())
            || candidate.signed_content_with_omitted().is_some_and(|content| signs(&content))
    };
    // A signature made before the push does not cover the lock file that the push added.
    let with_and_without_lock = |part: Snapshot| [part.clone(), part.with_lock(None)];
    let covered = [snapshot.clone(), snapshot.core()]
        .into_iter()
        .flat_map(with_and_without_lock)
        .find(covers);
    let covered =
        covered.ok_or("it has changed since it was signed, or the project around it has: restore it, or sign it again")?;
    match (field(&signature, "file"), field(&signature, "timestamp").and_then(|time| time.parse().ok())) {
        (Some(file), Some(time)) if file == entry => Ok((covered, time)),
        (Some(file), Some(_)) => Err(format!("it was signed as {file:?}, not as {entry:?}: sign it under this name")),
        _ => Err("its signed comment lacks `timestamp:` or `file:`: sign it without a comment of your own".into()),
    }
}

pub(crate) fn sign(snapshot: &Snapshot, key: &SecretKey, time: u64) -> minisign::Result<String> {
    let comment = format!("timestamp:{time}\tfile:{}\thashed", snapshot.entry());
    let content = Cursor::new(snapshot.signed_content());
    minisign::sign(None, key, content, Some(&comment), Some("signature from replug"))
        .map(SignatureBox::into_string)
}

fn parse(text: &str) -> Option<SignatureBox> {
    // The two base64 lines have fixed lengths, which minisign's parser takes on trust.
    let lengths =
        Vec::from_iter(text.lines().skip(1).step_by(2).take(2).map(|line| line.trim().len()));
    (lengths == [100, 88]).then(|| SignatureBox::from_string(text).ok())?
}

fn field(signature: &SignatureBox, name: &str) -> Option<String> {
    let comment = signature.trusted_comment().ok()?;
    comment
        .split('\t')
        .find_map(|field| field.strip_prefix(name)?.strip_prefix(':').map(String::from))
}
