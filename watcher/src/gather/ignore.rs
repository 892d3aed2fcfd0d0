//! Names that are never sources: what editors and other tools leave behind, and replug's own files.

/// A folder that holds a file of this name is one of replug's own, such as a data directory.
/// A mark on the disk lets the daemon and every command agree on a digest.
pub const OWN_FOLDER_MARK: &str = ".replug-own-folder";

/// Whether a name is ignored silently: dot files, editors' temporary files, and replug's daily
/// logs.
pub(crate) fn is_ignored(name: &str) -> bool {
    const ENDINGS: [&str; 9] = [
        "~",
        ".swp",
        ".swo",
        ".swx",
        ".tmp",
        ".bak",
        ".orig",
        "___jb_tmp___",
        "___jb_old___",
    ];
    name.starts_with('.')
        || (name.starts_with('#') && name.ends_with('#'))
        // Vim creates this file to test whether it can write to a folder.
 || name == "4913"
        || ENDINGS.iter().any(|ending| name.ends_with(ending))
        || is_own_log(name)
}

fn is_own_log(name: &str) -> bool {
    let date = name
        .strip_prefix("replug.")
        .and_then(|rest| rest.strip_suffix(".log"));
    date.is_some_and(|date| date.len() == "2000-01-01".len() && date.split('-').all(is_number))
}

/// The kind of tool that leaves a file of this name behind. Such a file may hold somebody's work,
/// so it is reported.
pub(crate) fn left_by(name: &str) -> Option<&'static str> {
    let has = |parts: &[&str]| parts.iter().any(|part| name.contains(part));
    let ends = |endings: &[&str]| endings.iter().any(|ending| name.ends_with(ending));
    // Syncthing, Dropbox and Nextcloud, Seafile, Resilio, WinSCP, Synology, ownCloud, rclone.
    if has(&[
        ".sync-conflict-",
        "conflicted copy",
        "(SFConflict ",
        ".Conflict.",
    ]) || ends(&[".Conflict", ".!sync", ".filepart"])
        || name == "@eaDir"
        || has_numbered(name, "_conflict-2")
        || has_second_extension(name, "conflict")
    {
        return Some("a sync tool");
    }
    // patch, dpkg, rpm, git mergetool, Subversion.
    let mergetool = ["_BACKUP_", "_BASE_", "_LOCAL_", "_REMOTE_"];
    if ends(&[
        ".rej",
        ".dpkg-old",
        ".dpkg-new",
        ".dpkg-dist",
        ".rpmnew",
        ".rpmsave",
        ".rs.mine",
    ]) || mergetool.iter().any(|part| has_numbered(name, part))
        || name
            .rsplit_once(".rs.r")
            .is_some_and(|(_, revision)| is_number(revision))
    {
        return Some("a merge tool");
    }
    // Emacs, rustfmt, insta, rustc.
    if name.starts_with("flycheck_")
        || has(&["_flymake."])
        || ends(&[".rs.bk", ".snap.new", ".pending-snap"])
        || (name.starts_with("rustc-ice-") && name.ends_with(".txt"))
    {
        return Some("a linter");
    }
    None
}

/// Whether `path` is a leftover, or lies in one.
pub(crate) fn is_leftover(path: &str) -> bool {
    path.split('/').any(|name| left_by(name).is_some())
}

pub(crate) fn leftover_note(shown: &str, tool: &str) -> String {
    format!(
        "{} is ignored, as the leftover of {tool}: delete it, or rename it",
        shown.escape_debug()
    )
}

/// Whether `part` is followed by a number that runs to the extension, a dash or the end.
fn has_numbered(name: &str, part: &str) -> bool {
    let after = name
        .rsplit_once(part)
        .and_then(|(_, after)| after.split(['.', '-']).next());
    after.is_some_and(is_number)
}

/// Whether the name ends as `NAME.EXTENSION.{word}1` does.
fn has_second_extension(name: &str, word: &str) -> bool {
    name.rsplit_once('.').is_some_and(|(rest, last)| {
        rest.contains('.') && last.strip_prefix(word).is_some_and(is_number)
    })
}

fn is_number(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn leftovers_are_told_from_names_that_resemble_them() {
        for name in [
            "p.sync-conflict-20260102-030405-ABCDEFG.rs",
            "lib (Ada's conflicted copy 2026-01-02).rs",
            "p_conflict-20260102-030405.rs",
            "p.rs.conflict1",
            "p_BACKUP_123.rs",
            "hook_REMOTE_9",
            "lib.rs.rej",
            "lib.rs.r41",
            "flycheck_p.rs",
            "p_flymake.rs",
            "lib.rs.bk",
        ] {
            assert!(left_by(name).is_some(), "{name}");
        }
        for name in [
            "conflict.rs",
            "db_backup_1.rs",
            "KEY_BASE_64x.rs",
            "flycheck.rs",
            "tool.conflict1",
        ] {
            assert_eq!(left_by(name), None, "{name}");
        }
        assert!(is_ignored("replug.2026-01-02.log") && !is_ignored("replug.test.log"));
    }
}
