//! `replug keygen`: makes a minisign key pair.

use super::PASSWORD_VARIABLE;
use crate::cli::output::{self, note};
use anyhow::{Context, Result, bail};
use minisign::KeyPair;
use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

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
        for path in [&self.path, &public] {
            if path.symlink_metadata().is_ok() {
                bail!(
                    "{} exists, and a key is never replaced: choose another name",
                    path.display()
                );
            }
        }
        let password = std::env::var(PASSWORD_VARIABLE).ok();
        let pair = if self.password || password.is_some() {
            // minisign asks for the password if it is given none.
            KeyPair::generate_encrypted_keypair(password)?
        } else {
            KeyPair::generate_unencrypted_keypair()?
        };
        let secret_text = pair.sk.to_box(Some("replug secret key"))?.into_string();
        let public_text = pair.pk.to_box()?.into_string();
        create_file(&self.path, 0o600, &secret_text)?;
        create_file(&public, 0o644, &public_text)?;
        note!(
            "keep {} secret; give nodes --trusted-key {}",
            self.path.display(),
            public.display()
        );
        output::line(public.to_string_lossy())
    }
}

fn create_file(path: &Path, mode: u32, text: &str) -> Result<()> {
    let context = || format!("cannot write {}", path.display());
    let mut file = File::options()
        .write(true)
        .create_new(true)
        .mode(mode)
        .open(path)
        .with_context(context)?;
    file.write_all(text.as_bytes()).with_context(context)
}
