//! Splits a one-file plugin into its cargo-script frontmatter and its code.

/// The two halves of a file. Each keeps its line numbers: what belongs to the other is blank.
#[derive(Debug, PartialEq, Eq)]
pub struct Parts {
    /// The TOML between the fences.
    pub manifest: String,
    /// The Rust source.
    pub code: String,
}

/// Frontmatter that is opened wrongly or never closed.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct Malformed {
    /// The line of the opening fence.
    pub line: usize,
    message: String,
}

/// Splits `text`. A file without frontmatter has a blank manifest.
pub fn split(text: &str) -> Result<Parts, Malformed> {
    let lines: Vec<&str> = text.split_inclusive('\n').collect();
    let is_shebang = |index, line: &str| {
        let command = line.strip_prefix("#!").filter(|_| index == 0);
        command.is_some_and(|command| !command.trim_start().starts_with('['))
    };
    let mut numbered = lines.iter().enumerate();
    let first = numbered.find(|(index, line)| !line.trim().is_empty() && !is_shebang(*index, line));
    let Some((open, fence)) = first.filter(|(_, line)| line.trim_start().starts_with("---")) else {
        let (manifest, code) = (String::new(), text.to_owned());
        return Ok(Parts { manifest, code });
    };
    let malformed = |message| Malformed {
        line: open + 1,
        message,
    };
    let fence = fence.trim();
    let (dashes, label) = fence.split_at(fence.len() - fence.trim_start_matches('-').len());
    if !matches!(label.trim(), "" | "cargo") {
        let message = format!("frontmatter opens with `{dashes}` alone on its line");
        return Err(malformed(message));
    }
    // As for cargo, an indented fence is part of the manifest. It ends the frontmatter only if
    // there is no unindented one.
    let is_flush = |(_, line): &(usize, &&str)| line.trim_end() == dashes;
    let is_indented = |(_, line): &(usize, &&str)| line.trim() == dashes;
    let Some((close, _)) = numbered
        .clone()
        .find(is_flush)
        .or_else(|| numbered.find(is_indented))
    else {
        let message = format!("this frontmatter never ends: add a line with `{dashes}` after it");
        return Err(malformed(message));
    };
    Ok(Parts {
        manifest: "\n".repeat(open + 1) + &lines[open + 1..close].concat(),
        code: "\n".repeat(close + 1) + &lines[close + 1..].concat(),
    })
}

#[cfg(test)]
mod tests {
    use super::split;

    #[test]
    fn both_halves_keep_their_line_numbers() {
        for (text, manifest, code) in [
            ("fn a() {}", "", "fn a() {}"),
            ("#![allow(x)]\n---\n", "", "#![allow(x)]\n---\n"),
            ("---\na=1\n---\nfn", "\na=1\n", "\n\n\nfn"),
            (
                "#!/bin/x\r\n\r\n--- cargo\r\na=1\r\n--- \r\nfn",
                "\n\n\na=1\r\n",
                "\n\n\n\n\nfn",
            ),
            (
                "---\na='''\n ---\n'''\n---\nfn",
                "\na='''\n ---\n'''\n",
                "\n\n\n\n\nfn",
            ),
            (" ---\n a=1\n ---\nfn", "\n a=1\n", "\n\n\nfn"),
            (
                "----\na='''\n---\n'''\n----",
                "\na='''\n---\n'''\n",
                "\n\n\n\n\n",
            ),
        ] {
            let parts = split(text).unwrap();
            assert_eq!((&*parts.manifest, &*parts.code), (manifest, code));
        }
    }

    #[test]
    fn a_wrong_fence_is_reported_with_its_line() {
        assert_eq!(split("\n---\na=1\n").unwrap_err().line, 2);
        assert_eq!(split("---yaml\n---\n").unwrap_err().line, 1);
    }
}
