//! What a plugin adds to the web console: pages, menu entries and shortcuts.

use super::error::LoadError;
use replug_watcher::Name;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::collections::BTreeSet;
use std::sync::Arc;

/// A page of a plugin's own.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Page {
    /// Tells it from the plugin's other pages.
    pub id: Name,
    /// Its name for people.
    pub title: String,
    /// Whether the console opens on it.
    #[serde(default)]
    pub start: bool,
    /// It has a route of its own, and is no part of the plugin's description.
    #[serde(default, skip_serializing)]
    html: Arc<str>,
}

impl Page {
    /// Its content.
    pub fn html(&self) -> &str {
        &self.html
    }
}

/// An entry in the console's menu bar: a command, or without one, a menu.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct MenuEntry {
    /// What other entries, of any plugin, give as their `parent`.
    pub id: Name,
    /// Its text.
    pub caption: String,
    /// The menu that it is in.
    pub parent: Option<Name>,
    /// Lower ones come first.
    #[serde(default)]
    pub order: i32,
    /// The command that it runs.
    pub command: Option<String>,
    /// That command's arguments.
    #[serde(default)]
    pub arguments: Value,
}

/// A key that runs a command in the console.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Shortcut {
    /// What the user's own choice of key is kept under.
    pub id: Name,
    /// What it does.
    pub caption: String,
    /// Its default, such as `Alt+N`.
    pub key: String,
    /// The page on which it wins a shared key.
    pub page: Option<Name>,
    /// The command that it runs.
    pub command: String,
    /// That command's arguments.
    #[serde(default)]
    pub arguments: Value,
}

/// Finds what would otherwise fail only when a person clicks it.
pub(crate) fn check(
    pages: &[Page],
    menus: &[MenuEntry],
    shortcuts: &[Shortcut],
    commands: &[&str],
) -> Result<(), LoadError> {
    let wrong = |what: String| Err(LoadError::in_metadata(what));
    let mut ids = pages
        .iter()
        .map(|page| ("pages", &page.id))
        .chain(menus.iter().map(|entry| ("menus", &entry.id)))
        .chain(shortcuts.iter().map(|key| ("shortcuts", &key.id)));
    let mut seen = BTreeSet::new();
    if let Some((list, id)) = ids.find(|id| !seen.insert(*id)) {
        return wrong(format!("two {list} have the id {id}"));
    }
    if let Some(page) = pages.iter().find(|page| page.html.is_empty()) {
        return wrong(format!(
            "the page {} needs `html`, or in a crate, the `file` of one that exists",
            page.id
        ));
    }
    let mut used = menus
        .iter()
        .filter_map(|entry| entry.command.as_ref())
        .chain(shortcuts.iter().map(|key| &key.command));
    if let Some(missing) = used.find(|name| !commands.contains(&name.as_str())) {
        return wrong(format!(
            "a menu entry or shortcut runs {missing:?}, which is no command of this plugin"
        ));
    }
    match shortcuts.iter().find(|shortcut| !is_key(&shortcut.key)) {
        Some(Shortcut { key, .. }) => wrong(format!(
            "{key:?} is no shortcut: write one such as Alt+N or Ctrl+Shift+F2"
        )),
        None => Ok(()),
    }
}

/// Tab, Enter, Space and Escape alone are how the console itself is used by keyboard.
fn is_key(written: &str) -> bool {
    let written = written.to_lowercase().replace(' ', "");
    let mut parts = written.rsplit('+');
    let key = parts.next().unwrap_or_default();
    let is_taken = ["tab", "shift+tab", "enter", "space", "escape"].contains(&&*written);
    !key.is_empty()
        && !is_taken
        && parts.all(|modifier| ["ctrl", "alt", "shift", "meta"].contains(&modifier))
}
