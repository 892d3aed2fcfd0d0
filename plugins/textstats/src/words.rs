//! What a word is, and which are the most common.

use replug_sdk::prelude::*;
use std::cmp::Reverse;
use std::collections::BTreeMap;

pub fn split(text: &str) -> impl Iterator<Item = &str> {
    let is_separator = |c: char| !c.is_alphanumeric() && c != '\'';
    text.split(is_separator).filter(|word| !word.is_empty())
}

/// The most common words with their counts: ten, unless `limit` says otherwise.
#[command]
fn top(text: &str, limit: Option<usize>) -> Result<Vec<(String, usize)>> {
    let mut counts = BTreeMap::new();
    for word in split(text) {
        *counts.entry(word.to_lowercase()).or_insert(0) += 1;
    }
    if counts.is_empty() {
        return Err("the text has no words".into());
    }
    let mut ranked = Vec::from_iter(counts);
    ranked.sort_by_key(|(_, count)| Reverse(*count));
    ranked.truncate(limit.unwrap_or(10));
    Ok(ranked)
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_most_common_word_comes_first() {
        let top = super::top("To be, or not to be to", Some(1)).unwrap();
        assert_eq!(top, [("to".to_owned(), 3)]);
    }
}
