//! Opens a minisign secret key, and signs plugins with it.

use super::PASSWORD_VARIABLE;
use anyhow::{Context, Result, anyhow, bail};
use base64::prelude::{BASE64_STANDARD, Engine};
use minisign::{SecretKey, SecretKeyBox};
use replug_core::{Snapshot, TrustedKey, tools};
use std::io::IsTerminal;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

/// The length of a decoded secret key.
const KEY_LENGTH: usize = 158;
/// The bytes of a key that name its password's key derivation. They are zero if it has no password.
const KEY_DERIVATION: Range<usize> = 2..4;

/// A secret key, ready to sign.
pub struct Signer(SecretKey);

impl Signer {
    pub fn open(path: &Path) -> Result<Self> {
        let text = replug_watcher::text::read(path).map_err(|error| anyhow!(error))?;
        let encoded = text
            .lines()
            .nth(1)
            .and_then(|line| BASE64_STANDARD.decode(line.trim()).ok());
        let Some(bytes) = encoded.filter(|bytes| bytes.len() == KEY_LENGTH) else {
            bail!(
                "{} is not a minisign secret key: `replug keygen` makes one",
                path.display()
            );
        };
        // minisign leaves the checksum of a key without a password empty, so that is not checked.
        if bytes[KEY_DERIVATION] == [0, 0] {
            return Ok(Self(SecretKey::from_bytes(&bytes)?));
        }
        let password = std::env::var(PASSWORD_VARIABLE).ok();
        if password.is_none() && !std::io::stdin().is_terminal() {
            bail!("{} has a password: set {PASSWORD_VARIABLE}", path.display());
        }
        let key = SecretKeyBox::from_string(&text)?.into_secret_key(password);
        Ok(Self(key.with_context(|| {
            format!("cannot open {}", path.display())
        })?))
    }

    /// The part of an untrusted snapshot that this key, or a public key in `others`, has signed.
    pub fn verified_part(&self, snapshot: &Snapshot, others: &[PathBuf]) -> Result<Snapshot> {
        let mut keys = others
            .iter()
            .map(TrustedKey::read)
            .collect::<Result<Vec<_>, _>>()?;
        keys.push(tools::public_key_of(&self.0)?);
        let (covered, _signed_at) = tools::verify(snapshot, &keys)?;
        Ok(covered)
    }

    /// Signs later than the snapshot's own signature and `replaces`, even within one second or
    /// on a slow clock, so that nodes see no downgrade.
    pub fn sign(
        &self,
        snapshot: Snapshot,
        replaces: impl IntoIterator<Item = u64>,
    ) -> Result<Snapshot> {
        let earlier = snapshot.signed_at().into_iter().chain(replaces);
        // Those times are untrusted, so one far in the future is ignored. The margin of an hour
        // keeps the new signature acceptable to nodes whose clocks are behind.
        let earlier = earlier.filter(|time| tools::is_plausible(time.saturating_add(3600)));
        let now = UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        let time = earlier
            .map(|time| time.saturating_add(1))
            .fold(now, u64::max);
        let signature = tools::sign(&snapshot, &self.0, time)?;
        Ok(snapshot.with_signature(Some(&signature)))
    }
}
