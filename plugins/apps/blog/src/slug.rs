//! The names that articles have in URLs.

use uuid::Uuid;

const MAX_LENGTH: usize = 60;

/// Turns `What's new in 2.0?` into `whats-new-in-2-0`.
///
/// Only ASCII letters and digits are kept, so a slug never needs encoding. A title with none of
/// those gives `article`.
pub fn from_title(title: &str) -> String {
    let mut slug = title
        .replace(['\'', '’'], "")
        .split(|c: char| !c.is_ascii_alphanumeric())
        .filter(|word| !word.is_empty())
        .collect::<Vec<_>>()
        .join("-")
        .to_ascii_lowercase();
    slug.truncate(MAX_LENGTH);
    match slug.trim_end_matches('-') {
        "" => "article".to_owned(),
        slug => slug.to_owned(),
    }
}

/// A variant of a slug that another article already has.
pub fn with_random_suffix(slug: &str) -> String {
    let (suffix, ..) = Uuid::new_v4().as_fields();
    format!("{slug}-{suffix:08x}")
}
