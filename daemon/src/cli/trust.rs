//! `hash`, `keygen` and `sign`.

use super::{local_builder, output};
use crate::config::options::LimitOptions;
use anyhow::{Context, Result, anyhow, bail};
use base64::prelude::{BASE64_STANDARD, Engine};
use minisign::{KeyPair, SecretKey, SecretKeyBox};
use replug_core::tools;
use replug_core::{Directory, Limits, Manifest, Name, Snapshot, TrustedKey};
use replug_watcher::paths;
use serde_json::json;
use std::fs;
use std::io::{IsTerminal, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

const PASSWORD: &str = "REPLUG_KEY_PASSWORD";

fn snapshots(paths: &[PathBuf], limits: &Limits) -> Result<Vec<(Name, Snapshot)>> {
    let found = paths
        .iter()
        .map(|path| local_builder::read(path, limits))
        .collect::<Result<Vec<_>>>()?;
    let readable = |(name, found): (Name, Result<_, String>)| {
        Ok((name, found.map_err(|reason| anyhow!(reason))?))
    };
    found.into_iter().flatten().map(readable).collect()
}

#[derive(clap::Args)]
pub struct Hash {
    /// A plugin's file or crate, or a directory of plugins. With --update, the directories in which
    /// to find the manifest's plugins [default: the manifest's own, then `plugins` beside it]
    #[arg(value_name = "PATH", required_unless_present = "update")]
    paths: Vec<PathBuf>,
    /// Write each plugin's digest into this manifest
    #[arg(long, value_name = "FILE")]
    update: Option<PathBuf>,
    /// Print what is hashed and signed, for use with minisign
    #[arg(long, conflicts_with_all = ["update", "json"])]
    content: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    limits: LimitOptions,
}

impl Hash {
    pub fn run(self) -> Result<()> {
        let limits = self.limits.resolve();
        let found = match &self.update {
            Some(manifest) => update(manifest, &self.paths, &limits)?,
            None => snapshots(&self.paths, &limits)?,
        };
        let is_one =
            self.update.is_none() && found.len() == 1 && Directory::is_one_plugin(&self.paths[0]);
        if self.json {
            let plugins = found
                .iter()
                .map(|(name, snapshot)| json!({ "name": name, "sha256": snapshot.digest() }));
            output::json(&json!({ "plugins": Vec::from_iter(plugins) }))
        } else if self.content && is_one {
            Ok(std::io::stdout()
                .write_all(&found[0].1.signed_content())
                .map_err(output::Unwritten)?)
        } else if self.content {
            bail!("--content takes one plugin's file or crate")
        } else if is_one {
            output::line(found[0].1.digest().to_string())
        } else {
            found.iter().try_for_each(|(name, snapshot)| {
                output::line(format!("{}  {name}", snapshot.digest()))
            })
        }
    }
}

/// Fills every pin, or none. All other fields stay as they are.
fn update(path: &Path, directories: &[PathBuf], limits: &Limits) -> Result<Vec<(Name, Snapshot)>> {
    let manifest = Manifest::read(path)?;
    let beside = path.parent().unwrap_or(Path::new(""));
    let defaults = [beside.to_owned(), beside.join("plugins")];
    let directories = if directories.is_empty() {
        &defaults[..]
    } else {
        directories
    };
    let mut json: serde_json::Value =
        serde_json::from_str(&replug_watcher::text::read(path).map_err(|error| anyhow!(error))?)?;
    let mut pinned = Vec::new();
    for (index, listed) in tools::manifest_entries(&manifest).iter().enumerate() {
        let find = |directory: &PathBuf| {
            let folder = Path::new(".")
                .join(directory)
                .join(paths::folder_of(&listed.place));
            Directory::read_folder(&folder, tools::source_limits(limits))
                .ok()?
                .plugins
                .remove(paths::file_name(&listed.place))
        };
        let missing = || {
            Err(format!(
                "it is in none of {directories:?}; name its directory after the manifest"
            ))
        };
        let found = directories.iter().find_map(find).unwrap_or_else(missing);
        let snapshot = found
            .map_err(|reason| anyhow!("{}: {reason}; the manifest is unchanged", listed.name))?;
        json["plugins"][index]["sha256"] = snapshot.digest().to_string().into();
        pinned.push((listed.name.clone(), snapshot));
    }
    output::replace(path, format!("{json:#}\n"))?;
    Ok(pinned)
}

#[derive(clap::Args)]
pub struct Keygen {
    /// Where to write the secret key; the public one goes to KEY.pub
    #[arg(value_name = "KEY")]
    path: PathBuf,
    /// Ask for a password to encrypt the secret key with. REPLUG_KEY_PASSWORD does it without asking
    #[arg(long)]
    password: bool,
}

impl Keygen {
    pub fn run(self) -> Result<()> {
        let public = self.path.with_added_extension("pub");
        if let Some(taken) = [&self.path, &public]
            .into_iter()
            .find(|path| path.symlink_metadata().is_ok())
        {
            bail!(
                "{} exists, and a key is never replaced: choose another name",
                taken.display()
            );
        }
        let pair = match std::env::var(PASSWORD).ok() {
            None if !self.password => KeyPair::generate_unencrypted_keypair(),
            password => KeyPair::generate_encrypted_keypair(password),
        }?;
        let secret = pair.sk.to_box(Some("replug secret key"))?.into_string();
        for (path, mode, text) in [
            (&self.path, 0o600, secret),
            (&public, 0o644, pair.pk.to_box()?.into_string()),
        ] {
            let file = fs::File::options()
                .write(true)
                .create_new(true)
                .mode(mode)
                .open(path);
            file.and_then(|mut file| file.write_all(text.as_bytes()))
                .with_context(|| format!("cannot write {}", path.display()))?;
        }
        eprintln!(
            "keep {} secret; give nodes --trusted-key {}",
            self.path.display(),
            public.display()
        );
        output::line(public.to_string_lossy())
    }
}

/// A secret key, ready to sign.
pub struct Signer(SecretKey);

impl Signer {
    pub fn open(path: &Path) -> Result<Self> {
        let text = replug_watcher::text::read(path).map_err(|error| anyhow!(error))?;
        let encoded = text
            .lines()
            .nth(1)
            .and_then(|line| BASE64_STANDARD.decode(line.trim()).ok());
        // Its algorithm, the derivation of its password or two zeros, and 154 bytes more.
        let Some(bytes) = encoded.filter(|bytes| bytes.len() == 158) else {
            bail!(
                "{} is not a minisign secret key: `replug keygen` makes one",
                path.display()
            );
        };
        // minisign leaves the checksum of a key without a password empty, so that is not checked.
        if bytes[2..4] == [0, 0] {
            return Ok(Self(SecretKey::from_bytes(&bytes)?));
        }
        let password = std::env::var(PASSWORD).ok();
        if password.is_none() && !std::io::stdin().is_terminal() {
            bail!("{} has a password: set {PASSWORD}", path.display());
        }
        let key = SecretKeyBox::from_string(&text)?.into_secret_key(password);
        Ok(Self(key.with_context(|| {
            format!("cannot open {}", path.display())
        })?))
    }

    /// What this key, or one of `others`, has signed of a snapshot that anyone may have written.
    pub fn vouched_for(&self, snapshot: &Snapshot, others: &[PathBuf]) -> Result<Snapshot> {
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
        // Anyone may have written those times. The hour spares nodes whose clocks are behind.
        let earlier = earlier.filter(|time| tools::is_plausible(time.saturating_add(3600)));
        let now = UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        let time = earlier
            .map(|time| time.saturating_add(1))
            .fold(now, u64::max);
        let signature = tools::sign(&snapshot, &self.0, time)?;
        Ok(snapshot.with_signature(Some(&signature)))
    }
}

#[derive(clap::Args)]
pub struct Sign {
    /// A plugin's file or crate, or a directory of plugins. Each gets a PATH.minisig
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
    /// The secret key
    #[arg(long, value_name = "KEY")]
    key: PathBuf,
    #[command(flatten)]
    limits: LimitOptions,
}

impl Sign {
    pub fn run(self) -> Result<()> {
        let signer = Signer::open(&self.key)?;
        for (_, snapshot) in snapshots(&self.paths, &self.limits.resolve())? {
            let path = format!("{}{}.minisig", snapshot.origin(), snapshot.entry());
            warn_of_outside_files(&snapshot);
            output::replace(
                Path::new(&path),
                signer.sign(snapshot, None)?.signature().unwrap_or_default(),
            )?;
            output::line(path)?;
        }
        Ok(())
    }
}

/// A copy of the directory alone would no longer match its signature.
fn warn_of_outside_files(snapshot: &Snapshot) {
    let added = snapshot.changes_since(&snapshot.core());
    let outside = added.iter().filter(|path| !paths::is_inside(path));
    let shown = Vec::from_iter(
        outside
            .take(5)
            .map(|path| paths::show(snapshot.origin(), path)),
    );
    if !shown.is_empty() {
        eprintln!(
            "warning: the signature of {} also covers {}: deploy the whole project, or use `replug push`",
            snapshot.entry(),
            replug_watcher::text::one_line(&shown.join(", "))
        );
    }
}
