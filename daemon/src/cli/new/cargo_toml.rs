//! Edits a `Cargo.toml` and keeps its comments, its layout and its line endings.

use crate::cli::output::{self, note};
use anyhow::{Context, Result, anyhow};
use replug_watcher::{package, text};
use std::collections::{HashMap, VecDeque};
use std::path::{Path, PathBuf};
use toml_edit::{Array, DocumentMut, Item, RawString, Table, TableLike, Value};

pub(super) struct CargoToml {
    /// The file that it came from.
    pub path: PathBuf,
    /// What it said before any edit.
    pub values: toml::Table,
    document: DocumentMut,
    original: Vec<u8>,
    /// The document as it was written out before any edit, to tell whether there was one.
    unedited: String,
}

impl CargoToml {
    pub fn read(path: &Path) -> Result<Self> {
        let bytes =
            std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
        Self::parse(path, bytes)
    }

    /// `path` only names it in messages.
    pub fn parse(path: &Path, original: Vec<u8>) -> Result<Self> {
        let values = package::parse("Cargo.toml", &original).map_err(|error| {
            anyhow!(
                "mend {}:{} first: {}",
                path.display(),
                error.line,
                error.message
            )
        })?;
        let text = text::decode(&original)
            .map_err(anyhow::Error::msg)?
            .replace("\r\n", "\n");
        let document: DocumentMut = text
            .parse()
            .with_context(|| format!("mend {} first", path.display()))?;
        Ok(Self {
            path: path.into(),
            values,
            unedited: document.to_string(),
            document,
            original,
        })
    }

    /// The value that was at these keys before any edit.
    pub fn get(&self, keys: &[&str]) -> Option<&toml::Value> {
        let (first, rest) = keys.split_first()?;
        rest.iter()
            .try_fold(self.values.get(*first)?, |value, key| value.get(key))
    }

    /// The texts that were in the list at these keys before any edit.
    pub fn texts(&self, keys: &[&str]) -> Vec<&str> {
        let items = self
            .get(keys)
            .and_then(toml::Value::as_array)
            .into_iter()
            .flatten();
        items.filter_map(toml::Value::as_str).collect()
    }

    pub fn root(&mut self) -> &mut Table {
        self.document.as_table_mut()
    }

    /// The table at these keys, in whichever style it is written. A missing one is added.
    pub fn table(&mut self, keys: &[&str]) -> Result<&mut dyn TableLike> {
        // A new table goes last, below any closing comments, which are about the table before it.
        let is_new = keys
            .first()
            .is_some_and(|key| !self.document.contains_key(key));
        let mut comments = String::new();
        if is_new && keys[0] != "package" {
            comments = text_of(Some(self.document.trailing())).to_owned();
            self.document.set_trailing("");
        }
        let mut table: &mut dyn TableLike = self.document.as_table_mut();
        for key in keys {
            if !table.contains_key(key) {
                // An implicit table has a header only once it has values of its own.
                let mut added = Table::new();
                added.set_implicit(true);
                if is_new {
                    added.set_position(Some(if *key == "package" { 0 } else { isize::MAX }));
                    added.decor_mut().set_prefix(format!("{comments}\n"));
                }
                table.insert(key, added.into());
            }
            table = table
                .get_mut(key)
                .and_then(Item::as_table_like_mut)
                .with_context(|| {
                    format!(
                        "mend {} first: `{key}` must be a table",
                        self.path.display()
                    )
                })?;
        }
        Ok(table)
    }

    /// Adds `text` to a list in the table at `keys`, laid out like the entries before it.
    pub fn push(&mut self, keys: &[&str], list: &str, text: &str) -> Result<()> {
        let not_a_list = format!(
            "mend {} first: `{list}` must be a list",
            self.path.display()
        );
        let table = self.table(keys)?;
        if !table.contains_key(list) {
            table.insert(list, toml_edit::value(Array::new()));
        }
        let array = table.get_mut(list).and_then(Item::as_array_mut);
        push_in_style(array.context(not_a_list)?, text);
        Ok(())
    }

    /// Turns a top-level table into comments at the end, so that nothing a person wrote is lost.
    pub fn comment_out(&mut self, key: &str, why: &str) {
        let Some((key, item)) = self.document.remove_entry(key) else {
            return;
        };
        let mut removed = DocumentMut::new();
        removed.insert_formatted(&key, item);
        let mut end = format!("{}\n# {why}\n", text_of(Some(self.document.trailing())));
        for line in removed
            .to_string()
            .lines()
            .filter(|line| !line.trim().is_empty())
        {
            end += &format!("# {line}\n");
        }
        self.document.set_trailing(end);
    }

    pub fn is_edited(&self) -> bool {
        self.document.to_string() != self.unedited
    }

    /// The edited text. toml_edit writes only LF, so each line gets back the ending that it had,
    /// and a new line gets that of the line before it.
    pub fn render(&self) -> String {
        let original = text::decode(&self.original).unwrap_or_default();
        let mut endings: HashMap<&str, VecDeque<&str>> = HashMap::new();
        for line in original
            .split_inclusive('\n')
            .filter(|line| line.ends_with('\n'))
        {
            let content = line.trim_end_matches(['\r', '\n']);
            endings
                .entry(content)
                .or_default()
                .push_back(&line[content.len()..]);
        }
        let has_byte_order_mark = self.original.starts_with("\u{FEFF}".as_bytes());
        let mut rendered = String::from(if has_byte_order_mark { "\u{FEFF}" } else { "" });
        let mut ending = if original.contains("\r\n") {
            "\r\n"
        } else {
            "\n"
        };
        for line in self.document.to_string().lines() {
            ending = endings
                .get_mut(line)
                .and_then(VecDeque::pop_front)
                .unwrap_or(ending);
            rendered.extend([line, ending]);
        }
        rendered
    }

    /// Saves any edits and runs `next`. If that fails, the file is put back as it was.
    pub fn save_then(&self, next: impl FnOnce() -> Result<()>) -> Result<()> {
        if !self.is_edited() {
            return next();
        }
        output::replace_file(&self.path, self.render())?;
        let outcome = next();
        if outcome.is_err()
            && let Err(error) = output::replace_file(&self.path, &self.original)
        {
            note!("warning: an edit could not be undone: {error:#}");
        }
        outcome
    }
}

fn push_in_style(list: &mut Array, text: &str) {
    // What stands between the last entry and `]`, such as a comment about that entry.
    let mut tail = text_of(Some(list.trailing())).to_owned();
    let (mut separator, mut indent) = ("", "    ".to_owned());
    let has_comma = list.trailing_comma();
    if let Some(last) = list.iter_mut().last() {
        separator = " ";
        if let Some((_, own)) = text_of(last.decor().prefix()).rsplit_once('\n') {
            indent = own.to_owned();
        }
        if !has_comma {
            tail.insert_str(0, text_of(last.decor().suffix()));
            last.decor_mut().set_suffix("");
        }
    }
    let (prefix, trailing) = match tail.rsplit_once('\n') {
        Some((comments, end)) => (format!("{comments}\n{indent}"), format!("\n{end}")),
        None => (separator.to_owned(), tail),
    };
    list.push_formatted(Value::from(text).decorated(prefix, ""));
    list.set_trailing(trailing);
}

fn text_of(text: Option<&RawString>) -> &str {
    text.and_then(RawString::as_str).unwrap_or_default()
}

/// A value that was read from one manifest, to be written inline into another.
pub(super) fn inline(value: &toml::Value) -> Result<Item> {
    Ok(Item::Value(value.to_string().parse()?))
}

#[cfg(test)]
mod tests {
    use super::CargoToml;

    #[test]
    fn a_list_grows_in_its_own_style() {
        for (before, after) in [
            ("[w]\n", "[w]\nm = [\"n\"]\n"),
            ("w.m = [ 'a' ] # c\n", "w.m = [ 'a', \"n\" ] # c\n"),
            ("w = { m = [] }\n", "w = { m = [\"n\"] }\n"),
            (
                "w.m = [\n\t'a', # c\n]\n",
                "w.m = [\n\t'a', # c\n\t\"n\",\n]\n",
            ),
            (
                "w.m = [\n  'a' # c\n]\n",
                "w.m = [\n  'a', # c\n  \"n\"\n]\n",
            ),
            (
                "\u{FEFF}# c\n[w]\r\n",
                "\u{FEFF}# c\n[w]\r\nm = [\"n\"]\r\n",
            ),
        ] {
            let mut manifest = CargoToml::parse("Cargo.toml".as_ref(), before.into()).unwrap();
            manifest.push(&["w"], "m", "n").unwrap();
            assert_eq!(manifest.render(), after);
        }
    }
}
