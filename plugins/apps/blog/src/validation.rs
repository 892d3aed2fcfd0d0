//! Checks on what clients send. A client hears of all the problems in a body at once.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use serde::Serialize;

use crate::error::{Error, Result};

/// A request body with rules beyond those of its types.
pub trait Validate {
    fn validate(&self, problems: &mut Problems);
}

/// What is wrong with a request, by field.
#[derive(Debug, Default, Serialize)]
pub struct Problems(BTreeMap<&'static str, Vec<String>>);

impl Problems {
    pub fn add(&mut self, field: &'static str, message: impl Into<String>) {
        self.0.entry(field).or_default().push(message.into());
    }

    pub fn into_result(self) -> Result<()> {
        if self.0.is_empty() {
            Ok(())
        } else {
            Err(Error::Invalid(self))
        }
    }

    /// Checks a length in characters.
    pub fn length(&mut self, field: &'static str, value: &str, allowed: RangeInclusive<usize>) {
        let length = value.chars().count();
        let (min, max) = allowed.into_inner();
        if length < min {
            self.add(field, format!("must have at least {min} characters"));
        } else if length > max {
            self.add(field, format!("must have at most {max} characters"));
        }
    }

    /// Checks text that must hold more than white space.
    pub fn text(&mut self, field: &'static str, value: &str, max: usize) {
        if value.trim().is_empty() {
            self.add(field, "must not be blank");
        } else {
            self.length(field, value, 1..=max);
        }
    }

    /// Usernames appear in URLs, so they are limited to what needs no encoding.
    pub fn username(&mut self, field: &'static str, value: &str) {
        self.length(field, value, 3..=32);
        let is_allowed = |c: char| c.is_ascii_alphanumeric() || matches!(c, '-' | '_');
        if !value.chars().all(is_allowed) {
            self.add(field, "may have only ASCII letters, digits, - and _");
        }
    }

    /// Catches slips of the keyboard. Only sending mail would prove that an address works.
    pub fn email(&mut self, field: &'static str, value: &str) {
        let has_both_parts = value.split_once('@').is_some_and(|(local, domain)| {
            !local.is_empty() && domain.contains('.') && !domain.contains('@')
        });
        if !has_both_parts || value.len() > 254 || value.contains(char::is_whitespace) {
            self.add(field, "must be an email address");
        }
    }

    pub fn password(&mut self, field: &'static str, value: &str) {
        self.length(field, value, 8..=128);
    }

    pub fn url(&mut self, field: &'static str, value: &str) {
        let is_web = value.starts_with("https://") || value.starts_with("http://");
        if !is_web || value.contains(char::is_whitespace) {
            self.add(field, "must be an http or https URL");
        }
        self.length(field, value, 0..=2000);
    }
}
