//! Password hashes. Argon2 is slow on purpose, so it runs on tokio's blocking threads.

use argon2::Argon2;
use argon2::password_hash::rand_core::OsRng;
use argon2::password_hash::{self, PasswordHash, PasswordHasher, PasswordVerifier, SaltString};
use tokio::task;

use crate::error::Result;

/// Hashes a password with a new salt. The result holds the salt and the parameters too.
pub async fn hash(password: String) -> Result<String> {
    task::spawn_blocking(move || {
        let salt = SaltString::generate(&mut OsRng);
        let hash = Argon2::default().hash_password(password.as_bytes(), &salt)?;
        Ok(hash.to_string())
    })
    .await?
}

/// Whether a password matches a stored hash.
///
/// With no hash the answer is no, but it takes as long, so that the time of a failed login does
/// not tell whether the account exists.
pub async fn verify(password: String, stored: Option<String>) -> Result<bool> {
    let Some(stored) = stored else {
        hash(password).await?;
        return Ok(false);
    };
    task::spawn_blocking(move || {
        let stored = PasswordHash::new(&stored)?;
        match Argon2::default().verify_password(password.as_bytes(), &stored) {
            Ok(()) => Ok(true),
            Err(password_hash::Error::Password) => Ok(false),
            Err(error) => Err(error.into()),
        }
    })
    .await?
}
